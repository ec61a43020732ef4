"""A correction as numbers for each volume."""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.geometry import rotation_vector
from tractlapse.core.scan import Head
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.poses import RADIUS_MM


@dataclass(frozen=True)
class Confounds:
    shifts: FloatArray  # (volumes, 3) mm of the brain's centre, along world axes
    rotations: FloatArray  # (volumes, 3) radians, a rotation vector
    framewise: FloatArray  # mm; NaN for the first volume
    eddy: FloatArray  # mm, RMS over the brain
    repaired: IntArray  # slices


def confounds(correction: Correction, head: Head) -> Confounds:
    """Framewise displacement is that of Power et al. 2012: shifts plus arcs on a sphere of 50 mm."""
    points = np.c_[head.grid.points(head.mask), np.ones(head.mask.sum())]
    moments, motion = points.T @ points / len(points), correction.motion
    shifts = (motion.head - np.eye(4))[:, :3] @ moments[3]
    rotations = rotation_vector(motion.head[:, :3, :3])
    framewise = np.abs(np.diff(np.c_[shifts, RADIUS_MM * rotations], axis=0)).sum(1)
    by_eddy = motion.corrected_to_acquired - motion.head
    eddy = np.sqrt(np.maximum(np.einsum("vai,ij,vaj->v", by_eddy, moments, by_eddy), 0))
    repaired = np.bincount(correction.repairs.places[:, 0], minlength=len(shifts))
    return Confounds(shifts, rotations, np.r_[np.nan, framewise], eddy, repaired)
