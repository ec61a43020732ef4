"""Tests at each node of a profile: t, permutation, and suprathreshold clusters (Nichols and Holmes 2002).

Each row is one subject. Residuals of the covariates are permuted (Freedman and Lane 1983), or their signs are
flipped when the effect is the mean itself.
"""

from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import FloatArray, ratio
from tractlapse.compiled import chunks

CLUSTER_FORMING_P = 0.05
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
    df: int


def compare_nodes(
    values: FloatArray, effect: FloatArray | None, nuisance: FloatArray, permutations: int, random_seed: int = 0
) -> NodeTests:
    """Test `effect`, or the mean if it is None, in `values` (subjects, nodes). A node with any NaN is left out."""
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
    masses = cluster_masses(t, threshold)
    reached, exceeded, random = np.ones(len(t)), np.ones(len(t)), np.random.default_rng(random_seed)
    for part in chunks(permutations, PERMUTATIONS_AT_ONCE):
        null = _t_values(_relabelled(basis, part.stop - part.start, random, flip=effect is None), residuals, df)
        reached += (np.abs(null) >= np.abs(t) * (1 - TIE)).sum(0)
        exceeded += (_largest_mass(null, threshold)[:, None] >= masses * (1 - TIE)).sum(0)
    estimate = basis[:, -1] @ residuals / abs(triangle[-1, -1])
    results = (estimate, t, 2 * stats.t.sf(np.abs(t), df), reached / (permutations + 1), exceeded / (permutations + 1))
    estimate, t, p, p_permutation, p_cluster = (np.where(tested, one, np.nan) for one in results)
    return NodeTests(estimate, t, p, p_permutation, p_cluster, df)


def cluster_masses(t: FloatArray, threshold: float) -> FloatArray:
    """For each node, the sum of |t| over its run of nodes beyond the threshold with one sign; zero outside."""
    side = np.sign(t) * (np.abs(t) > threshold)
    runs = np.cumsum(np.diff(side, prepend=0) != 0)
    return np.asarray(np.bincount(runs, side * t)[runs])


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


def _largest_mass(t: FloatArray, threshold: float) -> FloatArray:
    running, largest = np.zeros((2, len(t))), np.zeros((2, len(t)))
    for signed in np.stack([t.T, -t.T], 1):
        running = (running + signed) * (signed > threshold)
        np.maximum(largest, running, out=largest)
    return np.asarray(largest.max(0))
