import numpy as np
import pytest

from tractlapse.profiles.inference import compare_profiles, slopes_of
from tractlapse.simulate.tubes import smooth_noise, two_groups
from validation.common.cohorts import as_subjects, design_of, null_rejections

pytestmark = pytest.mark.slow

DAYS = (0, 200, 730.5)


def compared(values, **options):
    groups = two_groups(len(values) // 2)
    subjects, design = as_subjects(groups, values, **options), design_of(groups, DAYS[: values.shape[1]])
    return {(one.term, one.group): one for one in compare_profiles(subjects, design, 1000, 0)}


def study(size=8, visits=3):
    random = np.random.default_rng(0)
    return 0.5 + 0.04 * smooth_noise(random, 2 * size, 1) + 0.005 * smooth_noise(random, 2 * size, visits)


def test_each_corrected_test_rejects_about_one_null_study_in_twenty():
    rates = null_rejections(1000, 500)
    assert len(rates) == 4 and all(0.03 <= rate <= 0.07 for rate in rates.values()), rates


def test_a_local_decline_is_found_in_its_group_alone():
    values = study()
    values[8:, :, 20:32] -= 0.01 * np.array(DAYS)[:, None] / 365.25
    found = {key: one for key, one in compared(values).items() if one.stretches()}
    assert set(found) == {("group:time", "patient"), ("time", "patient")}
    for one in found.values():
        (stretch,) = one.stretches()
        assert (stretch.start, stretch.stop) == pytest.approx((20, 32), abs=2)
        assert one.tests.estimate[20:32].mean() == pytest.approx(-0.01, abs=0.003)


def test_slopes_use_the_visits_that_have_the_node():
    slopes = slopes_of(np.array([0.0, 1, 3]), np.array([[1, 1, np.nan], [3, np.nan, np.nan], [7, 4, 2]]))
    assert slopes == pytest.approx([2, 1, np.nan], nan_ok=True)


def test_one_slab_costs_a_subject_and_a_common_gap_costs_nodes():
    values = study()
    values[0, :, 30:], values[:6, :, :5] = np.nan, np.nan
    one = compared(values)["group", "patient"]
    assert one.subjects == 15 and np.flatnonzero(np.isnan(one.tests.t)).tolist() == [0, 1, 2, 3, 4]


def test_many_visits_do_not_make_up_for_few_subjects_or_for_a_changed_b_value():
    assert all(one.tests is None and "needs" in one.note for one in compared(study(3)).values())
    changed = compared(study(8, 2), bvals=(1000, 2000))
    assert [key for key, one in changed.items() if one.tests] == [("group", "patient")]
