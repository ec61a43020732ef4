"""Tests at each node of a profile: t, resampling, and suprathreshold clusters (Nichols and Holmes 2002)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.core.compiled import chunks
from tractlapse.stats.sandwich import Fit

CLUSTER_FORMING_P = 0.05
CLUSTER_LEVELS = (0.01, CLUSTER_FORMING_P, 0.2)  # the strict one finds a short, deep change; the lax one a long, faint
PERMUTATIONS_AT_ONCE = 500
TIE = 1e-7  # a relabelling that repeats the observed one must count as reaching it, despite rounding


@dataclass(frozen=True)
class NodeTests:
    """Two-sided; NaN at nodes that were not tested."""

    estimate: FloatArray
    t: FloatArray
    p: FloatArray
    p_permutation: FloatArray
    p_cluster: FloatArray  # corrected for all nodes: that of the node's cluster, and 1 outside any
    df: float  # the median over the nodes
    low: FloatArray | None = None  # 95 % interval at each node, uncorrected
    high: FloatArray | None = None
    node_df: FloatArray | None = None


def flip_nodes(fit: Fit, flips: int, random_seed: int = 0) -> NodeTests:
    """The tests of a cohort. They hold when subjects differ in variance, in follow-up and in the nodes they lack."""
    tested, random = np.isfinite(fit.t), np.random.default_rng(random_seed)
    thresholds = [np.where(tested, fit.critical(level), np.inf) for level in CLUSTER_LEVELS]
    sizes = [(part.stop - part.start, len(fit.own)) for part in chunks(flips, PERMUTATIONS_AT_ONCE)]
    nulls = (fit.flipped(2.0 * random.integers(2, size=size) - 1) for size in sizes)
    p_node, p_cluster = (np.where(tested, one, np.nan) for one in _against(np.nan_to_num(fit.t), thresholds, nulls))
    p_cluster[fit.p >= CLUSTER_FORMING_P] = 1
    interval = fit.estimate - fit.margin, fit.estimate + fit.margin
    return NodeTests(fit.estimate, fit.t, fit.p, p_node, p_cluster, float(np.nanmedian(fit.df)), *interval, fit.df)


def compare_nodes(
    values: FloatArray, effect: FloatArray | None, nuisance: FloatArray, permutations: int, random_seed: int = 0
) -> NodeTests:
    """Test `effect`, or the mean if it is None, in `values` (subjects, nodes). A node with any NaN is left out.

    This is the classic test, which permutes the covariates' residuals (Freedman and Lane 1983). It holds only if all
    subjects vary alike, and serves as the yardstick for `flip_nodes`.
    """
    from scipy import stats  # slow to import

    count, tested = len(values), np.isfinite(values).all(0)
    ones = np.ones(count)
    columns = np.c_[nuisance - nuisance.mean(0), ones] if effect is None else np.c_[ones, nuisance, effect]
    basis, triangle = np.linalg.qr(columns)
    basis[:, -1] *= np.sign(triangle[-1, -1])
    df = count - basis.shape[1]
    residuals = np.where(tested, values, 0)
    scale = np.abs(residuals).max(0)
    residuals = residuals - basis[:, :-1] @ (basis[:, :-1].T @ residuals)
    residuals[:, np.abs(residuals).max(0) <= 1e-10 * scale] = 0
    threshold, t = stats.t.isf(CLUSTER_FORMING_P / 2, df), _t_values(basis.T[None], residuals, df)[0]
    random, sizes = np.random.default_rng(random_seed), chunks(permutations, PERMUTATIONS_AT_ONCE)
    bases = (_relabelled(basis, part.stop - part.start, random, flip=effect is None) for part in sizes)
    resampled = _against(t, [threshold], (_t_values(some, residuals, df) for some in bases))
    results = (basis[:, -1] @ residuals / abs(triangle[-1, -1]), t, 2 * stats.t.sf(np.abs(t), df), *resampled)
    estimate, t, p, p_permutation, p_cluster = (np.where(tested, one, np.nan) for one in results)
    return NodeTests(estimate, t, p, p_permutation, p_cluster, df)


def cluster_masses(t: FloatArray, threshold: FloatArray | float) -> FloatArray:
    """For each node, the sum of |t| over its run of nodes beyond the threshold with one sign; zero outside."""
    side = np.sign(t) * (np.abs(t) > threshold)
    runs = np.cumsum(np.diff(side, prepend=0) != 0)
    return np.asarray(np.bincount(runs, side * t)[runs])


def _against(
    t: FloatArray, thresholds: Sequence[FloatArray], nulls: Iterable[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """The p of each node and of its cluster, from batches of t (draws, nodes) under the null.

    A cluster counts by its best rank over the thresholds, and so does each draw, which pays for trying several.
    """
    masses = np.array([cluster_masses(t, threshold) for threshold in thresholds])
    reached, batches = np.ones(len(t)), [masses.max(1, keepdims=True)]
    for null in nulls:
        reached += (np.abs(null) >= np.abs(t) * (1 - TIE)).sum(0)
        batches.append(_largest_masses(null, thresholds))
    largest = np.concatenate(batches, 1)
    draws = largest.shape[1]

    def standing(some: FloatArray) -> FloatArray:
        ranks = draws - np.array([np.sort(a).searchsorted(b * (1 - TIE)) for a, b in zip(largest, some, strict=True)])
        return np.asarray(ranks.min(0) + ranks.mean(0) / (draws + 1))  # the other ranks break ties

    return reached / draws, np.sort(standing(largest)).searchsorted(standing(masses), "right") / draws


def _relabelled(basis: FloatArray, count: int, random: np.random.Generator, *, flip: bool) -> FloatArray:
    """(count, columns, subjects). Moving the design's rows is the same as moving the data's, and cheaper."""
    if flip:
        return np.asarray(basis.T * random.choice([-1.0, 1.0], (count, 1, len(basis))))
    orders = random.permuted(np.tile(np.arange(len(basis)), (count, 1)), axis=1)
    return np.asarray(basis[orders].swapaxes(1, 2))


def _t_values(bases: FloatArray, residuals: FloatArray, df: int) -> FloatArray:
    """t of the last column of each orthonormal design."""
    fitted = (bases.reshape(-1, len(residuals)) @ residuals).reshape(len(bases), -1, residuals.shape[1])
    total = (residuals**2).sum(0)
    error = np.maximum(total - np.einsum("pcn,pcn->pn", fitted, fitted), 1e-12 * total)
    return ratio(fitted[:, -1], np.sqrt(error / df))


def _largest_masses(t: FloatArray, thresholds: Sequence[FloatArray]) -> FloatArray:
    """(thresholds, draws)"""
    running, largest = np.zeros((2, len(thresholds), 2, len(t)))
    limits = np.array([np.broadcast_to(one, t.shape[1]) for one in thresholds]).T[..., None, None]
    for signed, limit in zip(np.stack([t.T, -t.T], 1), limits, strict=True):
        running = (running + signed) * (signed > limit)
        np.maximum(largest, running, out=largest)
    return np.asarray(largest.max(1))
