"""Whether ways of selecting a bundle differ in accuracy or precision, after Aarnink et al. 2014.

The methods measure the same scans, so every test is paired, and a cohort's tests count subjects and not visits.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.stats.mixed import bonferroni as bonferroni

FEWEST_RESCANS, FEWEST_SUBJECTS = 5, 5
NORMALITY_LEVEL = 0.05
ROUNDING = 1e-9


@dataclass(frozen=True)
class Outcome:
    question: str  # "normality", "accuracy", "precision" or "consistency"
    test: str = ""
    statistic: float | None = None
    p: float | None = None
    note: str = ""
    methods: tuple[int, ...] = ()  # the pair of a post-hoc test
    difference: tuple[float, float, float] | None = None  # of two methods, the first less the second, with its interval


def compare_rescans(values: FloatArray) -> list[Outcome]:
    """One subject's values (visits, methods)."""
    from scipy import stats  # slow to import

    if _agree(values):
        return [Outcome("accuracy", note="the methods agree exactly")]
    # Two correlated variances are equal just when the pair's sum and difference are uncorrelated.
    return [
        replace(_pairwise("accuracy", "paired t", stats.ttest_rel, values), difference=_gap(values)),
        _pairwise("precision", "Pitman-Morgan", lambda a, b: stats.pearsonr(a + b, a - b), values),
    ]


def compare_cohort(subjects: Sequence[FloatArray]) -> list[Outcome]:
    """Each subject's values (visits, methods)."""
    if len(subjects) < FEWEST_SUBJECTS:
        return [Outcome("accuracy", note=f"not computed: needs {FEWEST_SUBJECTS} subjects, has {len(subjects)}")]
    means = np.array([values.mean(0) for values in subjects])
    if _agree(np.concatenate(subjects)):
        return [Outcome("accuracy", note="the methods agree exactly")]
    normality = _lilliefors(means)
    normal = normality.p is not None and normality.p >= NORMALITY_LEVEL
    accuracy = _anova(means) if normal else rank_test("accuracy", means)
    outcomes = [normality, replace(accuracy, difference=_gap(means))]
    for pair in itertools.combinations(range(means.shape[1]), 2) if means.shape[1] > 2 else ():
        post = _anova(means[:, pair]) if normal else rank_test("accuracy", means[:, pair])
        outcomes.append(replace(post, note=post.note or "post hoc", methods=pair, difference=_gap(means[:, pair])))
    return [*outcomes, compare_precision(subjects)]


def compare_precision(subjects: Sequence[FloatArray]) -> Outcome:
    """Each subject gives one SD over its visits for each method. As shares of their sum, all subjects count alike."""
    from scipy import stats

    spreads = np.array([values.std(0, ddof=1) for values in subjects if len(values) > 1])
    if len(spreads) < FEWEST_SUBJECTS:
        return Outcome("precision", note=f"not computed: needs {FEWEST_SUBJECTS} subjects with two visits")
    shares = ratio(spreads, spreads.sum(1, keepdims=True))
    return replace(_pairwise("precision", "paired t of SDs", stats.ttest_rel, shares), difference=_gap(spreads))


def rank_test(question: str, blocks: FloatArray) -> Outcome:
    """Friedman's test of (blocks, methods). It needs three methods; for two, Wilcoxon's takes its place."""
    from scipy import stats

    if len(blocks) < FEWEST_SUBJECTS:
        return Outcome(question, note=f"not computed: needs {FEWEST_SUBJECTS} subjects, has {len(blocks)}")
    if _agree(blocks):
        return Outcome(question, note="the methods agree exactly")
    if blocks.shape[1] == 2:
        # scipy's default enumerates every sign when there are ties, which takes seconds.
        differences = (blocks[:, 0] - blocks[:, 1])[blocks[:, 0] != blocks[:, 1]]
        method = "exact" if len(differences) <= 25 else "asymptotic"
        return _outcome(question, "Wilcoxon", stats.wilcoxon(differences, method=method))
    return _outcome(question, "Friedman", stats.friedmanchisquare(*blocks.T))


def _pairwise(
    question: str, name: str, test: Callable[[FloatArray, FloatArray], Sequence[float]], values: FloatArray
) -> Outcome:
    """The pair of methods that differs most, corrected for the number of pairs."""
    pairs = [(a, b) for a, b in itertools.combinations(values.T, 2) if np.ptp(a - b) > ROUNDING * np.abs(values).max()]
    if not pairs:
        return Outcome(question, name, note="not computed: the methods' differences do not vary")
    statistic, p = min((test(a, b)[:2] for a, b in pairs), key=lambda one: one[1])
    return _outcome(question, name, (statistic, min(p * len(pairs), 1)))


def _gap(values: FloatArray) -> tuple[float, float, float] | None:
    from scipy import stats

    if values.shape[1] != 2:
        return None
    gaps = values[:, 0] - values[:, 1]
    mean, margin = float(gaps.mean()), float(stats.t.ppf(0.975, len(gaps) - 1) * gaps.std(ddof=1) / len(gaps) ** 0.5)
    return mean, mean - margin, mean + margin


def _lilliefors(means: FloatArray) -> Outcome:
    """Of the method that is farthest from normal."""
    from statsmodels.stats.diagnostic import lilliefors

    if not means.std(0).all():
        return Outcome("normality", note="the subjects do not differ")
    return _outcome("normality", "Lilliefors", min((lilliefors(column) for column in means.T), key=lambda one: one[1]))


def _anova(means: FloatArray) -> Outcome:
    """The effect of method. On subjects' means it equals that of the two-way ANOVA, and allows for missed visits."""
    from scipy import special

    if _agree(means):
        return Outcome("accuracy", note="the methods agree exactly")
    within, effect_df = means - means.mean(1, keepdims=True), means.shape[1] - 1
    error_df, error = effect_df * (len(means) - 1), float(((within - within.mean(0)) ** 2).sum())
    f = len(means) * (within.mean(0) ** 2).sum() / effect_df / (error / error_df) if error else np.nan
    return _outcome("accuracy", "repeated-measures ANOVA", (f, special.fdtrc(effect_df, error_df, f)))


def _agree(values: FloatArray) -> bool:
    return bool((values == values[:, :1]).all())


def _outcome(question: str, test: str, result: Sequence[float]) -> Outcome:
    if not np.isfinite(result[1]):
        return Outcome(question, test, note="not computed: the values do not vary")
    return Outcome(question, test, float(result[0]), float(result[1]))
