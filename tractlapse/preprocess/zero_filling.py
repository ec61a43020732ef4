"""Scanners can reconstruct on a finer matrix than they acquired, by padding k-space with zeros. That can be undone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from tractlapse.core.arrays import Array, FloatArray, otsu
from tractlapse.core.scan import Scan

INSIDE, BEYOND = (0.55, 0.85), (1.1, 1.5)  # bands of frequency, in units of the coarser grid's limit
MOST_BEYOND = 0.04  # of the power inside; real scans have 0.1 to 0.7 along one axis at least, and zero-filled 0.002


def power_beyond(volumes: Sequence[Array], axis: int, factor: float) -> float:
    """The power of detail that voxels `factor` times as long could not hold, over that of detail that they could."""
    images = [np.nan_to_num(np.moveaxis(volume, axis, -1).astype(np.float32), posinf=0, neginf=0) for volume in volumes]
    mean = np.mean(images, 0)
    # Only inside the brain: the magnitude of pure noise is not limited in frequency. Soft edges leak no power.
    window = scipy.ndimage.gaussian_filter1d(
        scipy.ndimage.minimum_filter1d(mean > otsu(mean), 5).astype(np.float32), 2 * factor
    )
    window *= scipy.signal.windows.tukey(mean.shape[-1], 0.2)
    power = sum((np.abs(np.fft.rfft((image - mean) * window)) ** 2).sum((0, 1)) for image in images)
    frequencies = 2 * factor * np.fft.rfftfreq(mean.shape[-1])
    inside, beyond = (np.asarray(power)[(low <= frequencies) & (frequencies <= high)] for low, high in (INSIDE, BEYOND))
    return float(beyond.mean() / inside.mean()) if len(beyond) and inside.sum() > 0 else np.inf


def is_zero_filled(volumes: Sequence[Array], factors: FloatArray) -> bool:
    """Whether a few weighted volumes hold no detail beyond that of voxels `factors` times as long."""
    return all(power_beyond(volumes, axis, factors[axis]) < MOST_BEYOND for axis in range(3) if factors[axis] > 1)


def on_matrix(scan: Scan, shape: tuple[int, ...]) -> Scan:
    """The scan with its k-space cut to a smaller matrix over the same field of view."""
    factors = np.array(scan.grid.shape) / shape
    data = np.empty((len(scan.data), *shape), np.float32)
    for index, volume in enumerate(scan.data):
        volume = volume.astype(np.float32)
        for axis in np.flatnonzero(factors != 1):
            volume = scipy.signal.resample(volume, shape[axis], axis=axis)
        data[index] = np.abs(volume)
    # BIDS counts the readout time in lines of the reconstructed matrix, so it keeps the shift in mm this way.
    runs = tuple(
        replace(run, readout_time=run.readout_time / factors[run.phase_axis])
        if run.readout_time and run.phase_axis is not None
        else run
        for run in scan.runs
    )
    return replace(scan, data=data, affine=scan.affine @ np.diag([*factors, 1]), runs=runs)
