"""How well repeated measurements of the same subjects agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray

FEWEST_FOR_ICC = 3


@dataclass(frozen=True)
class Icc:
    value: float
    low: float  # 95 % confidence interval
    high: float


def within_subject_cv(repeats: Sequence[FloatArray]) -> float:
    """The root mean square of the subjects' coefficients of variation, in percent."""
    return float(100 * np.sqrt(np.mean([np.var(one, ddof=1) / np.mean(one) ** 2 for one in repeats])))


def spread_interval(variances: FloatArray, freedom: int) -> tuple[float, float]:
    """The 95 % interval of the root of the subjects' mean variance, as factors of it.

    Subjects who differ in how much they vary give fewer degrees of freedom than their visits would (Satterthwaite).
    """
    from scipy import stats  # slow to import

    scatter = variances.var(ddof=1) / len(variances) if len(variances) > 1 else 0.0
    df = min(freedom, 2 * variances.mean() ** 2 / scatter) if scatter else freedom
    low, high = np.sqrt(df / stats.chi2.ppf([0.975, 0.025], df)).tolist()
    return low, high


def intraclass_correlation(repeats: Sequence[FloatArray]) -> Icc | None:
    """ICC(1,1) of Shrout and Fleiss 1979, for any number of repeats a subject; None if nothing varies within them."""
    from scipy import stats  # slow to import

    counts, means = np.array([len(one) for one in repeats]), np.array([np.mean(one) for one in repeats])
    freedom = len(counts) - 1, counts.sum() - len(counts)
    between = (counts * (means - np.average(means, weights=counts)) ** 2).sum() / freedom[0]
    within = sum(((one - np.mean(one)) ** 2).sum() for one in repeats) / freedom[1]
    if not within > 0:
        return None
    size = (counts.sum() - (counts**2).sum() / counts.sum()) / freedom[0]
    ratios = between / within / np.r_[1, stats.f.ppf([0.975, 0.025], *freedom)]
    return Icc(*((ratios - 1) / (ratios + size - 1)).tolist())
