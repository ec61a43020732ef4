"""The change at each fibre, cleared of what a second visit does to a scan, and its variance."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import scipy

from tractlapse.change.channels import Look
from tractlapse.change.fibres import FibreSet
from tractlapse.change.hazards import SLACK, hazards
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import FloatArray, unit

# Gaussian σ, in voxels.
SCANNER_FIELD = 3.5
LOCAL_CHANGE = 2.0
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


@dataclass(frozen=True)
class Weights:
    """Combinations of the visits."""

    change: FloatArray  # from the first visit's time to the last's, along a fitted line
    middle: FloatArray  # the line midway
    mean: FloatArray  # by precision, so that its noise is independent of the change's

    @classmethod
    def of(cls, times: Sequence[float], variances: Sequence[float]) -> "Weights":
        course = (np.array(times, float) - min(times)) / np.ptp(times) - 0.5
        precision = 1 / np.array(variances)
        design = np.c_[np.ones(len(course)), course]
        middle, change = np.linalg.solve(design.T * precision @ design, design.T * precision)
        return cls(*(np.asarray(one, np.float32) for one in (change, middle, precision / precision.sum())))


def combined(weights: FloatArray, values: Sequence[FloatArray]) -> FloatArray:
    return np.asarray(sum(weight * one for weight, one in zip(weights, values, strict=True)))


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
    )
    change, weight = _cleared(
        weights.change @ spreads,
        level,
        [*bends[..., 0], *bends[:3, :, 1], ones, height, floor],
        [*unease, level**4, bends[:3, :, 0].sum(0) ** 2],
        fibres,
    )
    # A voxel has one diffusivity, however many fibres cross it.
    parts = {"anisotropy": (*anisotropy, heights), "diffusivity": (change, weight / np.bincount(homes)[homes], spreads)}
    return {
        name: Contrast(own, weights.middle @ visits, precision / noisier, SLACK[name] * slacker, visits)
        for name, (own, precision, visits) in parts.items()
    }


def blend(looks: Sequence[Look], weights: FloatArray) -> Look:
    return Look(*(combined(weights, [getattr(look, field.name) for look in looks]) for field in fields(Look)))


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


def _steepness(look: Look, fibres: FibreSet) -> FloatArray:
    """(3, fibres): the squared slopes of anisotropy, diffusivity and signal, which turn misalignment into change."""
    slopes = fibres.lattice.slopes(np.c_[look.diffusivity, np.log(look.signal)])[:, fibres.homes]
    return np.asarray((np.dstack([fibres.height(fibres.lattice.slopes(look.shape)), slopes]) ** 2).sum(0).T)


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


def _cleared(
    change: FloatArray, level: FloatArray, nuisances: list[FloatArray], unease: list[FloatArray], fibres: FibreSet
) -> tuple[FloatArray, FloatArray]:
    """`change` without its fit on `nuisances`, and weights from a fit of its variance on `unease`.

    Both fits see only what differs from the neighbourhood's relative change, so a large injury reaches neither.
    """
    columns = np.stack([change, *nuisances], 1).astype(np.float32)
    sums = np.stack([fibres.sums(level * column) for column in (*columns.T, level)], 1)
    local = fibres.lattice.blurred(sums, LOCAL_CHANGE)[fibres.homes]
    detail = (columns - level[:, None] * local[:, :-1] / local[:, -1:]).astype(float)
    relative = np.abs(local[:, 0] / local[:, -1] - np.median(local[:, 0] / local[:, -1]))
    calm = 1 / (1 + (relative / (5 * np.median(relative) + 1e-9)) ** 4)
    causes = np.stack([one / (np.mean(one) + 1e-30) for one in unease], 1)
    residual, least = detail[:, 0], 1e-6 * float(np.median(level)) ** 2
    variance = np.full(len(change), np.mean(residual**2) + least)
    for _ in range(4):
        trust = calm / (variance + residual**2 / 8)
        weighted = detail[:, 1:].T * trust
        effects = np.linalg.lstsq(weighted @ detail[:, 1:], weighted @ detail[:, 0], rcond=1e-10)[0]
        residual = detail[:, 0] - detail[:, 1:] @ effects
        scaled, squares = causes * (calm / variance)[:, None], calm * np.minimum(residual**2 / variance, 16)
        root = np.linalg.cholesky(scaled.T @ scaled * (1 + 1e-6 * np.eye(len(unease))) + 1e-30 * np.eye(len(unease)))
        variance = causes @ scipy.optimize.nnls(root.T, np.linalg.solve(root, scaled.T @ squares))[0] + least
        variance = np.maximum(variance, 0.2 * np.median(variance))
    explained = columns[:, 1:] @ effects
    # The whole brain's change is kept, to be reported apart.
    explained -= level * np.sum(explained * level / variance) / np.sum(level**2 / variance)
    return np.asarray(change - explained, np.float32), np.asarray(1 / variance, np.float32)
