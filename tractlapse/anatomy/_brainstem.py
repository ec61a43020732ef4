"""The brainstem, whose pulse makes it differ between scans as a whole, which no noise around it shows."""

import numpy as np

from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.geometry import transform

PULSATING = (((0, -22, -14), 20), ((0, -34, -45), 18))  # centre and radius in MNI mm
FADE_MM = 4.0


def inside_balls(points: FloatArray, balls: tuple[tuple[tuple[int, int, int], int], ...]) -> FloatArray:
    """From 0 to 1, for points in MNI mm and balls on the right, which the left mirrors."""
    mirrored = np.c_[np.abs(points[:, 0]), points[:, 1:]]
    outside = np.min([np.linalg.norm(mirrored - centre, axis=1) - radius for centre, radius in balls], axis=0)
    return np.asarray((1 - np.tanh(outside / FADE_MM)) / 2, np.float32)


def brainstem_share(voxels: IntArray, weights: FloatArray, voxel_to_mni: FloatArray) -> float:
    """Of the weight of these (n, 3) voxels."""
    return float(weights @ inside_balls(transform(voxel_to_mni, voxels), PULSATING) / weights.sum())
