"""The errors of a profile, kept as separate terms so that any linear measure of it gets its own interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions.profiles import POINTS, TRADE, folded

CELL_MM = 5.0  # fibres this close share their voxels and their anatomy, and so count as one
Z_95 = 1.96


def _floor(md: float, coherence: float) -> FloatArray:
    return np.array([np.tile(md * np.ones(2), (POINTS, 1)), np.tile(coherence * TRADE, (POINTS, 1))])


# Deviations in µm²/ms that all of a lesion's fibres share, and that their scatter so cannot show. They were set on a
# healthy scan and a pair of rescans, and validation/lesions.py tries them on others.
ANATOMY, RESCAN = _floor(0.008, 0.025), _floor(0.012, 0.02)


@dataclass(frozen=True)
class Errors:
    """Independent terms (terms, 13, AD and RD), of one standard deviation each."""

    own: FloatArray  # which average out over lesions
    common: FloatArray  # of the edge, which one rater and one scanner may give to all lesions alike

    @classmethod
    def of_mean(cls, parts: Sequence["Errors"], weights: Sequence[float]) -> "Errors":
        shares = np.array(weights) / np.sum(weights)
        common = np.zeros((max(len(part.common) for part in parts), POINTS, 2))
        for part, share in zip(parts, shares, strict=True):
            common[: len(part.common)] += share * part.common
        return cls(np.concatenate([share * part.own for part, share in zip(parts, shares, strict=True)]), common)

    def plus(self, other: "Errors") -> "Errors":
        return Errors(np.concatenate([self.own, other.own]), np.concatenate([self.common, other.common]))

    def at(self, index: int, *, fold: bool) -> FloatArray:
        """The terms (terms, 2) at one of the 13 points, or at one of the 7 positions."""
        by_point = np.concatenate([self.own, self.common]).swapaxes(0, 1)
        return np.asarray((folded(by_point) if fold else by_point)[index])


def margin(terms: FloatArray) -> float:
    """Half of the 95 % interval."""
    return Z_95 * float(np.linalg.norm(terms))


def scatter(values: FloatArray, fibres: Streamlines) -> FloatArray:
    """The terms of a cluster-robust variance of the mean of `values` (fibres, ...)."""
    middles = fibres.points[(fibres.offsets[:-1] + fibres.offsets[1:]) // 2]
    cells = np.unique(np.floor(middles / CELL_MM), axis=0, return_inverse=True)[1].ravel()
    sums = np.zeros((cells.max() + 1, *values.shape[1:]))
    np.add.at(sums, cells, values - values.mean(0))
    others = np.maximum(len(cells) - np.bincount(cells), 1)
    return np.asarray((sums.T / np.sqrt(others * len(cells))).T)
