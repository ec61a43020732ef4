import numpy as np
import pytest
import statsmodels.api as sm

from tractlapse.lesions.group_report import group_section
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.profiles import POSITIONS
from tractlapse.lesions.statistics import paired_tests, regressions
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
        line = sm.OLS(outcome, sm.add_constant(LOSS)).fit()
        assert [row[key] for key in ("intercept", "slope", "intercept_low", "intercept_high", "p")] == pytest.approx(
            [*line.params, *line.conf_int()[0], line.pvalues[1]]
        )


@pytest.mark.parametrize(("count", "pictures"), [(0, 0), (2, 1), (9, 2)])
def test_small_cohorts_get_no_p_values(count, pictures):
    rows = cohort(count)
    tests, lines = paired_tests(rows), regressions(rows)
    assert all(("p" in row) == (count > 2) for row in tests + lines)
    assert (
        sum(isinstance(block, Picture) for block in group_section(rows, tests, lines, DamageModel()).blocks) == pictures
    )
