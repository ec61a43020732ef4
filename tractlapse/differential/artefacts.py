"""Findings that look like the artefacts that Yeh et al. (2019) describe."""

from collections.abc import Mapping

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.filters import distance_to
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.space import SubjectSpace

STRAIGHT = 0.95  # end-to-end distance over length
SURFACE_MM = 8.0
DEEP_MM = 20.0
EDGE_VOXELS = 1.5
# Centre and radius in MNI mm of the tissue next to air, on the right; the left mirrors it.
DISTORTED = (((0, 32, -20), 24), ((16, 62, -4), 20), ((54, -20, -28), 20), ((30, 8, -40), 18), ((0, -16, -36), 14))
FLAGS = {
    "surface": "straight lines at the brain's surface",
    "edge": "at the edge of the field of view",
    "distortion": "in a region of susceptibility distortion",
}


def flag_artefacts(streamlines: Streamlines, space: SubjectSpace, scans: Mapping[str, Grid]) -> dict[str, BoolArray]:
    """For each of `FLAGS`, the streamlines that lie mostly in such a place. `scans` are the compared visits' grids."""
    points = streamlines.points
    grid = space.grid.adult
    depth = np.minimum(distance_to(~space.mask, grid.voxel_mm, DEEP_MM), DEEP_MM)
    depth = Volume(depth, space.grid.affine).sample(points)
    inside = [
        grid.contains(space.placements[label].to_scan(points), 0.5 - EDGE_VOXELS) for label, grid in scans.items()
    ]
    mirrored = transform(space.space_to_mni, points)
    mirrored[:, 0] = np.abs(mirrored[:, 0])
    near_air = [np.linalg.norm(mirrored - centre, axis=1) < radius for centre, radius in DISTORTED]
    return {
        "surface": _mostly(depth < SURFACE_MM, streamlines) & (_straightness(streamlines) > STRAIGHT),
        "edge": _mostly(~np.all(inside, axis=0), streamlines),
        "distortion": _mostly(np.any(near_air, axis=0), streamlines) & (not space.template_doubt),
    }


def _mostly(at_points: BoolArray, streamlines: Streamlines) -> BoolArray:
    return np.asarray(np.bincount(streamlines.owners, at_points, len(streamlines)) > streamlines.counts / 2)


def _straightness(streamlines: Streamlines) -> FloatArray:
    first, last = streamlines.offsets[:-1], streamlines.offsets[1:] - 1
    travelled = np.r_[0, np.cumsum(np.linalg.norm(np.diff(streamlines.points, axis=0), axis=1), dtype=float)]
    chord = np.linalg.norm(streamlines.points[last] - streamlines.points[first], axis=1)
    return np.asarray(chord / (travelled[last] - travelled[first]))
