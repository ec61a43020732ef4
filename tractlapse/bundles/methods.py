"""Whether ways of selecting a bundle differ in accuracy or precision, by the tests of Aarnink et al. 2014."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.stats.mixed import bonferroni as bonferroni

FEWEST_RESCANS, FEWEST_SUBJECTS = 5, 5
NORMALITY_LEVEL = 0.05


@dataclass(frozen=True)
class Outcome:
    question: str  # "normality", "accuracy", "precision" or "consistency"
    test: str = ""
    statistic: float | None = None
    p: float | None = None
    note: str = ""
    methods: tuple[int, ...] = ()  # the pair of a post-hoc test


def compare_rescans(values: FloatArray) -> list[Outcome]:
    """One subject's values (visits, methods)."""
    from scipy import stats  # slow to import

    if _agree(values):
        return [Outcome("accuracy", note="the methods agree exactly")]
    return [
        _outcome("accuracy", "Kruskal-Wallis", stats.kruskal(*values.T)),
        _outcome("precision", "Levene", stats.levene(*values.T, center="mean")),
    ]


def compare_cohort(subjects: Sequence[FloatArray]) -> list[Outcome]:
    """Each subject's values (visits, methods)."""
    from scipy import stats

    if len(subjects) < FEWEST_SUBJECTS:
        return [Outcome("accuracy", note=f"not computed: needs {FEWEST_SUBJECTS} subjects, has {len(subjects)}")]
    means = np.array([values.mean(0) for values in subjects])
    if _agree(np.concatenate(subjects)):
        return [Outcome("accuracy", note="the methods agree exactly")]
    normality = _lilliefors(means)
    normal = normality.p is not None and normality.p >= NORMALITY_LEVEL
    outcomes = [normality, _anova(means) if normal else rank_test("accuracy", means)]
    for pair in itertools.combinations(range(means.shape[1]), 2) if means.shape[1] > 2 else ():
        post = _anova(means[:, pair]) if normal else rank_test("accuracy", means[:, pair])
        outcomes.append(Outcome("accuracy", post.test, post.statistic, post.p, post.note or "post hoc", pair))
    if repeated := [values - values.mean(0) for values in subjects if len(values) > 1]:
        outcomes.append(_outcome("precision", "Levene", stats.levene(*np.concatenate(repeated).T, center="mean")))
    return outcomes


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


def _lilliefors(means: FloatArray) -> Outcome:
    """Of the method that is farthest from normal."""
    from statsmodels.stats.diagnostic import lilliefors

    if not means.std(0).all():
        return Outcome("normality", note="the subjects do not differ")
    return _outcome("normality", "Lilliefors", min((lilliefors(column) for column in means.T), key=lambda one: one[1]))


def _anova(means: FloatArray) -> Outcome:
    """The effect of method. On subjects' means it equals that of the two-way ANOVA, and allows for missed visits."""
    import pandas as pd
    from statsmodels.stats.anova import AnovaRM

    if _agree(means):
        return Outcome("accuracy", note="the methods agree exactly")
    subject, method = np.indices(means.shape).reshape(2, -1)
    frame = pd.DataFrame({"value": means.ravel() / means.std(), "subject": subject, "method": method})
    row = AnovaRM(frame, "value", "subject", ["method"]).fit().anova_table.iloc[0]
    return _outcome("accuracy", "repeated-measures ANOVA", (row["F Value"], row["Pr > F"]))


def _agree(values: FloatArray) -> bool:
    return bool((values == values[:, :1]).all())


def _outcome(question: str, test: str, result: Sequence[float]) -> Outcome:
    if not np.isfinite(result[1]):
        return Outcome(question, test, note="not computed: the values do not vary")
    return Outcome(question, test, float(result[0]), float(result[1]))
