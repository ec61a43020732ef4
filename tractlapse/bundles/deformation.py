"""Whether gates set once can serve every visit: what deformation remains between them, on the FA skeleton."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.models.tensor import COLUMNS, ROWS, TensorField, eigen
from tractlapse.registration.nonlinear import STIFF, register

SKELETON_FA = 0.2
LIMIT_MM = 5.0  # Aarnink et al. 2014
LIMIT_SHARE = 0.01  # of the skeleton
RIM_VOXELS = 2  # the brain's edge has high FA that is not white matter
BINS_MM = np.arange(0, 10.05, 0.1)


@dataclass(frozen=True)
class Deformation:
    median_mm: float
    high_mm: float  # the 99th percentile
    beyond_limit: float  # share of the skeleton
    histogram: FloatArray  # shares in `BINS_MM`

    @property
    def warning(self) -> str:
        if self.beyond_limit <= LIMIT_SHARE:
            return ""
        return f"{self.beyond_limit:.0%} of the skeleton lies over {LIMIT_MM:g} mm from its place at the baseline"


def fa_skeleton(field: TensorField) -> BoolArray:
    """The ridges of FA: voxels that exceed both neighbours across the tract (after Smith et al. 2006)."""
    fa = field.fa
    smooth = scipy.ndimage.gaussian_filter(fa.data, 0.7)
    candidates = (fa.data > SKELETON_FA) & scipy.ndimage.binary_erosion(field.mask, iterations=RIM_VOXELS)
    slopes = np.gradient(smooth)
    hessian = [np.gradient(slopes[row], axis=column)[candidates] for row, column in zip(ROWS, COLUMNS, strict=True)]
    across = eigen(np.stack(hessian, -1))[1][:, :, 2]
    voxels, ridge = np.argwhere(candidates), np.zeros(candidates.shape, bool)
    sides = [scipy.ndimage.map_coordinates(smooth, (voxels + sign * across).T, order=1) for sign in (1, -1)]
    ridge[candidates] = (smooth[candidates] > sides[0]) & (smooth[candidates] >= sides[1])
    return ridge


def measure_deformation(
    template: TensorField, baseline: TensorField, visit: TensorField, threads: int = 1
) -> Deformation | None:
    """None when the two visits share no skeleton. A small brain's distances are given at adult size."""
    template, baseline, visit = (replace(field, grid=field.grid.adult) for field in (template, baseline, visit))
    points = template.grid.points(fa_skeleton(template) & baseline.mask & visit.mask)
    if not len(points):
        return None

    warp = register(baseline.fa, visit.fa, STIFF, fixed_seen=baseline.mask, moving_seen=visit.mask, threads=threads)
    distances = np.linalg.norm(warp.apply(points) - points, axis=1)
    median, high = np.percentile(distances, [50, 99]).tolist()
    histogram = np.histogram(np.minimum(distances, BINS_MM[-1]), BINS_MM)[0] / len(distances)
    return Deformation(median, high, float(np.mean(distances > LIMIT_MM)), histogram)
