import numpy as np
import pytest
from scipy import stats

from tractlapse.simulate.tubes import two_groups
from tractlapse.stats.mixed import fit_change
from validation.common.cohorts import design_of

YEARLY = (0, 365.25, 730.5, 1095.75)


def effects(values, design):
    series = {
        who: {f"ses-{n + 1}": v for n, v in enumerate(own) if np.isfinite(v)}
        for who, own in zip(design.times, values, strict=True)
    }
    return {(one.term, one.group): one for one in fit_change(series, design)}


def study(random, size, visits, slope_sd=0.0):
    levels, slopes = random.normal(0.5, 0.03, (2 * size, 1)), random.normal(0, slope_sd, (2 * size, 1))
    return levels + slopes * np.arange(visits) + random.normal(0, 0.005, (2 * size, visits))


def test_two_visits_give_the_t_tests_of_the_differences():
    values = study(np.random.default_rng(0), 6, 2)
    change = values[:, 1] - values[:, 0]
    together = effects(values, design_of(dict.fromkeys(two_groups(6), "n/a"), YEARLY[:2]))["time", ""]
    assert (together.estimate, together.p) == pytest.approx(
        (change.mean(), stats.ttest_1samp(change, 0).pvalue), rel=0.01
    )
    apart = effects(values, design_of(two_groups(6), YEARLY[:2]))["group:time", "patient"]
    assert apart.p == pytest.approx(stats.ttest_ind(change[6:], change[:6]).pvalue, rel=0.01)


def test_a_slope_is_recovered_despite_missed_visits_and_a_confounding_age():
    random, patient = np.random.default_rng(1), np.arange(40)[:, None] >= 20
    age = random.normal(50, 8, (40, 1)) + 12 * patient
    values = study(random, 20, 4, 0.003) - 0.01 * patient * np.arange(4) - 0.006 * age
    values[:, 1:][random.random((40, 3)) < 0.25] = np.nan
    found = effects(values, design_of(two_groups(20), YEARLY, age=age[:, 0]))
    assert found["group:time", "patient"].low < -0.01 < found["group:time", "patient"].high < 0
    assert min(found["time", "control"].p, found["group", "patient"].p) > 0.05
    assert effects(values, design_of(two_groups(20), YEARLY))["group", "patient"].p < 0.01


def test_subjects_with_their_own_slopes_do_not_inflate_the_error_rate():
    random, design = np.random.default_rng(2), design_of(two_groups(6), YEARLY)
    p = np.array([effects(study(random, 6, 4, 0.01), design)["group:time", "patient"].p for _ in range(60)])
    assert (p < 0.05).sum() <= 7 and stats.kstest(p, "uniform").pvalue > 0.01


def test_what_cannot_be_estimated_is_said():
    values = study(np.random.default_rng(0), 4, 2)
    assert {one.note[:12] for one in effects(values[:4], design_of(two_groups(2), YEARLY[:2])).values()} == {
        "not computed"
    }
    confounded = design_of(two_groups(4), YEARLY[:2], site="aaaabbbb")
    assert all("repeats the group" in one.note for one in effects(values, confounded).values())
    assert all(one.p is None for one in effects(values, design_of(two_groups(4), (0, 0))).values())
    assert all(one.p is None for one in effects(np.ones((8, 2)), design_of(two_groups(4), YEARLY[:2])).values())
