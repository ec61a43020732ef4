import numpy as np
import pytest
from scipy import stats

from tractlapse.simulate.tubes import smooth_noise
from tractlapse.stats.permutation import cluster_masses, compare_nodes

VALUES = smooth_noise(np.random.default_rng(0), 10) + 5
GROUP, NONE = np.arange(10) >= 6, np.empty((10, 0))


def test_two_groups_agree_with_scipys_exact_test():
    tests, halves = compare_nodes(VALUES, GROUP, NONE, 20_000), (VALUES[GROUP], VALUES[~GROUP])
    assert tests.p == pytest.approx(stats.ttest_ind(*halves).pvalue)
    assert tests.estimate == pytest.approx(halves[0].mean(0) - halves[1].mean(0))
    exact = stats.permutation_test(
        halves, lambda a, b, axis: abs(stats.ttest_ind(a, b, axis=axis).statistic), alternative="greater"
    )
    assert tests.p_permutation == pytest.approx(exact.pvalue, abs=0.012)


def test_a_mean_agrees_with_scipys_exact_flips_of_sign():
    tests = compare_nodes(VALUES - 4.7, None, NONE, 20_000)
    assert tests.t == pytest.approx(stats.ttest_1samp(VALUES, 4.7).statistic)
    exact = stats.permutation_test((VALUES - 4.7,), np.mean, permutation_type="samples")
    assert tests.p_permutation == pytest.approx(exact.pvalue, abs=0.012)


def test_covariates_give_the_t_of_a_regression():
    from statsmodels.regression.linear_model import OLS

    age = np.random.default_rng(1).normal(size=(10, 2)) + GROUP[:, None]
    tests, fit = compare_nodes(VALUES, GROUP, age, 100), OLS(VALUES[:, 7], np.c_[GROUP, np.ones(10), age]).fit()
    assert (tests.estimate[7], tests.t[7], tests.p[7]) == pytest.approx((fit.params[0], fit.tvalues[0], fit.pvalues[0]))


def test_clusters_end_where_the_sign_changes():
    assert cluster_masses(np.array([3.0, 4, -3, 1, 2.5]), 2) == pytest.approx([7, 7, 3, 0, 2.5])


def test_missing_and_constant_nodes_find_nothing():
    values = VALUES.copy()
    values[0, 3], values[:, 10:30] = np.nan, 0.7
    tests = compare_nodes(values, GROUP, NONE, 200)
    assert np.flatnonzero(np.isnan(tests.p_cluster)) == [3]
    assert (tests.p_cluster[10:30] == 1).all()
