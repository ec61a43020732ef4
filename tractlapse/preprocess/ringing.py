"""Removal of Gibbs ringing by local subvoxel shifts (Kellner et al. 2016).

The choices that the paper leaves open are dipy's, against which the result is tested.
"""

from functools import lru_cache

import numpy as np
import scipy

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.compiled import kernel

SHIFTS = np.linspace(0.02, 0.9, 45)  # voxels, tried both ways
WINDOW = 3  # differences on either side whose sum measures the oscillation


def unringed(stack: Array) -> FloatArray:
    """Each slice of (slices, x, y), treated along both axes and blended by where each axis rings."""
    images = np.asarray(stack, float)
    along_x = [_along_first_axis(image) for image in images]
    along_y = [_along_first_axis(image.T).T for image in images]
    share = scipy.fft.ifftshift(_share_of_x(*images.shape[1:]))
    return np.asarray(np.abs(scipy.fft.ifft2(share * scipy.fft.fft2(along_x) + (1 - share) * scipy.fft.fft2(along_y))))


def _share_of_x(rows: int, columns: int) -> FloatArray:
    x, y = (1 + np.cos(np.linspace(-np.pi, np.pi, size)) for size in (rows, columns))
    total = x[:, None] + y
    return np.asarray(np.divide(y, total, out=np.full(total.shape, 0.5), where=total > 0))


def _along_first_axis(image: FloatArray) -> FloatArray:
    image = np.ascontiguousarray(image)
    # In an even length the highest frequency has no partner, and shifting it leaves an imaginary part.
    highest = (image[::2].sum(0) - image[1::2].sum(0)) / len(image) if len(image) % 2 == 0 else 0 * image[0]
    mixtures, filters = _shifters(len(image))
    filtered = (filters @ image).reshape(mixtures.shape[2], -1)
    (ahead, forwards), (behind, backwards) = (
        _calmest(image, highest, (mixture @ filtered).reshape(-1, *image.shape)) for mixture in mixtures
    )
    span = forwards + backwards
    return np.asarray(behind + (ahead - behind) * backwards / np.where(span > 0, span, 1))


@lru_cache(8)
def _shifters(size: int) -> tuple[FloatArray, FloatArray]:
    """Sinc interpolation at every shift, either way, is to rounding a mixture of under 20 filters.

    Gives the mixtures, and the filters as stacked matrices, which BLAS applies faster than a transform runs.
    """
    kernels = scipy.fft.ifft(np.exp(2j * np.pi * np.r_[SHIFTS, -SHIFTS][:, None] * scipy.fft.fftfreq(size))).real
    _, strengths, filters = np.linalg.svd(kernels, full_matrices=False)
    filters = filters[strengths > 1e-13]
    matrices = filters[:, (np.arange(size)[:, None] - np.arange(size)) % size]
    return (kernels @ filters.T).reshape(2, len(SHIFTS), -1), np.ascontiguousarray(matrices.reshape(-1, size))


@kernel
def _calmest(image: FloatArray, highest: FloatArray, shifted: FloatArray) -> tuple[FloatArray, FloatArray]:
    """At each pixel, the value and the size of the shift under which the image oscillates least."""
    rows, columns = image.shape
    values, shifts, least = image.copy(), np.zeros_like(image), np.full_like(image, 1e300)
    moved, steps = image.copy(), np.empty((rows + 2 * WINDOW, columns))
    for index in range(-1, len(SHIFTS)):
        shift = SHIFTS[index] if index >= 0 else 0.0
        if index >= 0:
            imaginary = (np.sin(np.pi * shift) * highest) ** 2
            for row in range(rows):
                for column in range(columns):
                    moved[row, column] = np.sqrt(shifted[index, row, column] ** 2 + imaginary[column])
        for row in range(len(steps)):
            here, after = moved[(row - WINDOW) % rows], moved[(row - WINDOW + 1) % rows]
            for column in range(columns):
                steps[row, column] = abs(after[column] - here[column])
        for row in range(rows):
            for column in range(columns):
                before, beyond = 0.0, 0.0
                for offset in range(WINDOW):
                    before += steps[row + offset, column]
                    beyond += steps[row + WINDOW + offset, column]
                better = min(before, beyond) < least[row, column]
                least[row, column] = min(before, beyond, least[row, column])
                values[row, column] = moved[row, column] if better else values[row, column]
                shifts[row, column] = shift if better else shifts[row, column]
    return values, shifts
