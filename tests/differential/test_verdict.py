import numpy as np
import pytest

from tractlapse.core.geometry import Grid
from tractlapse.differential.change import FibreChange
from tractlapse.differential.result import tempered
from tractlapse.differential.verdict import Support, Verdict, decide, judge
from tractlapse.quality.check import Check

NOTHING = Support(0, 0, 0)


@pytest.mark.parametrize(
    ("decrease", "increase", "true_sham", "answer"),
    [
        (NOTHING, NOTHING, False, "no-change"),
        (Support(7, 7, 0), Support(0, 0, 7), False, "no-change"),  # the paper's control: 74 tracks at an FDR of 0
        (Support(1400, 1300, 18), Support(18, 10, 1400), False, "change"),
        (Support(9000, 9000, 6000), Support(6000, 6000, 9000), False, "inconclusive"),
        (Support(9000, 9000, 0), Support(6000, 6000, 0), True, "inconclusive"),
        (Support(900, 20, 0), Support(0, 0, 900), False, "inconclusive"),  # at the surface, or a global shift
        (Support(900, 900, 400), NOTHING, True, "inconclusive"),
        (Support(0, 0, 900), Support(900, 900, 0), False, "inconclusive"),
        (NOTHING, Support(900, 900, 0), True, "change"),
    ],
)
def test_the_documented_rule(decrease, increase, true_sham, answer):
    assert decide(decrease, increase, true_sham=true_sham)[0] == answer


def test_a_shifted_brain_needs_ten_times_the_support():
    answers = [decide(Support(firm, firm, 0), NOTHING, true_sham=False, shifted=True)[0] for firm in (900, 1100)]
    assert answers == ["inconclusive", "change"]


@pytest.mark.parametrize(
    ("check", "answer"),
    [
        (Check("registration", "warn", 0.95, "Little overlap"), "change"),
        (Check("registration", "warn", 0.76, ""), "inconclusive"),
        (Check("dropout", "fail", 0.2, ""), "inconclusive"),
    ],
)
def test_no_change_is_declared_on_doubtful_scans(check, answer):
    assert tempered(Verdict("change", "", NOTHING, NOTHING), [check]).answer == answer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weak", "answer"),
    [([], "change"), ([23], "change"), ([12], "change"), (range(14, 24), "inconclusive")],
    ids=["firm", "ends in cortex", "passes a crossing", "mostly in cortex"],
)
def test_an_injury_just_over_the_length_threshold_may_leave_firm_tissue_briefly(weak, answer):
    mask = np.zeros((30, 20, 20), bool)
    mask[1:-1, 1:-1, 1:-1] = True
    i, j, k = np.nonzero(mask)
    directions, change = np.zeros((len(i), 3, 3), np.float16), np.full((len(i), 3), np.nan, np.float16)
    directions[:, 0, 0] = 1
    change[:, 0] = -60 * ((i >= 2) & (i < 24) & (abs(j - 10) < 2) & (abs(k - 10) < 2))
    firm = np.isfinite(change) & ~np.isin(i, weak)[:, None]
    field = FibreChange(Grid(mask.shape, np.diag([2.0, 2, 2, 1])), mask, directions, change, firm)
    assert judge(field, None, 30, 40).answer == answer
