"""Registration of a T1w or FLAIR to a diffusion scan: rigid, and then along the phase encoding for its distortion.

The coarse search matches the mean DWI, in which CSF and skull are dark too. Then the anatomical image is predicted
from the scan's contrasts by regression and matched to that prediction, in turn, which maximises a correlation ratio.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import FloatArray, otsu, unit
from tractlapse.core.geometry import Grid, Volume, grid_around, inverse, transform
from tractlapse.core.masking import shrunk
from tractlapse.core.scan import Head
from tractlapse.registration.heads import COARSE, FINE, MIDDLE, Likeness
from tractlapse.registration.linear import MIN_POINTS, Samples, best_of, refine, sample_with_slopes, turned_starts
from tractlapse.registration.shifts import Shifts, ShiftSolver

WORKING_MM = 2.0
CROWN_MM = 130.0  # the brain lies within this of the top of the head; the neck does not
OFFSETS_MM = (-25, 25)
ROUNDS = 4
EDGE_MM = 4.0
BACKGROUND, LEAST_FILLED, LEAST_OVERLAP = 0.05, 0.7, 0.3
LEAST_CORRELATION = 0.5
SHIFT_ROUNDS = 8
FOLDS_MM, LEAST_DETAIL = (1.5, 3.0), 0.5


@dataclass(frozen=True)
class Anatomy:
    image: Volume  # its own voxels, in the scan's world
    to_scan: FloatArray  # from its file's world
    correlation: float  # with its prediction, inside the brain
    shifts: Shifts | None = None  # the scan's distortion, after `to_scan`
    detail: float = 1.0  # the correlation of the folds alone, which differ from person to person

    @property
    def trusted(self) -> bool:
        return self.correlation >= LEAST_CORRELATION and self.detail >= LEAST_DETAIL

    @property
    def objection(self) -> str:
        if self.correlation < LEAST_CORRELATION:
            return f"could not be registered to the scan (correlation {self.correlation:.2f})"
        stranger = f"seems to show another person: its folds do not match the scan's (correlation {self.detail:.2f})"
        return "" if self.trusted else stranger

    def carried(self, mask: Volume) -> Volume:
        """A mask in the image's file's world, in the scan's."""
        placed = Volume(mask.data, self.to_scan @ mask.affine)
        if self.shifts is None or not mask.data.any():
            return placed
        grid = grid_around(self.shifts.distorted(placed.grid.points(mask.data)), 1.0, placed.grid.voxel_mm.max())
        return Volume(_pulled(placed, grid, self.shifts) >= 0.5, grid.affine)

    def distorted(self) -> Volume:
        """The image as the scan would show it."""
        image = self.image
        return Volume(_pulled(image, image.grid, self.shifts), image.affine) if self.shifts else image


def _pulled(image: Volume, grid: Grid, shifts: Shifts) -> FloatArray:
    planes, plane = np.empty(grid.shape, np.float32), Grid((1, *grid.shape[1:]), grid.affine).points()
    source = Volume(np.asarray(image.data, np.float32), image.affine)
    for index in range(len(planes)):
        planes[index] = source.sample(shifts.undistorted(plane + index * grid.affine[:3, 0])).reshape(grid.shape[1:])
    return planes


def register_anatomy(head: Head, image: Volume, phase_axis: int | None = None, fa: FloatArray | None = None) -> Anatomy:
    """Without the scan's `phase_axis`, it is taken to be the voxel axis that runs most nearly front to back.

    `fa`, on the head's grid, is a third contrast. It serves maps that show little but the white matter.
    """
    likeness, moving = Likeness.of(head), _coarsened(image)
    if fa is not None:
        channels = np.concatenate([likeness.image.data, fa[..., None]], -1, dtype=np.float32)
        likeness = replace(likeness, image=Volume(channels, head.affine))
    to_image: FloatArray = np.eye(4)
    if moving.data.std() == 0:
        return Anatomy(image, to_image, 0.0)
    coarse, centre = likeness.samples(COARSE), _centre(moving)
    starts = [to_image, *turned_starts(likeness.centre, centre, (30,))]
    starts += [turned_starts(likeness.centre, centre + np.array([0, 0, up]), ())[0] for up in OFFSETS_MM]
    # Scalp fat is bright in a T1w and absent from the scan, so each start is judged again on the brain alone.
    smooth, interior = moving.smoothed(COARSE[0] / 2), Volume(shrunk(head.mask, head.grid, EDGE_MM), head.affine)
    dwi, middle = Samples(coarse.points, coarse.values[:, :1]), likeness.samples(MIDDLE)
    blurred, inner = moving.smoothed(COARSE[0]), _within(middle, interior)
    fits = [to_image, *(best_of(dwi, blurred, [start]).fixed_to_moving for start in starts)]
    to_image = max(fits, key=lambda fit: _correlation(inner, smooth, fit))
    for level in (MIDDLE, FINE):
        fixed, smooth = _within(likeness.samples(level), Volume(head.mask, head.affine)), moving.smoothed(level[0])
        for _ in range(ROUNDS):
            to_image = refine(_predicted(fixed, smooth, to_image)[0], smooth, to_image, 5).fixed_to_moving
    to_scan = inverse(to_image)
    correlation = _correlation(inner, moving.smoothed(MIDDLE[0]), to_image)
    placed = Anatomy(Volume(image.data, to_scan @ image.affine), to_scan, correlation)
    if not placed.trusted:
        return placed
    axes, moving = unit(head.affine[:3, :3].T), Volume(moving.data, to_scan @ moving.affine)
    shifts = _distortion(fixed, moving, axes[np.abs(axes[:, 1]).argmax() if phase_axis is None else phase_axis])
    return replace(placed, shifts=shifts, detail=_detail(likeness, _within(fixed, interior).points, moving, shifts))


