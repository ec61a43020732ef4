"""Rigid registration of a T1w or FLAIR to a diffusion scan.

The coarse search matches the mean DWI, in which CSF and skull are dark too. Then the anatomical image is predicted
from the scan's contrasts by regression and matched to that prediction, in turn, which maximises a correlation ratio.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import FloatArray, otsu
from tractlapse.geometry import Volume, inverse, transform
from tractlapse.masking import shrunk
from tractlapse.registration.heads import COARSE, FINE, MIDDLE, Likeness
from tractlapse.registration.linear import MIN_POINTS, Samples, best_of, refine, sample_with_slopes, turned_starts
from tractlapse.scan import Head

WORKING_MM = 2.0
CROWN_MM = 130.0  # the brain lies within this of the top of the head; the neck does not
OFFSETS_MM = (-25, 25)
ROUNDS = 4
EDGE_MM = 4.0
BACKGROUND, LEAST_FILLED, LEAST_OVERLAP = 0.05, 0.7, 0.3
LEAST_CORRELATION = 0.5


@dataclass(frozen=True)
class Anatomy:
    image: Volume  # its own voxels, in the scan's world
    to_scan: FloatArray  # from its file's world
    correlation: float  # with its prediction, inside the brain

    @property
    def trusted(self) -> bool:
        return self.correlation >= LEAST_CORRELATION


def register_anatomy(head: Head, image: Volume) -> Anatomy:
    likeness, moving = Likeness.of(head), _coarsened(image)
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
    return Anatomy(Volume(image.data, to_scan @ image.affine), to_scan, correlation)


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
    columns = ((values - values.mean(0)) / (values.std(0) + 1e-9)).T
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
    without, both = (
        design @ np.linalg.lstsq(design, seen)[0] for design in (field, np.c_[field, _powers(fixed.values[inside], 3)])
    )
    explained = 1 - (seen - both).var() / ((seen - without).var() + 1e-6 * seen.mean() ** 2 + 1e-30)
    correlation = float(np.sqrt(max(explained, 0))) if seen.std() > 0.01 * seen.mean() else 0.0
    return Samples(points, both.astype(np.float32)), correlation


def _correlation(fixed: Samples, moving: Volume, to_image: FloatArray) -> float:
    return _predicted(fixed, moving, to_image)[1]
