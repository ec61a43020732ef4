"""The ICBM 152 (2009a) tissue maps that nilearn ships, and an affine registration to them."""

import importlib.util
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import scipy

from tractlapse.core.arrays import Array, BoolArray
from tractlapse.core.filters import closed
from tractlapse.core.geometry import Volume
from tractlapse.io.imaging.images import read_header, read_volumes
from tractlapse.registration.heads import COARSE, MIDDLE, Likeness
from tractlapse.registration.linear import Fit, best_of, refine, turned_starts

MARGIN_VOXELS = 12
SLAB_OFFSETS_MM = (-25, 25, 45)  # a partial brain's centre lies above or below the whole brain's
SMALLEST_SCALE = 0.55  # a newborn's brain is about 0.65 of an adult's length, and a macaque's 0.45
TOO_SMALL = "too small for the adult human template"


@dataclass(frozen=True)
class TissueMaps:
    """Probabilities at 2 mm."""

    grey: Volume
    white: Volume

    @cached_property
    def brain(self) -> BoolArray:
        tissue = self.grey.data + self.white.data > 0.4
        spaces = scipy.ndimage.label(~closed(tissue, 3))[0]
        return np.asarray(spaces != spaces[0, 0, 0])


def size_doubt(scale: float) -> str:
    """Any egg-shaped brain can be stretched over the template, so a good fit does not make it a human's."""
    if scale >= SMALLEST_SCALE:
        return ""
    return f"the brain is {scale:.2g} of an adult's length, {TOO_SMALL}"


@cache
def mni_tissues() -> TissueMaps:
    """Read once in a process, so its arrays must not be changed."""
    return TissueMaps(mni_map("gm"), mni_map("wm"))


def mni_map(name: str) -> Volume:
    """The `gm`, `wm` or `t1` map at 2 mm, from 0 to 1. Importing nilearn would take longer than registering."""
    package = importlib.util.find_spec("nilearn")
    assert package and package.origin
    folder = Path(package.origin).parent / "datasets" / "data"
    header = read_header(folder / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz")
    # The stored bytes are summed as integers, from the file's slowest axis to its fastest. Their scale drops out.
    (stored,) = read_volumes(replace(header, slope=1, intercept=0))
    data: Array = stored.T
    for axis in range(3):
        planes = np.moveaxis(data, axis, 0)
        data = np.moveaxis(
            np.add(planes[1:-2:2], planes[3::2], dtype=np.uint16) + planes[2:-1:2] + planes[2:-1:2], 0, axis
        )
    data = np.ascontiguousarray(data.T, np.float32)
    halved = np.diag([2.0, 2, 2, 1])
    halved[:3, 3] = 2 - 2 * MARGIN_VOXELS
    return Volume(np.pad(data / data.max(), MARGIN_VOXELS), header.grid.affine @ halved)


def affine_to_mni(head: Likeness) -> Fit:
    """`scan_to_mni`, by matching the head to the images that the tissue maps would give."""
    maps = mni_tissues()
    grey, white = maps.grey.data, maps.white.data
    fluid = np.clip(maps.brain - grey - white, 0, 1)
    expected = Volume(
        np.stack([grey + white + 0.2 * fluid, 1.2 * grey + 0.8 * white + 2.2 * fluid], -1), maps.grey.affine
    )
    centre = maps.grey.grid.points(maps.brain).mean(0)
    starts = turned_starts(head.centre, centre, (35,))
    starts += [turned_starts(head.centre, centre + np.array([0, 0, up]), ())[0] for up in SLAB_OFFSETS_MM]
    fit = best_of(head.samples(COARSE), expected.smoothed(COARSE[0]), starts, stiffness=0.3)
    return refine(head.samples(MIDDLE), expected.smoothed(MIDDLE[0]), fit.fixed_to_moving, 25, stiffness=0.02)
