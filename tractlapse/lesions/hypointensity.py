"""Axonal loss from a T1w: f = (NAWM − lesion) / (NAWM − CSF)."""

from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.lesions.profiles import AD, RD, SHARE
from tractlapse.lesions.visit import View, lookup
from tractlapse.models.tissue import FLUID_MD

WHITE_FA = 0.3
LESION_MARGIN_MM = 3.0
LOCAL_MM3 = 3000.0  # of the nearest white matter, which shares the lesion's coil gain
PURE_FLUID_MD, FLUID_VOXELS = 2.4, 60  # the deepest of them, which lie in the ventricles
DARKEST_PERCENTILE = 25  # the paper takes the minimum of a small region; partial volume only brightens CSF
LEAST_VOXELS = 10
MOST_FLUID_SHARE = 0.7  # of white matter's intensity


class NoReference(Exception):
    """Why the T1w cannot be put on the scale."""


@dataclass(frozen=True)
class T1Scale:
    image: Volume
    white: "scipy.spatial.cKDTree"  # of the normal-appearing white matter's voxels
    intensities: FloatArray  # at those voxels
    nearest: int
    fluid_share: float  # CSF over white matter

    @classmethod
    def of(cls, view: View, image: Volume) -> "T1Scale":
        grid, measures = view.brain.grid, view.measures.data
        md, lesion = (measures[..., AD] + 2 * measures[..., RD]) / 3, measures[..., SHARE] > 0
        clear = ~scipy.ndimage.maximum_filter(lesion, 2 * np.ceil(LESION_MARGIN_MM / grid.voxel_mm).astype(int) + 1)
        interior = scipy.ndimage.binary_erosion(view.brain.data & (md < FLUID_MD))
        white = _seen(image, grid.points(clear & interior & (view.tensors.fa.data > WHITE_FA)))
        depth = scipy.ndimage.distance_transform_edt((md > PURE_FLUID_MD) & ~lesion, sampling=grid.voxel_mm)
        by_depth = grid.points(depth > 0)[np.argsort(-depth[depth > 0], kind="stable")]
        fluid = _seen(image, by_depth)[:FLUID_VOXELS]
        if min(len(white), len(fluid)) < LEAST_VOXELS:
            raise NoReference(f"the scan shows too little {'CSF' if len(white) > len(fluid) else 'white matter'}")
        tree, intensities = scipy.spatial.cKDTree(white), image.sample(white)
        nearest = min(len(white), max(LEAST_VOXELS, round(LOCAL_MM3 / grid.voxel_volume)))
        shares = image.sample(fluid) / np.median(intensities[tree.query(fluid, nearest)[1]], 1)
        if not (share := float(np.percentile(shares, DARKEST_PERCENTILE))) < MOST_FLUID_SHARE:
            raise NoReference("CSF is not darker than white matter in the T1w")
        return cls(image, tree, intensities, nearest, share)

    def loss(self, points: FloatArray) -> float:
        """At the voxels of some points in the scan's world, all of one lesion."""
        if not len(points := _seen(self.image, points)):
            return np.nan
        around = np.unique(self.white.query(points[:: max(1, len(points) // 20)], self.nearest)[1])
        relative = lookup(self.image, points).mean() / np.median(self.intensities[around])
        return float((1 - relative) / (1 - self.fluid_share))


def _seen(image: Volume, points: FloatArray) -> FloatArray:
    return points[image.grid.contains(points, 0)]
