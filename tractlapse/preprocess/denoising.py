"""Optional cleaning of the images as acquired: MP-PCA denoising, then removal of Gibbs ringing."""

from dataclasses import replace

import numpy as np

from tractlapse.core.arrays import BoolArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.masking import brain_scale, grown
from tractlapse.core.scan import Scan
from tractlapse.preprocess.mppca import LEAST_RADIUS as LEAST_RADIUS
from tractlapse.preprocess.mppca import denoised
from tractlapse.preprocess.ringing import unringed

SURROUND_MM = 9.0


def clean(scan: Scan, mask: BoolArray, *, denoise: bool, unring: bool, threads: int = 1) -> Scan:
    notes = scan.notes
    if denoise:
        data = denoised(scan.data, grown(mask, scan.grid, SURROUND_MM * brain_scale(mask, scan.grid)), threads)
        notes += ("The images were denoised with MP-PCA.",)
    else:
        data = scan.data.astype(np.float32)
    if unring:
        stacks = np.moveaxis(data, 1 + scan.slice_axis, 1)
        map_threads(lambda stack: np.copyto(stack, unringed(stack)), stacks, threads)
        notes += ("Gibbs ringing was removed.",)
    if scan.data.dtype == np.int16:  # no coarser than the scanner's own rounding, and half the size
        data = np.clip(np.rint(data, out=data), 0, np.iinfo(np.int16).max, out=data).astype(np.int16)
    return replace(scan, data=data, notes=notes)
