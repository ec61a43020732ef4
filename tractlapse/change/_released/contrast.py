"""The change at each fibre, cleared of what a second visit does to a scan, and its variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.change._measures import _cleared, _steepness
from tractlapse.change._released.hazards import SLACK, hazards
from tractlapse.change._visits import Weights as Weights
from tractlapse.change._visits import blend as blend
from tractlapse.change._visits import combined as combined
from tractlapse.change.channels import Look
from tractlapse.change.fibres import FibreSet
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import FloatArray, unit

# Gaussian σ, in voxels.
SCANNER_FIELD = 3.5
LOCAL_NOISE = 1.2
MOST_UNREST = 3.0


@dataclass(frozen=True)
class Contrast:
    """One measure at each fibre. `change` is about θ × `level`, where θ is the relative change."""

    change: FloatArray
    level: FloatArray  # midway through the visits
    weight: FloatArray  # 1 / variance
    slack: FloatArray  # the SD of the relative error that no averaging removes
    visits: FloatArray  # (visits, fibres), as measured


def contrasts(
    looks: Sequence[Look], offsets: FloatArray, weights: Weights, fibres: FibreSet, space_to_mni: FloatArray | None
) -> dict[str, Contrast]:
    lattice, homes, mean = fibres.lattice, fibres.homes, blend(looks, weights.mean)
    turning, moved = blend(looks, weights.change).shape, combined(weights.change, list(offsets))
    trust = np.minimum(mean.signal, 1) ** 2
    turning[:, :5] -= (field := scanner_field(turning[:, :5], mean.shape[:, :5], trust, lattice))
    stray = _stray(turning, mean.shape)
    noisier, slacker = (one[homes] for one in hazards(moved, lattice, space_to_mni))
    noisier *= _unrest(stray[:, :5] * trust[:, None], fibres)
    height, level, ones = fibres.height(mean.shape), mean.diffusivity[homes], np.ones(len(homes))
    floor = np.minimum(mean.signal[homes] ** -2, 10)
    misfit = combined(weights.change**2, [look.misfit for look in looks])
    *noises, shift = lattice.smoothed(np.c_[(stray**2).sum(1), misfit, (moved**2).sum(1)], LOCAL_NOISE)[homes].T
    # An injury has edges of its own, but not at every visit.
    steep = np.min([_steepness(look, fibres) for look in looks], axis=0)
    unease = [ones, floor, *noises, (field**2).sum(1)[homes], *steep, *(steep[:2] * shift), height**2]
    bends = lattice.curvatures(np.c_[mean.diffusivity, np.log(mean.signal)])[:, homes]
    heights = fibres.height(np.stack([look.shape for look in looks]))
    spreads = np.stack([look.diffusivity[homes] for look in looks])
    anisotropy = _cleared(
        fibres.height(turning),
        height,
        [*fibres.height(lattice.curvatures(mean.shape)), ones, height**2, height * floor],
        [*unease, height**2 * steep[2]],
        fibres,
        ones,
    )
    change, weight = _cleared(
        weights.change @ spreads,
        level,
        [*bends[..., 0], *bends[:3, :, 1], ones, height, floor],
        [*unease, level**4, bends[:3, :, 0].sum(0) ** 2],
        fibres,
        ones,
    )
    # A voxel has one diffusivity, however many fibres cross it.
    parts = {"anisotropy": (*anisotropy, heights), "diffusivity": (change, weight / np.bincount(homes)[homes], spreads)}
    return {
        name: Contrast(own, weights.middle @ visits, precision / noisier, SLACK[name] * slacker, visits)
        for name, (own, precision, visits) in parts.items()
    }


def _stray(change: FloatArray, shape: FloatArray) -> FloatArray:
    """The part of a change that is no scaling of the voxel's own shape, and so mostly no injury."""
    own = unit(shape)
    return np.asarray(change - own * (change * own).sum(1, keepdims=True))


def _unrest(stray: FloatArray, fibres: FibreSet) -> FloatArray:
    """A factor on the variance where neighbouring voxels stray alike, as with vibration, ghosts or fat."""
    shared = (fibres.lattice.smoothed(stray, LOCAL_NOISE) ** 2).sum(1)
    around = fibres.lattice.smoothed(shared, LOCAL_NOISE)[fibres.homes]
    # Limited, since the loss of one of two crossing pathways strays too.
    return np.asarray(np.minimum(np.sqrt(0.5 + 0.5 * around / (np.median(around) + 1e-30)), MOST_UNREST))


def scanner_field(change: FloatArray, shape: FloatArray, trust: FloatArray, lattice: Lattice) -> FloatArray:
    """The smooth tensor that a scanner adds to all tissue, as when it weights its directions unevenly.

    An injury scales a voxel's own shape. That part is left out of the fit, which so cannot take up an injury.
    """
    own, upper = unit(shape), np.triu_indices(5)
    stray = _stray(change, shape)
    energy = (stray**2).sum(1)
    weight = trust / (energy + 3 * np.median(energy) + 1e-12)
    parts = np.c_[np.eye(5)[upper] - own[:, upper[0]] * own[:, upper[1]], stray] * weight[:, None]
    sums = lattice.blurred(parts, SCANNER_FIELD)
    normal = np.empty((len(sums), 5, 5), np.float32)
    normal[:, upper[0], upper[1]] = normal[:, upper[1], upper[0]] = sums[:, :15]
    normal += 0.01 * np.median(sums[:, 0]) * np.eye(5, dtype=np.float32)
    return np.asarray(np.linalg.solve(normal, sums[:, 15:, None])[..., 0])
