"""Optional cleaning of the images as acquired, with dipy: MP-PCA denoising, then removal of Gibbs ringing."""

from dataclasses import replace

import numpy as np

from tractlapse.arrays import BoolArray, FloatArray
from tractlapse.compiled import map_threads
from tractlapse.masking import brain_scale, grown
from tractlapse.scan import Scan

LEAST_RADIUS = 2
SURROUND_MM = 9.0


def clean(scan: Scan, mask: BoolArray, *, denoise: bool, unring: bool, threads: int = 1) -> Scan:
    data, notes = scan.data.astype(np.float32), scan.notes
    if denoise:
        _denoise(data, grown(mask, scan.grid, SURROUND_MM * brain_scale(mask, scan.grid)))
        notes += ("The images were denoised with MP-PCA.",)
    if unring:
        _unring(data, scan.slice_axis, threads)
        notes += ("Gibbs ringing was removed.",)
    if scan.data.dtype == np.int16:  # no coarser than the scanner's own rounding, and half the size
        data = np.clip(np.rint(data, out=data), 0, np.iinfo(np.int16).max, out=data).astype(np.int16)
    return replace(scan, data=data, notes=notes)


def _denoise(data: FloatArray, region: BoolArray) -> None:
    """Veraart et al. 2016, with patches that hold at least as many voxels as there are volumes."""
    from dipy.denoise.localpca import mppca  # slow to import

    radius = max(LEAST_RADIUS, int(np.ceil((np.cbrt(len(data)) - 1) / 2)))
    # dipy centres no patch near a face, so thin stacks are mirrored out to the size of a patch.
    pads = [(radius, radius) if size <= 2 * radius + 1 else (0, 0) for size in region.shape]
    series = np.pad(np.moveaxis(data, 0, -1), [*pads, (0, 0)], mode="symmetric")
    result = mppca(series, mask=np.pad(region, pads, mode="symmetric"), patch_radius=radius)
    result = result[tuple(slice(pad, pad + size) for (pad, _), size in zip(pads, region.shape, strict=True))]
    done = region & np.isfinite(result).all(-1) & result.any(-1)
    data[:, done] = result[done].T


def _unring(data: FloatArray, slice_axis: int, threads: int) -> None:
    """Kellner et al. 2016, within each slice."""
    from dipy.denoise.gibbs import gibbs_removal  # slow to import

    def unring(index: int) -> None:
        stack = np.moveaxis(data[index], slice_axis, -1)
        stack[...] = gibbs_removal(stack.astype(float), slice_axis=2, inplace=False)

    map_threads(unring, range(len(data)), threads)