def _distortion(fixed: Samples, moving: Volume, direction: FloatArray) -> Shifts:
    solver, smooth = ShiftSolver(fixed.points), moving.smoothed(FINE[0])
    shifts = solver.still(direction)
    for _ in range(SHIFT_ROUNDS):
        points = shifts.undistorted(fixed.points)
        predicted, correlation = _predicted(Samples(points, fixed.values), smooth, np.eye(4))
        if not correlation:
            break
        (values, slopes, inside), residual = sample_with_slopes(smooth, points), np.zeros(len(points))
        residual[inside] = predicted.values[:, 0] - values[inside, 0]
        shifts = solver.step(shifts, residual, slopes[:, 0] @ direction)
    return shifts


def _detail(likeness: Likeness, points: FloatArray, moving: Volume, shifts: Shifts) -> float:
    """How well the scan's two contrasts explain the image, between the scales of noise and of ventricles."""

    def folds(image: Volume, at: FloatArray) -> FloatArray:
        fine, coarse = (image.smoothed(sigma).sample(at) for sigma in FOLDS_MM)
        return np.asarray(fine - coarse, np.float64)

    seen = moving.grid.contains(there := shifts.undistorted(points), 0)
    design, target = np.c_[np.ones(seen.sum()), folds(likeness.image, points[seen])], folds(moving, there[seen])
    residual = target - design @ np.linalg.lstsq(design, target)[0]
    return float(np.sqrt(max(1 - residual.var() / (target.var() + 1e-30), 0)))


def _coarsened(image: Volume) -> Volume:
    strides = np.maximum(1, np.floor(WORKING_MM / image.grid.voxel_mm + 0.01)).astype(int)
    smooth = image.smoothed(0.4 * WORKING_MM).data[:: strides[0], :: strides[1], :: strides[2]]
    return Volume(np.clip(smooth, 0, np.percentile(smooth, 99)), image.affine @ np.diag([*strides, 1.0]))


def _centre(image: Volume) -> FloatArray:
    points = image.grid.points(image.data >= otsu(image.data))
    return np.asarray(points[points[:, 2] > np.percentile(points[:, 2], 99.9) - CROWN_MM].mean(0))


def _within(samples: Samples, mask: Volume) -> Samples:
    inside = mask.sample(samples.points, order=0) > 0
    return Samples(samples.points[inside], samples.values[inside])


def _powers(values: FloatArray, degree: int) -> FloatArray:
    """Every product of one to `degree` of the standardised columns."""
    columns = np.ascontiguousarray(values.T)
    columns = (columns - columns.mean(1, keepdims=True)) / (columns.std(1, keepdims=True) + 1e-9)
    choices = (itertools.combinations_with_replacement(columns, size) for size in range(1, degree + 1))
    return np.stack([np.prod(factors, 0) for choice in choices for factors in choice], 1)


def _predicted(fixed: Samples, moving: Volume, to_image: FloatArray) -> tuple[Samples, float]:
    """The image as the scan's contrasts and a smooth coil field predict it, and the contrasts' partial correlation."""
    values, _, inside = sample_with_slopes(moving, transform(to_image, fixed.points))
    # Empty background is predicted perfectly, and must not count as a match.
    filled = inside & (values[:, 0] > BACKGROUND * moving.data.max())
    if filled.sum() < max(MIN_POINTS, LEAST_OVERLAP * len(inside)) or filled.sum() < LEAST_FILLED * inside.sum():
        return Samples(fixed.points, fixed.values[:, :1]), 0.0
    points, seen = fixed.points[inside], values[inside].astype(np.float64)
    field = np.c_[np.ones(len(points)), _powers(points, 2)]
    # By the normal equations, which standardised columns keep well conditioned.
    without, both = (
        design @ np.linalg.lstsq(design.T @ design, design.T @ seen, rcond=1e-12)[0]
        for design in (field, np.c_[field, _powers(fixed.values[inside], 3)])
    )
    explained = 1 - (seen - both).var() / ((seen - without).var() + 1e-6 * seen.mean() ** 2 + 1e-30)
    correlation = float(np.sqrt(max(explained, 0))) if seen.std() > 0.01 * seen.mean() else 0.0
    return Samples(points, both.astype(np.float32)), correlation


def _correlation(fixed: Samples, moving: Volume, to_image: FloatArray) -> float:
    return _predicted(fixed, moving, to_image)[1]
