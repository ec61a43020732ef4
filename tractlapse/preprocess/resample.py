"""The one interpolation of a scan: motion, eddy currents, distortion and the move to another space, composed."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tractlapse.core._cover import find_cover
from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, even_choice, unmask
from tractlapse.core.compiled import bare_kernel, chunks, map_threads
from tractlapse.core.errors import TractlapseError
from tractlapse.core.geometry import Grid, Volume, inverse, transform
from tractlapse.core.masking import brain_mask, grown
from tractlapse.core.scan import AlignedScan, Head, Scan
from tractlapse.preprocess import splines
from tractlapse.preprocess.correction import Correction

EDGE = 0.5 + 1e-3  # voxels from the outermost centres to the edge of the field of view
MODULATION = (0.1, 10.0)  # limits on the change of intensity where distortion piles signal up
VOLUMES_AT_ONCE = 32  # one cache line of the packed output
VOXELS_AT_ONCE = 16_384
BACKGROUND_MM, BACKGROUND_VOLUMES = 14.0, 24  # registration looks up to 10 mm beyond the brain
WILD = 30.0  # times the bright end of a b = 0 volume
OVERSHOOT = 1.5  # how far a spline can rise above the largest sample, in practice


@dataclass(frozen=True)
class Target:
    """Where a scan is wanted."""

    grid: Grid
    mask: BoolArray
    points: FloatArray  # (n, 3) float32: the mask's voxels, in the corrected scan's world
    rotation: FloatArray  # turns that world's axes into the grid's
    jacobians: FloatArray | None = None  # (n, 3, 3), passed on to the result

    @classmethod
    def own(cls, grid: Grid, mask: BoolArray) -> "Target":
        return cls(grid, mask, grid.points(mask).astype(np.float32), np.eye(3))


class Sampler:
    """Corrected values of a scan's volumes at fixed points of the corrected world."""

    def __init__(self, scan: Scan, correction: Correction, points: FloatArray) -> None:
        self.scan, self.correction = scan, correction
        self.points = np.ascontiguousarray(points, np.float32)
        self.to_acquired = correction.motion.corrected_to_acquired
        self.to_voxel = inverse(scan.affine) @ self.to_acquired
        self.field = None
        if correction.distortion is not None:
            field = correction.distortion.field
            self.field = splines.sample_with_slopes(splines.coefficients(field.data), inverse(field.affine), points)

    def values(self, index: int) -> FloatArray:
        spline = splines.coefficients(self.correction.repairs.volume(self.scan, index))
        values = splines.sample(spline, self.to_voxel[index], self._displaced(index))
        # Signal is conserved: where the image was stretched it is brightened again, by the map's Jacobian.
        values *= np.float32(self.correction.gains[index] * np.linalg.det(self.to_acquired[index]))
        if self.field is not None:
            values *= np.clip(1 + self._direction(index) @ self.field[1:], *MODULATION)
        return values

    def finished(self, threads: int = 1) -> Callable[[int], FloatArray]:
        """`values` with the directions' weighting evened out too, which takes the mean b = 0 image."""
        if (weighting := self.correction.weighting) is None:
            return self.values
        b0s = np.flatnonzero(~self.correction.gradients.weighted).tolist()
        total = np.zeros(len(self.points), np.float32)
        for block in chunks(len(b0s), VOLUMES_AT_ONCE // 4):
            total += np.sum(map_threads(self.values, b0s[block], threads), 0)
        b0 = total / np.float32(len(b0s))
        return lambda index: weighting.evened(self.values(index), b0, self.points, index)

    def covered(self, threads: int = 1) -> BoolArray:
        """Which points lie within the field of view of every volume."""
        shape, inside = np.array(self.scan.grid.shape), np.ones(len(self.points), bool)
        if not len(self.points):
            return inside
        # Only points near a face can leave; the farthest any volume moves them is reached at a corner.
        bounds = np.stack([self.points.min(0), self.points.max(0)])
        corners = np.c_[bounds[np.array(list(np.ndindex(2, 2, 2))), np.arange(3)], np.ones(8)]
        reach = np.abs((self.to_voxel - self.to_voxel[0])[:, :3] @ corners.T).max((0, 2))
        depth = shape / 2 - np.abs(transform(self.to_voxel[0], self.points) - (shape - 1) / 2) - reach
        if self.field is not None and self.correction.distortion is not None:
            longest = np.linalg.norm(self.correction.distortion.directions, axis=1).max()
            depth -= longest * np.abs(self.field[0])[:, None] / self.scan.grid.voxel_mm
        near = np.flatnonzero((depth < 0).any(1))

        def mark_missing(index: int) -> None:
            voxels = transform(self.to_voxel[index], self._displaced(index, near))
            inside[near[~((voxels >= -EDGE) & (voxels <= shape - 1 + EDGE)).all(1)]] = False

        map_threads(mark_missing, range(len(self.to_voxel)), threads)
        return inside

    def voxels(self) -> FloatArray:
        """Where the points lie in the first volume, in voxels."""
        return transform(self.to_voxel[0], self._displaced(0))

    def _direction(self, index: int) -> FloatArray:
        """The scanner's phase-encoding direction as it lies in the corrected world."""
        assert self.correction.distortion is not None
        direction = self.correction.distortion.directions[index]
        return np.linalg.solve(self.to_acquired[index, :3, :3], direction).astype(np.float32)

    def _displaced(self, index: int, rows: slice | Array = slice(None)) -> FloatArray:
        if self.field is None:
            return self.points[rows]
        return np.asarray(self.points[rows] + self.field[0, rows, None] * self._direction(index))


def resample(
    scan: Scan,
    correction: Correction,
    grid: Grid,
    mask: BoolArray,
    points: FloatArray,
    rotation: FloatArray,
    threads: int = 1,
) -> AlignedScan:
    """The corrected scan at `points`, the positions in its world of `mask`'s voxels on `grid`.

    Voxels that some volume does not cover, or where the scan holds only zeros, leave the mask. `rotation` turns the
    scan's world axes into `grid`'s.
    """
    whole = Sampler(scan, correction, points)
    covered = whole.covered(threads)
    if cover := find_cover(scan):
        covered &= ~cover.lacking(whole.voxels(), grid, mask, float(scan.grid.voxel_mm.max()))
    if not covered.any():
        raise TractlapseError("No part of the brain lies within the field of view of every volume.")
    sampler = Sampler(scan, correction, points[covered])
    packed = np.empty((len(sampler.points), len(scan.data)), np.uint16)
    block, scale = np.empty((VOLUMES_AT_ONCE, len(packed)), np.uint16), _quantum(scan, correction, threads)
    values = sampler.finished(threads)

    def sample(index: int) -> None:
        _quantise(values(index), np.float32(1 / scale), block[index % VOLUMES_AT_ONCE])

    def pack(part: tuple[slice, slice]) -> None:
        packed[part] = block[: part[1].stop - part[1].start, part[0]].T

    for volumes in chunks(len(scan.data), VOLUMES_AT_ONCE):
        map_threads(sample, range(volumes.start, volumes.stop), threads)
        map_threads(pack, [(voxels, volumes) for voxels in chunks(len(packed), VOXELS_AT_ONCE)], threads)
    return AlignedScan(grid, unmask(covered, mask), packed, scale, correction.corrected_gradients.rotated(rotation))


def resample_to(scan: Scan, correction: Correction, target: Target, threads: int = 1) -> AlignedScan:
    aligned = resample(scan, correction, target.grid, target.mask, target.points, target.rotation, threads)
    if target.jacobians is None:
        return aligned
    return dataclasses.replace(aligned, jacobians=target.jacobians[aligned.mask[target.mask]])


def mean_images(
    scan: Scan, correction: Correction, threads: int = 1, brain: BoolArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """The corrected mean b = 0 image and mean weighted image, over the whole of the scan's own grid.

    Far from the `brain`, where nothing is measured, some of a long scan's weighted volumes stand for all.
    """
    weighted, bvals = np.flatnonzero(correction.gradients.weighted), correction.gradients.bvals
    everywhere = Sampler(scan, correction, scan.grid.points())
    b0 = _mean(everywhere, np.flatnonzero(bvals == 0), threads).reshape(scan.grid.shape)
    if brain is None or len(weighted) <= 2 * BACKGROUND_VOLUMES:
        return b0, _mean(everywhere, weighted, threads).reshape(scan.grid.shape)
    some = even_choice(weighted[np.argsort(bvals[weighted], kind="stable")], BACKGROUND_VOLUMES)
    dwi = _mean(everywhere, some, threads).reshape(scan.grid.shape)
    near = grown(brain, scan.grid, BACKGROUND_MM)
    dwi[near] = _mean(Sampler(scan, correction, scan.grid.points(near)), weighted, threads)
    return b0, dwi


def _mean(sampler: Sampler, volumes: IntArray, threads: int) -> FloatArray:
    total = np.zeros(len(sampler.points), np.float32)
    for block in chunks(len(volumes), VOLUMES_AT_ONCE // 4):
        for values in map_threads(sampler.values, volumes[block].tolist(), threads):
            total += values
    return np.asarray(np.maximum(total / np.float32(max(len(volumes), 1)), 0))


def correct_head(scan: Scan, correction: Correction, head: Head, threads: int = 1) -> Head:
    """`head` after correction, with its mask drawn afresh on the sharper, undistorted mean."""
    if not correction.applied:
        return head
    b0, dwi = mean_images(scan, correction, threads, head.mask)
    mask = brain_mask(Volume(dwi, scan.affine))
    return Head(head.affine, mask if mask.any() else head.mask, b0, dwi)


@bare_kernel
def _quantise(values: FloatArray, per_unit: np.float32, units: Array) -> None:
    for n in range(len(values)):
        units[n] = np.uint16(min(max(np.rint(values[n] * per_unit), 0), 65535))


def _quantum(scan: Scan, correction: Correction, threads: int) -> float:
    """The packed values' unit: a power of two, so that whole numbers come back exactly."""
    brightest = max(
        map_threads(lambda n: float(scan.data[n].max() * correction.gains[n]), range(len(scan.data)), threads)
    )
    # A few wild voxels are clipped, so that they do not cost the brain its precision.
    if (lit := scan.data[int(correction.gradients.bvals.argmin())]).max() > 0:
        brightest = min(brightest, WILD * float(np.percentile(lit[lit > 0], 99)))
    headroom = OVERSHOOT * (1 if correction.distortion is None else 2)
    return float(2 ** np.ceil(np.log2(max(brightest, 1e-30) * headroom / np.iinfo(np.uint16).max)))
