import numpy as np
import pytest
import statsmodels.api as sm

from tractlapse.lesions.group_report import group_section
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.profiles import POSITIONS
from tractlapse.lesions.statistics import _line, paired_tests, regressions
from tractlapse.report.blocks import Picture

RANDOM = np.random.default_rng(0)
LOSS = RANDOM.uniform(20, 66, 9)
AD, RD = np.array([DamageModel().forward(loss / 100) for loss in LOSS]).T + RANDOM.normal(0, 0.05, (2, 9))


def visit(patient, session, **values):
    return [{"participant_id": patient, "session_id": session, "position": at, **values} for at in POSITIONS]


def cohort(count):
    """Each patient has an unusable visit, the one that counts, and a later one."""
    rows = []
    for patient in range(count):
        first = {"delta_ad": AD[patient], "delta_rd": RD[patient], "axonal_loss_t1": LOSS[patient]}
        first |= {"delta_ad_raw": AD[patient], "delta_rd_raw": RD[patient]}
        changes = dict.fromkeys(("change_ad", "change_rd", "change_rd_myelin"), -0.01 * patient)
        rows += visit(patient, 1) + visit(patient, 2, **first) + visit(patient, 3, **dict.fromkeys(first, 9), **changes)
    return rows


def test_the_tests_and_lines_match_statsmodels_with_one_visit_a_patient():
    tests = {(row["measure"], row["position"]): row for row in paired_tests(cohort(9))}
    mean, core = sm.OLS(RD, np.ones(9)).fit(), tests["delta_rd", "core"]
    assert [core[key] for key in ("patients", "t", "p", "low", "high")] == pytest.approx(
        [9, mean.tvalues[0], mean.pvalues[0], *mean.conf_int()[0]]
    )
    assert tests["change_rd", "core"]["mean"] == pytest.approx(-0.04)
    for row, outcome in zip(regressions(cohort(9)), (AD, RD, RD - AD), strict=False):
        line = sm.OLS(outcome, sm.add_constant(LOSS)).fit(cov_type="HC2")
        assert [row["intercept"], row["slope"]] == pytest.approx(line.params)
        # The interval is the robust error times a t of fewer degrees of freedom than the 7 of equal variances.
        assert 2.36 < (row["slope_high"] - row["slope"]) / line.bse[1] < 3.2
        assert 2.36 < (row["intercept"] - row["intercept_low"]) / line.bse[0] < 4


def test_a_line_is_not_found_where_only_the_scatter_grows():
    random, loss = np.random.default_rng(0), np.r_[np.linspace(0, 30, 30), np.linspace(30, 60, 10)]
    found = [_line(loss, random.normal(0, 1 + 2 * (loss > 30)))["p"] < 0.05 for _ in range(1000)]
    assert 0.03 < np.mean(found) < 0.08


@pytest.mark.parametrize(("count", "pictures"), [(0, 0), (2, 1), (9, 2)])
def test_small_cohorts_get_no_p_values(count, pictures):
    rows = cohort(count)
    tests, lines = paired_tests(rows), regressions(rows)
    assert all(("p" in row) == (count > 2) for row in tests + lines)
    assert (
        sum(isinstance(block, Picture) for block in group_section(rows, tests, lines, DamageModel()).blocks) == pictures
    )
