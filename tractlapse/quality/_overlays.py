"""Signal that was laid over the brain from elsewhere: a ring of scalp fat, or a ghost of the head.

Both are found by their shape, which no disease has. Fat is the scalp's outline, shifted; a ghost is the image itself,
shifted by a simple share of the field of view.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.core.filters import blurred, distance_to
from tractlapse.core.geometry import Grid
from tractlapse.core.masking import COIL_MM, local_mean, shrunk
from tractlapse.core.scan import AlignedScan, Scan
from tractlapse.quality.check import Check

COARSE_MM = 3.0  # the search for a ring needs no finer voxels
SCALP_MM = (7.0, 10.0, 13.0)  # from the brain's surface to the fat, in thin and thick heads
HALF_WIDTH_MM, FLANK_MM = 2.0, 6.0
FAT_SHIFT_MM = (15.0, 75.0)
LEAST_RING_ML = 48.0  # no lesion follows so much of the scalp's outline
WARN_RING, MOST_RING = 0.06, 0.09  # of the brain's weighted signal; real scans reach 0.03
FAINTEST = 0.01  # of that signal: a difference between visits counts in full from here
MOST_RING_BETWEEN = 0.38  # rescans and planted diseases reach 0.29, and a ring of a twentieth of the signal 0.44
GHOST_PARTS = (2, 3, 4, 6)  # of the field of view: Nyquist's ghost, and those of parallel imaging
WARN_GHOST, MOST_GHOST = 0.03, 0.10  # of the head's brightness; real scans reach 0.017
BOTH_WAYS = 1.6  # a ghost at half the field of view is also the shift back, so its peak is this much higher
FAT_REMEDY = "It would pass for a change of the tissue. Repeat the scan with fat suppression."
GHOST_REMEDY = "It would pass for a change of the tissue. Reconstruct the scan again, or repeat it."


def fat_check(scan: Scan, mask: BoolArray) -> Check:
    """A ring that stands out from the anatomy of one scan. `scan` has an adult's size."""
    bvals = scan.gradients.bvals
    dwi = scan.mean(bvals >= 0.5 * bvals.max())
    excess = ratio(dwi, local_mean(dwi, mask, scan.grid, 12.0)) - 1
    axes = [axis for axis in range(3) if axis != scan.slice_axis]
    # The cortex is a bright layer too.
    size = _brightest_ring(np.clip(excess, -0.3, 0.3), shrunk(mask, scan.grid, 8.0), mask, scan.grid, axes)
    if size <= WARN_RING:
        return Check("fat_ring", "pass", size, "No ring of fat lies across the brain.")
    message = f"A ring of unsuppressed scalp fat lies across the brain, and adds {size:.0%} to the weighted signal."
    return Check("fat_ring", "fail" if size > MOST_RING else "warn", size, f"{message} {FAT_REMEDY}")


def fat_between(one: AlignedScan, other: AlignedScan) -> Check:
    """A ring in the difference of two visits, where the anatomy cancels and a far fainter one shows."""
    shared, grid = one.mask & other.mask, one.grid.adult
    first, second = (scan.mean(scan.gradients.weighted).data for scan in (one, other))
    first, second = (ratio(dwi, local_mean(dwi, shared, grid, COIL_MM)) for dwi in (first, second))
    difference = np.clip(second - first, -0.5, 0.5)
    ridges = local_mean(difference, shared, grid, 1.5) - local_mean(difference, shared, grid, 3.0)
    # Little more than the sign is kept, so a faint ring that is everywhere outweighs a bright lesion on its path.
    size = _brightest_ring(np.clip(ridges / FAINTEST, -1, 1), shrunk(shared, grid, 4.0), shared, grid, None)
    if size <= MOST_RING_BETWEEN:
        return Check("fat_ring", "pass", size, "No ring of fat sets the scans apart.")
    message = "A ring of unsuppressed scalp fat lies across the brain in one scan, and not so in the other."
    return Check("fat_ring", "fail", size, f"{message} {FAT_REMEDY}")


