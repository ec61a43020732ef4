"""From tensors to MNI space: the tissue that they show is registered to the ICBM 152 tissue maps."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, unmask
from tractlapse.core.geometry import Grid, Volume, grid_around, inverse, transform, zoom
from tractlapse.core.masking import grown, shrunk
from tractlapse.models.tensor import TensorField
from tractlapse.registration.linear import Samples, refine
from tractlapse.registration.mni import mni_tissues, size_doubt
from tractlapse.registration.nonlinear import Smoothness, register
from tractlapse.registration.warp import Warp

WHITE_FA = (0.10, 0.40)  # from no white matter to all
FLUID_MD = (1.15, 2.2)  # likewise for fluid, in multiples of the median, since MD depends on the b-value
SMOOTHNESS = Smoothness(6.0, 3.0)
LEVELS = ((8.0, 10), (4.0, 16), (2.5, 6))
MARGIN_MM, RIM_VOXELS = 8.0, 3
LIKENESS_MM = 3.0
THICK_MM, MISSING_MARGIN_MM = 5.0, 9.0  # half the thickness from which tissue is missing, and not a wide sulcus
# The right lateral ventricle's course in MNI mm, model-labelled, and how far from it a wide one reaches.
VENTRICLE, VENTRICLE_MM = ((10, 22, 6), (10, 0, 20), (14, -25, 22), (25, -44, 12), (26, -58, 6)), 16.0
ADULT_OVER_MNI = 0.9  # the template is larger than most brains
TRUSTED_CORRELATION = 0.65  # real heads reach 0.76 to 0.87; turned the wrong way, up to 0.61, and a slab 0.67


@dataclass(frozen=True)
class MniMap:
    warp: Warp  # from MNI to the subject space
    correlation: float  # of the white matter with MNI's

    @property
    def doubt(self) -> str:
        """Why anatomical names should not rest on this map; empty if they may."""
        small = size_doubt(float(np.cbrt(abs(np.linalg.det(self.warp.affine[:3, :3])))) / ADULT_OVER_MNI)
        if small or self.correlation >= TRUSTED_CORRELATION:
            return small
        return f"the brain matches MNI space poorly (r = {self.correlation:.2f})"

    def to_mni(self, points: FloatArray) -> FloatArray:
        return self.warp.apply_inverse(points)


def tissue_channels(field: TensorField) -> Volume:
    """The shares of white matter, and of tissue of any kind."""
    fa, md = field.fa.data[field.mask], field.md.data[field.mask]
    tissue = 1 - np.interp(md / np.median(md), FLUID_MD, (0, 1))
    return field.image(np.stack([np.interp(fa, WHITE_FA, (0, 1)) * tissue, tissue], -1).astype(np.float32))


def mni_grid(voxel_mm: float = 2.0) -> Grid:
    maps = mni_tissues()
    return grid_around(maps.grey.grid.points(maps.brain), voxel_mm, MARGIN_MM)


def register_to_mni(field: TensorField, seen: BoolArray, space_to_mni: FloatArray, threads: int = 1) -> MniMap:
    """Refine an affine. Only the field of view `seen` counts, so a slab or a cut cerebellum is not stretched."""
    if (scale := field.grid.scale) != 1:
        found = register_to_mni(replace(field, grid=field.grid.adult), seen, space_to_mni @ zoom(scale), threads)
        return replace(found, warp=Warp(found.warp.velocity, zoom(scale) @ found.warp.affine))
    maps, subject = mni_tissues(), tissue_channels(field)
    standard = Volume(np.stack([maps.white.data, maps.white.data + maps.grey.data], -1), maps.white.affine)
    near = scipy.ndimage.binary_dilation(field.mask, iterations=RIM_VOXELS) & scipy.ndimage.binary_erosion(
        seen, iterations=2
    )
    points = field.grid.points(near)[::11]
    values, smooth = subject.smoothed(2.0).sample(points), standard.smoothed(2.0)
    to_mni = refine(Samples(points, values), smooth, space_to_mni, 15, stiffness=0.02).fixed_to_moving
    if (missing := _missing_tissue(subject, standard, seen, to_mni)).any():
        kept, seen = ~missing[near][::11], seen & ~missing
        to_mni = refine(Samples(points[kept], values[kept]), smooth, to_mni, 15, stiffness=0.02).fixed_to_moving
    fixed = standard.resampled(grid_around(maps.grey.grid.points(maps.brain), 2.0, MARGIN_MM), order=0)
    start = Warp.linear(inverse(to_mni))
    warp = register(fixed, subject, SMOOTHNESS, start=start, moving_seen=seen, levels=LEVELS, threads=threads)
    # A few slices can be made to fit anywhere.
    tissue = field.grid.points(subject.data[..., 1] > 0.5)[::7]
    return MniMap(warp, _likeness(subject, maps.white, tissue, to_mni) if len(points) else 0.0)


def _missing_tissue(subject: Volume, standard: Volume, seen: BoolArray, to_mni: FloatArray) -> BoolArray:
    """Thick parts of the template's brain where the subject has no tissue, with a margin.

    The warp would stretch healthy tissue over a resection or a blanked cerebellum. Wide ventricles it has to follow.
    """
    grid = subject.grid
    empty = seen & (subject.data[..., 1] < 0.5)
    points = transform(to_mni, grid.points(empty))
    expected = Volume(standard.data[..., 1], standard.affine).sample(points, 0) > 0.5
    ventricles = scipy.spatial.cKDTree(np.concatenate([np.linspace(*ends, 8) for ends in pairwise(VENTRICLE)]))
    expected[expected] = ventricles.query(np.c_[np.abs(points[:, :1]), points[:, 1:]][expected])[0] > VENTRICLE_MM
    cores = shrunk(unmask(expected, empty), grid, THICK_MM)
    return grown(cores, grid, THICK_MM + MISSING_MARGIN_MM)


def _likeness(subject: Volume, white: Volume, points: FloatArray, to_mni: FloatArray) -> float:
    """Judged after the affine alone, since a warp can make even a head that lies upside down look right.

    The better hemisphere decides, so that a large tumour does not cost the whole brain its names.
    """
    in_mni, smooth = transform(to_mni, points), subject.smoothed(LIKENESS_MM).sample(points)
    own, expected = smooth[:, 0], white.smoothed(LIKENESS_MM).sample(in_mni)
    halves = [half for half in (in_mni[:, 0] < 0, in_mni[:, 0] >= 0) if half.sum() > len(points) / 4]
    varied = [half for half in halves if own[half].std() * expected[half].std() > 0]
    return max((float(np.corrcoef(own[half], expected[half])[0, 1]) for half in varied), default=0.0)
