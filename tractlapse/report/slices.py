"""The slice browser's data: each visit's aligned images, and overlays for them, small enough to lie in the page."""

import base64
from collections.abc import Mapping, Sequence

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import FloatArray, unmask
from tractlapse.core.compiled import chunks
from tractlapse.core.geometry import Grid, Volume, grid_around
from tractlapse.core.masking import local_mean
from tractlapse.core.scan import AlignedScan
from tractlapse.io.storage.compression import compressed
from tractlapse.models.restore import design_matrix, tensor_volumes
from tractlapse.models.tensor import anisotropy
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Block, Section, Text, Widget

TITLE = "Check by eye"
FINEST_MM, COARSER_BEYOND = 2.0, 8  # beyond this many visits, the voxels grow to keep the page's size
LEVELS = 127  # of grey; more would only store noise
WHITEST_FA, WHITEST_DIFFUSIVITY, WHITEST_OVER_MEDIAN, GAIN_MM = 0.9, 2.5, 2.5, 25.0
# What white stands for in a saved image. The other images have no unit.
SCALES = {
    "FA": (WHITEST_FA, f"FA, cut at {WHITEST_FA}"),
    "Diffusivity": (WHITEST_DIFFUSIVITY, f"MD in um2/ms, cut at {WHITEST_DIFFUSIVITY}"),
}
CAPTION = (
    "The visits after alignment, with the subject's left on the left. Click to move, and scroll to change slice. "
    "F flicks between baseline and follow-up. At a true change the tissue's brightness changes, and no edge moves. "
    "The saved data are the image on display, as a NIfTI file that is rounded for viewing."
)


def packed(volume: Volume) -> str:
    """Values from 0 to 255 as a compressed NIfTI, in base 64."""
    image = nib.Nifti1Image(np.asarray(volume.data, np.uint8), volume.affine)
    return base64.b64encode(compressed(image.to_bytes())).decode()


def viewing_grid(space: SubjectSpace, visits: int) -> Grid:
    size = FINEST_MM * space.scale * max(1, visits / COARSER_BEYOND) ** (1 / 3)
    return (
        space.grid
        if space.grid.voxel_mm.min() >= 0.99 * size
        else grid_around(space.grid.points(space.mask), size, size)
    )


def images_of(scan: AlignedScan, t1w: FloatArray | None, grid: Grid) -> dict[str, str]:
    """`t1w` is at the scan's voxels. Every visit has the same grey scale, and nothing outside the brain is kept."""
    used = tensor_volumes(scan.gradients)
    fit = np.linalg.pinv(design_matrix(scan.gradients.select(used))).T.astype(np.float32)
    parts = chunks(len(scan.packed), 50_000)
    tensors = np.concatenate(
        [np.log(np.maximum(scan.packed[part][:, used], 1), dtype=np.float32) @ fit for part in parts]
    )
    dwi, b0 = (scan.mean(volumes).data for volumes in (scan.gradients.weighted, ~scan.gradients.weighted))
    b0 = b0[scan.mask] / np.maximum(local_mean(dwi, scan.mask, scan.grid, GAIN_MM * scan.grid.scale)[scan.mask], 1e-12)
    shades = {
        "FA": anisotropy(tensors[:, :6]) / WHITEST_FA,
        "Diffusivity": tensors[:, :3].mean(1) / WHITEST_DIFFUSIVITY,
        "b = 0": b0 / (WHITEST_OVER_MEDIAN * np.median(b0)),
        **({} if t1w is None else {"T1w": t1w / max(float(np.percentile(t1w, 99)), 1e-12)}),
    }
    volumes = {name: Volume(unmask(np.clip(one, 0, 1), scan.mask), scan.grid.affine) for name, one in shades.items()}
    shown = {name: one if grid.shape == scan.grid.shape else one.resampled(grid) for name, one in volumes.items()}
    return {name: packed(Volume(np.rint(LEVELS * one.data), one.affine)) for name, one in shown.items()}


def slices_section(visits: Mapping[str, Mapping[str, str]], baseline: str, notes: Sequence[str] = ()) -> Section:
    data = {
        "visits": [[label, dict(images)] for label, images in visits.items()],
        "baseline": baseline,
        "white": LEVELS,
        "scales": SCALES,
    }
    blocks: list[Block] = [Widget("slices", data, CAPTION), *(Text(note, "note") for note in notes)]
    return Section(TITLE, blocks, layout="open")


def overlays(
    name: str, visits: tuple[str, str], regions: Volume, limit: Volume, top: float, places: Sequence[Sequence[float]]
) -> Widget:
    """Labelled `regions` and a `limit` in percent, up to `top`. In the section's table, Region n leads to place n."""
    images = {"regions": packed(Volume(regions.data > 0, regions.affine)), "limit": packed(limit)}
    return Widget("overlays", {"name": name, "visits": visits, **images, "top": top, "places": list(map(list, places))})
