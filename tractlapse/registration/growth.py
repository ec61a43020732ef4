"""A brain that grew between visits, which no rigid move can align."""

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import inverse, nearest_rotation, transform
from tractlapse.registration.heads import COARSE, FINE, MIDDLE, Likeness
from tractlapse.registration.linear import refine, rigid

LEAST_GROWTH = 0.02  # of the brain's length; scanners' calibration and healthy ageing stay well below
STIFFNESS = 0.005


def growth(fixed: Likeness, moving: Likeness, pose: FloatArray) -> tuple[float, FloatArray]:
    """The ratio of the two brains' lengths, and the affine `fixed_to_moving`, from the rigid `pose`.

    It is the middle one of the three stretches, since distortion and a slab's few slices each spoil one.
    """
    for level in (COARSE, MIDDLE):
        pose = refine(fixed.samples(level), moving.image.smoothed(level[0]), pose, 15, STIFFNESS).fixed_to_moving
    return float(np.linalg.svd(pose[:3, :3], compute_uv=False)[1]), pose


def with_growth(heads: list[Likeness], poses: list[FloatArray]) -> list[tuple[FloatArray, FloatArray]] | None:
    """For each head a rigid pose and, before it, a stretch of a common space of middling size. None if none grew."""
    fits = [growth(heads[0], head, pose @ inverse(poses[0])) for head, pose in zip(heads[1:], poses[1:], strict=True)]
    if np.ptp(np.log([1.0, *(ratio for ratio, _ in fits)])) < LEAST_GROWTH:
        return None
    samples, centre = heads[0].samples(FINE), heads[0].centre
    affines = [np.eye(4)] + [
        refine(samples, head.image.smoothed(FINE[0]), affine, 12, STIFFNESS).fixed_to_moving
        for head, (_, affine) in zip(heads[1:], fits, strict=True)
    ]
    moves = [rigid(nearest_rotation(affine[:3, :3]), centre, transform(affine, centre)) for affine in affines]
    stretches = [inverse(move) @ affine for move, affine in zip(moves, affines, strict=True)]
    middle = inverse(np.mean(stretches, 0))
    return [(move, stretch @ middle) for move, stretch in zip(moves, stretches, strict=True)]
