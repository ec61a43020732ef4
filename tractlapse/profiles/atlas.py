"""A population tensor atlas: the log-Euclidean mean of the subjects' templates, in their mean shape."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unit
from tractlapse.core.compiled import chunks, map_threads
from tractlapse.core.geometry import Grid, Volume, inverse, transform
from tractlapse.models.tensor import TensorField, anisotropy, exponential, logarithm, reoriented
from tractlapse.registration.nonlinear import SUPPLE, Levels, register
from tractlapse.registration.standard import MniMap, mni_grid, register_to_mni, tissue_channels
from tractlapse.registration.warp import Warp, flow, interpolate

# Each round's levels. The first mean rests on the maps to MNI space, so it is sharp enough to start from.
ROUNDS = (((4.0, 10),), ((3.0, 6),))
ROUND_MM, ATLAS_MM = 3.0, 2.0  # the voxels of the means that are registered to, and of the finished one
FINAL_LEVELS = ((4.0, 10), (2.0, 5))
SUBJECTS_AT_ONCE = 4


@dataclass(frozen=True)
class Brain:
    """A subject's template, or the atlas."""

    field: TensorField
    seen: BoolArray  # the field of view
    mni: MniMap


class LogTensors:
    """Log-Euclidean interpolation, in which tensors do not swell."""

    def __init__(self, field: TensorField) -> None:
        self.image = field.image(np.c_[logarithm(field.components), np.ones(len(field.components), np.float32)])

    def at(self, points: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The logarithms at those of the points that lie in the mask, and which these are."""
        values = interpolate(self.image, points)
        inside = values[:, 6] >= 0.5
        inside[inside] = self.image.grid.contains(points[inside])
        return values[inside, :6] / values[inside, 6:], inside


@dataclass(frozen=True)
class Sums:
    """Some subjects' share of a mean, flat over the grid."""

    logs: FloatArray  # (voxels, 6), at the voxels where any is present
    present: IntArray  # how many have brain at each voxel
    covering: IntArray  # how many have it in their field of view


def build_atlas(subjects: Sequence[Callable[[], Brain]], threads: int = 1) -> Brain:
    """The whole build in one process. Each of `subjects` loads one template, so that few are in memory at a time."""
    if len(subjects) == 1:
        return subjects[0]()
    return in_mni(*mean_shape(subjects, mni_grid(ATLAS_MM), threads, mni_grid(ROUND_MM)), threads)


def in_mni(field: TensorField, seen: BoolArray, threads: int = 1) -> Brain:
    return Brain(field, seen, register_to_mni(field, seen, np.eye(4), threads))


def mean_shape(
    subjects: Sequence[Callable[[], Brain]], grid: Grid, threads: int = 1, coarse: Grid | None = None
) -> tuple[TensorField, BoolArray]:
    """The mean tensors on a grid that lies roughly in MNI space, and what the subjects cover of it.

    The means before the last need only be as fine as the registration to them, and take the `coarse` grid.
    """
    warps = [load().mni.warp for load in subjects]
    for levels in (*ROUNDS, None):
        warps, own = centred(warps, mean_velocity(warps)), coarse if levels and coarse else grid
        mean = average([carried(subjects, warps, own, threads)], own)
        warps = improved(mean, subjects, warps, levels, threads) if levels else warps
    return mean


def register_to_atlas(atlas: Brain, subject: Brain, threads: int = 1) -> Warp:
    """From the atlas to the subject. It depends on these two alone, so a fixed atlas gives fixed numbers."""
    if np.array_equal(atlas.field.components, subject.field.components):
        return Warp.linear(np.eye(4))
    start = _through_mni(atlas.mni.warp, subject.mni.warp)
    return _register(features(atlas.field), atlas.seen, subject, start, FINAL_LEVELS, threads)


def _through_mni(to_atlas: Warp, to_subject: Warp) -> Warp:
    """From the atlas to the subject by way of both maps from MNI space, to first order.

    With affines A and S and velocities a and s, S exp(s) exp(−a) A⁻¹ ≈ S A⁻¹ exp(A (s − a) A⁻¹).
    """
    own, affine = to_subject.velocity, to_atlas.affine
    difference = own.data - interpolate(to_atlas.velocity, own.grid.points()).reshape(own.data.shape)
    velocity = Volume((difference @ affine[:3, :3].T).astype(np.float32), affine @ own.affine)
    return Warp(velocity, to_subject.affine @ inverse(affine))


def features(field: TensorField, to_atlas: FloatArray | None = None) -> Volume:
    """FA shared out by direction, which tells neighbouring tracts apart, and the share of tissue."""
    directions = field.eigen[1][:, :, 0]
    squares = (directions if to_atlas is None else unit(directions @ to_atlas[:3, :3].T)) ** 2
    tissue = tissue_channels(field).data[field.mask][:, 1:]
    return field.image(np.c_[squares * anisotropy(field.components)[:, None], tissue].astype(np.float32))


def improved(
    mean: tuple[TensorField, BoolArray],
    subjects: Sequence[Callable[[], Brain]],
    warps: Sequence[Warp],
    levels: Levels,
    threads: int,
) -> list[Warp]:
    """Each subject registered to the mean, from where it was."""
    target, pairs = features(mean[0]), zip(subjects, warps, strict=True)
    return map_threads(lambda pair: _register(target, mean[1], pair[0](), pair[1], levels), pairs, threads)


def _register(target: Volume, seen: BoolArray, subject: Brain, start: Warp, levels: Levels, threads: int = 1) -> Warp:
    moving = features(subject.field, inverse(start.affine))
    return register(
        target, moving, SUPPLE, start=start, levels=levels, fixed_seen=seen, moving_seen=subject.seen, threads=threads
    )


def mean_velocity(warps: Sequence[Warp]) -> FloatArray:
    return np.asarray(sum(warp.velocity.data.astype(float) for warp in warps) / len(warps), np.float32)


def centred(warps: Sequence[Warp], mean: FloatArray) -> list[Warp]:
    """Without the mean velocity, so that the atlas takes the shape of the population and of no template."""
    return [Warp(Volume(warp.velocity.data - mean, warp.velocity.affine), warp.affine) for warp in warps]


def carried(subjects: Sequence[Callable[[], Brain]], warps: Sequence[Warp], grid: Grid, threads: int) -> Sums:
    """The subjects' log tensors, reoriented and summed on the atlas's grid."""
    points = grid.points()
    total, present, covering = np.zeros((len(points), 6)), np.zeros(len(points), int), np.zeros(len(points), int)

    def carry(index: int) -> tuple[FloatArray, BoolArray, BoolArray]:
        subject, (shifts, back) = subjects[index](), _at_nodes(warps[index])
        there = transform(warps[index].affine, points + interpolate(shifts, points))
        logs, inside = LogTensors(subject.field).at(there)
        seen = Volume(subject.seen, subject.field.grid.affine).sample(there, order=0) > 0
        return reoriented(logs, interpolate(back, points[inside]).reshape(-1, 3, 3)), inside, seen | inside

    for part in chunks(len(subjects), SUBJECTS_AT_ONCE):
        for logs, inside, seen in map_threads(carry, range(part.start, part.stop), threads):
            total[inside] += logs
            present += inside
            covering += seen
    return Sums(total[present > 0].astype(np.float32), present.astype(np.int32), covering.astype(np.int32))


def _at_nodes(warp: Warp) -> tuple[Volume, Volume]:
    """The flow's displacement, and the whole warp's inverse Jacobian. Both are as smooth as the velocity itself."""
    grid = warp.velocity.grid
    nodes = grid.points()
    shifts, back = flow(warp.velocity, nodes, 1.0) - nodes, np.linalg.inv(warp.jacobians(nodes))
    return Volume(shifts.reshape(*grid.shape, 3), grid.affine), Volume(back.reshape(*grid.shape, 9), grid.affine)


def average(parts: Sequence[Sums], grid: Grid) -> tuple[TensorField, BoolArray]:
    """The mean wherever at least half of the subjects that cover a voxel have brain there."""
    total = np.zeros((len(parts[0].present), 6))
    present, covering = np.zeros((2, len(total)), int)
    for part in parts:
        total[part.present > 0] += part.logs
        present += part.present
        covering += part.covering
    mask = (present > 0) & (2 * present >= covering)
    mean = exponential(total[mask] / present[mask, None])
    return TensorField.rounded(grid, mask.reshape(grid.shape), mean), (covering > 0).reshape(grid.shape)
