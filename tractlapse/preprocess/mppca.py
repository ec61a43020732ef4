"""Denoising by the Marchenko–Pastur law (Veraart et al. 2016), with overlapping patches (Manjón et al. 2013).

The choices that the papers leave open are dipy's, against which the result is tested.
"""

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.core.compiled import chunks, kernel, map_threads
from tractlapse.preprocess.spectra import eigenvalues, eigenvectors, padded, tridiagonal

LEAST_RADIUS = 2


def patch_radius(volumes: int) -> int:
    """Of a cube that holds at least as many voxels as there are volumes."""
    return max(LEAST_RADIUS, int(np.ceil((np.cbrt(volumes) - 1) / 2)))


def denoised(data: Array, region: BoolArray, threads: int = 1) -> FloatArray:
    """`data` (volumes, x, y, z), denoised within `region`."""
    radius = patch_radius(len(data))
    side, inner = 2 * radius + 1, (slice(radius, -radius),) * 2
    # No patch is centred near a face, so thin stacks are mirrored out to the size of a patch.
    pads = [(radius, radius) if size <= side else (0, 0) for size in region.shape]
    kept = tuple(slice(pad, pad + size) for (pad, _), size in zip(pads, region.shape, strict=True))
    series = np.pad(data, [(0, 0), *pads], mode="symmetric") if np.any(pads) else data
    centres = np.pad(region, pads, mode="symmetric")
    totals, weights = np.zeros(series.shape, np.float32), np.zeros(centres.shape, np.float32)

    def plane(first: int) -> tuple[FloatArray, FloatArray]:
        slab = np.ascontiguousarray(np.moveaxis(series[:, first : first + side], 0, -1), np.float32)
        return _project_patches(slab, np.argwhere(centres[first + radius][inner]))

    firsts = [first for first in range(len(centres) - side + 1) if centres[first + radius].any()]
    for part in chunks(len(firsts), 4 * threads):
        for first, (sums, counts) in zip(firsts[part], map_threads(plane, firsts[part], threads), strict=True):
            totals[:, first : first + side] += np.moveaxis(sums, -1, 0)
            weights[first : first + side] += counts
    totals, weights = totals[(slice(None), *kept)], weights[kept]
    done = region & (weights > 0)
    for total, volume in zip(totals, data, strict=True):
        total[...] = np.where(done, np.maximum(total, 0) / np.where(done, weights, 1), volume)
    return np.ascontiguousarray(totals)


@kernel
def _project_patches(slab: FloatArray, corners: IntArray) -> tuple[FloatArray, FloatArray]:
    """Each patch projected onto its signal. Where patches overlap, one with fewer components counts more."""
    side, volumes = len(slab), slab.shape[3]
    sums, weights = np.zeros_like(slab), np.zeros(slab.shape[:3], np.float32)
    patch, mean = np.zeros((side**3, padded(volumes)), np.float32), np.empty(volumes, np.float32)
    for corner in range(len(corners)):
        y, z = corners[corner, 0], corners[corner, 1]
        mean[:] = 0
        for row in range(len(patch)):
            voxel = slab[row // side**2, y + row // side % side, z + row % side]
            for volume in range(volumes):
                patch[row, volume] = voxel[volume]
                mean[volume] += voxel[volume]
        mean /= np.float32(len(patch))
        for row in range(len(patch)):
            for volume in range(volumes):
                patch[row, volume] -= mean[volume]
        components = _signal_components(patch, volumes)
        estimate = patch @ components.T @ components if len(components) > 0 else np.zeros_like(patch)
        weight = np.float32(1 / (1 + len(components)))
        for row in range(len(patch)):
            place = (row // side**2, y + row // side % side, z + row % side)
            weights[place] += weight
            total = sums[place]
            for volume in range(volumes):
                total[volume] += weight * (estimate[row, volume] + mean[volume])
    return sums, weights


@kernel
def _signal_components(patch: FloatArray, volumes: int) -> FloatArray:
    products = patch.T @ patch
    trace = np.trace(products)
    if trace <= 0:
        return products[:0]
    products /= np.float32(trace)
    diagonal, links = tridiagonal(products, volumes)
    values = eigenvalues(diagonal, links)
    # Centring costs the patch one degree of freedom. Noise is what fits within the law's width.
    usable = values[max(0, volumes - len(patch) + 1) :].astype(np.float64)
    count = len(usable)
    total = usable.sum()
    while count > 1 and usable[count - 1] - usable[0] > 4 * np.sqrt(count / len(patch)) * total / count:
        count -= 1
        total -= usable[count]
    edge = (1 + np.sqrt(volumes / len(patch))) ** 2 * total / count
    return eigenvectors(products, diagonal, links, values[values >= edge][::-1].copy())
