"""One scan's fibres as images: the peaks of its spin distributions, and the anisotropy along each."""

import numpy as np

from tractlapse.core.arrays import FloatArray, unmask
from tractlapse.core.compiled import chunks, map_threads
from tractlapse.core.errors import QualityStop
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.models.gqi import VOXELS_A_BLOCK, SpinModel, find_peaks
from tractlapse.models.sphere import half_sphere


def peak_images(scan: AlignedScan, *, balanced: bool = True, threads: int = 1) -> tuple[Volume, Volume]:
    """Unit directions in the world's axes, (x, y, z, 9), and ψ − min ψ along them, (x, y, z, 3), strongest first.

    Anisotropy is divided by the number of weighted volumes and by their median signal, so the scanner's gain drops out.
    """
    model, gain = _model_and_gain(scan, balanced=balanced)

    def block(part: slice) -> tuple[FloatArray, FloatArray]:
        rows = np.arange(part.start, part.stop)
        spins = model.anisotropy(rows, np.full(len(rows), gain))
        peaks, directions = find_peaks(spins, model.sphere)
        return directions.reshape(len(rows), -1), spins[peaks, np.arange(len(rows))[:, None]] * (peaks >= 0)

    blocks = map_threads(block, chunks(len(scan.packed), VOXELS_A_BLOCK), threads)
    directions, anisotropy = (unmask(np.concatenate(parts), scan.mask) for parts in zip(*blocks, strict=True))
    return Volume(directions, scan.grid.affine), Volume(anisotropy, scan.grid.affine)


def _model_and_gain(scan: AlignedScan, *, balanced: bool) -> tuple[SpinModel, float]:
    if not scan.mask.any():
        raise QualityStop("The scan covers no brain in this space. Check its brain mask.")
    weighted = scan.gradients.weighted
    gain = 1 / (weighted.sum() * max(float(np.median(scan.mean(weighted).data[scan.mask])), scan.scale))
    return SpinModel.of(scan, half_sphere(), balanced=balanced), gain