def _brightest_ring(
    excess: FloatArray, known: BoolArray, brain: BoolArray, grid: Grid, axes: list[int] | None
) -> float:
    """The largest mean of `excess`, where it is `known`, on a shifted scalp over that on its brighter flank.

    The scalp is shifted along the voxel `axes`. Without any it is shifted every way, and a dark ring counts too.
    """
    steps = np.maximum(np.rint(COARSE_MM / grid.voxel_mm), 1).astype(int)
    coarse, voxel_mm = tuple(slice(None, None, step) for step in steps), grid.voxel_mm * steps
    inner = known[coarse]
    if inner.sum() * voxel_mm.prod() < 3000 * LEAST_RING_ML:
        return 0.0
    reach = SCALP_MM[-1] + FLANK_MM + HALF_WIDTH_MM
    margins = np.ceil(reach / voxel_mm).astype(int)
    outside = distance_to(np.pad(brain[coarse], np.c_[margins, margins]), voxel_mm, reach + 1)
    shape = [scipy.fft.next_fast_len(int(n), True) for n in inner.shape + margins + FAT_SHIFT_MM[1] // voxel_mm + 1]
    shape = np.maximum(shape, outside.shape).tolist()
    images = [part.astype(np.float32) for part in (excess[coarse] * inner, inner)]
    correlate = _every_way(images, shape) if axes is None else _along_axes(images, shape, margins, axes)

    # Entry k of a correlation belongs to a shift of k + margin voxels, around the circle.
    offsets = [
        ((np.arange(n) + m + n // 2) % n - n // 2) * mm for n, m, mm in zip(shape, margins, voxel_mm, strict=True)
    ]
    shifts = np.meshgrid(*offsets, indexing="ij", sparse=True)
    length = np.sqrt(sum(shift**2 for shift in shifts))
    allowed = (length >= FAT_SHIFT_MM[0]) & (length <= FAT_SHIFT_MM[1])
    if axes is not None:
        allowed &= np.any([np.abs(shifts[axis]) > length - 1e-6 for axis in axes], 0)
    sideways_mm = np.broadcast_to(shifts[np.abs(grid.affine[0, :3]).argmax()], shape)[allowed]
    sideways = np.flatnonzero(sideways_mm)
    sideways = sideways[sideways_mm[sideways].argsort()]

    @cache
    def layer(depth_mm: float) -> tuple[FloatArray, FloatArray]:
        """At each shift, the mean on the layer at this distance from the brain, and the ml that it is taken over."""
        shell = (np.abs(outside - depth_mm) <= HALF_WIDTH_MM) & (outside > 0)
        total, count = (one[allowed] for one in correlate(shell.astype(np.float32)))
        return total / np.maximum(count, 1), count * voxel_mm.prod() / 1000

    largest = 0.0
    for depth in SCALP_MM:
        (within, _), (ring, ml), (beyond, least_ml) = (layer(depth + side * FLANK_MM) for side in (-1, 0, 1))
        enough = (ml >= LEAST_RING_ML) & (least_ml >= LEAST_RING_ML / 2)
        contrast = ring - np.maximum(within, beyond)
        if axes is None:
            contrast = np.maximum(contrast, np.minimum(within, beyond) - ring)
        elif len(sideways):
            # A hemisphere's white matter is a bright sheet under the scalp's side. It has a twin, and fat has none.
            twin = np.interp(-sideways_mm[sideways], sideways_mm[sideways], (contrast * enough)[sideways])
            contrast[sideways] -= np.maximum(twin, 0)
        largest = max(largest, float(contrast[enough].max(initial=0)))
    return largest


def _every_way(images: list[FloatArray], shape: list[int]) -> Callable[[FloatArray], list[FloatArray]]:
    """The circular correlations of `images` with a shell, at every shift."""
    spectra = [scipy.fft.rfftn(image, shape) for image in images]

    def correlate(shell: FloatArray) -> list[FloatArray]:
        spectrum = scipy.fft.rfftn(shell, shape).conj()
        return [scipy.fft.irfftn(one * spectrum, shape) for one in spectra]

    return correlate


def _along_axes(
    images: list[FloatArray], shape: list[int], margins: IntArray, axes: list[int]
) -> Callable[[FloatArray], list[FloatArray]]:
    """The same, but zero except for shifts along one of the `axes`, which need only the products of planes."""

    def correlate(shell: FloatArray) -> list[FloatArray]:
        results = [np.zeros(shape, np.float32) for _ in images]
        for axis in axes:
            unpadded: list[slice] = [slice(margin, -margin) for margin in margins]
            line: list[slice | int] = [-margin for margin in margins]
            unpadded[axis] = line[axis] = slice(None)
            others = [other for other in range(3) if other != axis]
            for image, result in zip(images, results, strict=True):
                products = np.tensordot(image, shell[tuple(unpadded)], (others, others))
                shifts = np.subtract(*np.indices(products.shape)) % shape[axis]
                result[tuple(line)] = np.bincount(shifts.ravel(), products.ravel(), shape[axis])
        return results

    return correlate


def ghost_check(scan: Scan, mask: BoolArray) -> Check:
    """A ghost is in every volume, so it counts only as far as the b = 0 and the weighted images agree on it."""
    weighted = scan.gradients.weighted
    shares = [_ghost_shares(scan.mean(volumes), mask, scan.slice_axis) for volumes in (~weighted, weighted)]
    size = max([0.0, *map(min, *shares)])
    if size <= WARN_GHOST:
        return Check("ghost", "pass", size, "No ghost of the head lies across the brain.")
    message = f"A ghost of the head, {size:.0%} as bright, lies across it."
    if size <= MOST_GHOST:
        return Check("ghost", "warn", size, message)
    return Check("ghost", "fail", size, f"{message} {GHOST_REMEDY}")


def ghost_between(one: Sequence[Check], other: Sequence[Check]) -> list[Check]:
    """From two scans' own checks. A faint ghost that both have cancels, and one that only one has does not."""
    sizes = [check.value or 0.0 for check in (*one, *other) if check.name == "ghost"]
    if len(sizes) < 2 or max(sizes) > MOST_GHOST or max(sizes) - min(sizes) <= WARN_GHOST:
        return []
    message = f"A ghost of the head is {max(sizes):.0%} as bright as it in one scan, and {min(sizes):.0%} in the other."
    return [Check("ghost", "fail", max(sizes) - min(sizes), f"{message} {GHOST_REMEDY}")]


def _ghost_shares(image: FloatArray, mask: BoolArray, slice_axis: int) -> list[float]:
    """At each likely shift, the g of image = head + g · shifted head, from the autocorrelation of fine detail.

    Only the brain is taken as the ghost's source. Anatomy that repeats gives a ridge and a ghost a point, so the peak
    is measured against its neighbours along the shift or across it, whichever are higher.
    """
    sigma = np.full(3, 1.5)
    sigma[slice_axis] = 0
    detail = np.moveaxis(image - blurred(image, sigma, "reflect"), slice_axis, 0)
    spectrum = scipy.fft.rfft2(detail) * scipy.fft.rfft2(detail * np.moveaxis(mask, slice_axis, 0)).conj()
    echoes = scipy.fft.irfft2(spectrum.sum(0), detail.shape[1:])
    if min(echoes.shape) < 48 or echoes[0, 0] <= 0:
        return []
    shares, beside = [], np.array([-3, -2, 2, 3])
    for echo in (echoes, echoes.T):
        for parts in GHOST_PARTS:
            for shift in (len(echo) / parts, -len(echo) / parts):
                at = max(int(np.floor(shift)), int(np.ceil(shift)), key=echo[:, 0].__getitem__)
                around = max(echo[round(shift) + beside, 0].mean(), echo[at, beside].mean())
                shares.append(float((echo[at, 0] - around) / echo[0, 0]) / (BOTH_WAYS if parts == 2 else 1))
    return shares
