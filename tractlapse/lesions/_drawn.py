"""Each lesion's volume in the user's own file, which no registration or resampling has touched."""

from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.geometry import Volume, transform
from tractlapse.registration.multimodal import Anatomy


@dataclass(frozen=True)
class DrawnParts:
    """The 26-connected parts of a mask as it was drawn."""

    points: FloatArray  # the centres of its voxels, in the scan's world
    parts: IntArray  # of each point, from 0
    voxel_mm3: float

    @classmethod
    def of(cls, mask: Volume, drawn_on: Anatomy | None = None) -> "DrawnParts":
        points = mask.grid.points(mask.data)
        if drawn_on and len(points):
            points = transform(drawn_on.to_scan, points)
            points = drawn_on.shifts.distorted(points) if drawn_on.shifts else points
        parts = scipy.ndimage.label(mask.data, np.ones((3, 3, 3)))[0][mask.data] - 1
        return cls(points, parts, mask.grid.voxel_volume)

    @property
    def total_mm3(self) -> float:
        return len(self.points) * self.voxel_mm3

    def volumes(self, points: FloatArray, components: IntArray) -> FloatArray:
        """The mm³ drawn for each component number, given the `points` (n, 3) that those have in the scan's world.

        Resampling can join two parts, which then add up, or split one, which then counts for its largest piece.
        """
        found = np.zeros(components.max(initial=0) + 1)
        if len(points) and len(self.points):
            nearest = self.parts[scipy.spatial.cKDTree(self.points).query(points)[1]]
            sizes = np.bincount(self.parts) * self.voxel_mm3
            for part in np.unique(nearest):
                found[np.bincount(components[nearest == part]).argmax()] += sizes[part]
        return found
