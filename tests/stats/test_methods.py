import numpy as np
import pytest

from tractlapse.bundles.methods import bonferroni, compare_cohort, compare_rescans
from tractlapse.stats.reliability import intraclass_correlation, within_subject_cv

# Table 2 of Shrout and Fleiss 1979.
RATINGS = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]], float)


def cohort(subjects=12, methods=3):
    random = np.random.default_rng(3)
    return random.normal(size=(subjects, 1, 1)) + 0.1 * random.normal(size=(subjects, 4, methods))


def main_tests(values):
    return {one.question: one for one in compare_cohort(list(values)) if not one.methods}


def test_icc_is_the_published_one():
    icc = intraclass_correlation(list(RATINGS))
    assert (icc.value, icc.low, icc.high) == pytest.approx((0.17, -0.13, 0.72), abs=0.005)


def test_cv_and_icc_recover_the_variances_when_visits_are_missed():
    random = np.random.default_rng(0)
    repeats = [random.normal(100, 4) + random.normal(0, 2, 2 + index % 3) for index in range(2000)]
    assert within_subject_cv(repeats) == pytest.approx(2, abs=0.06)
    assert intraclass_correlation(repeats).value == pytest.approx(0.8, abs=0.02)


def test_the_anova_is_the_two_way_anovas_effect_of_method():
    import pandas as pd
    from statsmodels.stats.anova import AnovaRM

    values = cohort() + np.array([0, 0, 0.05])
    frame = pd.DataFrame(
        dict(zip(("subject", "visit", "method"), np.indices(values.shape).reshape(3, -1), strict=True))
    )
    full = AnovaRM(frame.assign(value=values.ravel()), "value", "subject", ["visit", "method"]).fit().anova_table
    assert main_tests(values)["accuracy"].p == pytest.approx(full.loc["method", "Pr > F"])


@pytest.mark.parametrize(("methods", "test"), [(3, "Friedman"), (2, "Wilcoxon")])
def test_skewed_values_get_a_rank_test(methods, test):
    accuracy = main_tests(np.exp(3 * (cohort(20, methods) + 0.3 * np.arange(methods))))["accuracy"]
    assert accuracy.test == test and accuracy.p < 0.001


def test_bias_and_noise_are_told_apart():
    values = cohort()
    noisy = values.mean(1, keepdims=True) + (values - values.mean(1, keepdims=True)) * [1, 1, 4]
    for changed, found in ((values, []), (values + np.array([0, 0, 0.3]), ["accuracy"]), (noisy, ["precision"])):
        assert [name for name, one in main_tests(changed).items() if one.p < 0.01] == found
    rescans = np.random.default_rng(0).normal(size=(10, 3)) + np.array([0, 0, 3])
    assert [one.test for one in compare_rescans(rescans) if one.p < 0.01] == ["paired t"]


def test_too_few_subjects_and_equal_methods_are_said():
    assert [(one.p, one.note) for one in compare_cohort(list(cohort(4)))] == [
        (None, "not computed: needs 5 subjects, has 4")
    ]
    assert compare_cohort(list(cohort()[..., [0, 0]]))[0].note == "the methods agree exactly"
    assert bonferroni([0.01, None, 0.6]) == [0.02, None, 1]
