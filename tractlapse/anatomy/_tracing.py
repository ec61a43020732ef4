"""Tracking one pathway in a subject: along the fibre peaks that agree with its expected course."""

from dataclasses import dataclass

import numpy as np

from tractlapse.anatomy._peaks import Peaks
from tractlapse.core._gathering import rows_of
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unit, unmask
from tractlapse.core.compiled import bare_kernel
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.tracking.core import Walk, random_seeds
from tractlapse.tracking.fibres import Fibres, track_fibres

REACH = 1.7  # radii, to the corridor's wall
AGREEMENT_DEGREES = 24.0  # SD of the angle between a pathway's fibres and its expected direction
OWN_DEGREES = 35.0  # a peak within this of the expected direction may be the pathway's own
COASTING = 0.03  # the amount of fibre that the expected direction counts for, which carries a track over a gap
STEP_MM, SEEDS = 1.5, 700
LEAST_SPAN = 0.55  # of the course that the scan covers
LEAST_ON_PEAKS = 0.7  # of a streamline's points
ALONG_DEGREES = 30.0  # a streamline runs along a fibre within this


@dataclass(frozen=True)
class Corridor:
    """The voxels around a pathway's expected course."""

    rows: IntArray  # of the `Peaks`, rising
    nearness: FloatArray  # exp(−d² / 2r²), at a distance d from a course of radius r
    directions: FloatArray  # (voxels, 3): the course's, from its start to its end
    along: FloatArray  # 0 at the start, 1 at the end
    covered: float  # the share of the course that lies in the scanned brain


def corridor_around(curves: FloatArray, radii: FloatArray, grid: Grid, rows: IntArray) -> Corridor:
    """`curves` (curves, points, 3) and `radii` (points,) are in the world of `grid`, whose voxels have `rows` or −1."""
    tangents = unit(np.gradient(curves, axis=1)).reshape(-1, 3)
    voxels = np.ascontiguousarray(grid.to_voxel(curves.reshape(-1, 3)))
    count = int(rows.max()) + 1
    squares, nearest = np.full(count, REACH**2, np.float32), np.full(count, -1, np.int32)
    _find_nearest(voxels, np.tile(radii / grid.voxel_mm[0], len(curves)), rows, squares, nearest)
    inside = np.flatnonzero(nearest >= 0)
    along = nearest[inside] % len(radii) / (len(radii) - 1)
    covered = float(np.mean(_rows_at(voxels, rows) >= 0))
    return Corridor(inside, np.exp(-squares[inside] / 2), tangents[nearest[inside]], along, covered)


def guided_directions(corridor: Corridor, peaks: Peaks) -> tuple[FloatArray, BoolArray]:
    """At each voxel of the corridor, the direction to follow, and whether a measured peak gives it.

    With expected direction e, peaks uₖ at angles θₖ to it and amounts aₖ, it is that of
    c e + Σ aₖ exp(−θₖ² / 2σ²) uₖ. Where pathways cross, each so follows its own peak.
    """
    directions, amounts = peaks.directions[corridor.rows], peaks.amounts[corridor.rows]
    cosines = np.einsum("vkc,vc->vk", directions, corridor.directions)
    degrees = np.degrees(np.arccos(np.minimum(np.abs(cosines), 1)))
    weights = amounts * np.exp(-((degrees / AGREEMENT_DEGREES) ** 2) / 2)
    pull = np.einsum("vk,vkc->vc", weights * np.sign(cosines), directions)
    return unit(pull + COASTING * corridor.directions), np.asarray((degrees < OWN_DEGREES).any(1))


def trace_corridor(corridor: Corridor, peaks: Peaks, voxels: IntArray, seeds: int = SEEDS) -> Streamlines:
    """The streamlines that run most of the course, mostly on measured peaks. `voxels` are those of `peaks.mask`."""
    directions, measured = guided_directions(corridor, peaks)
    core = measured & (corridor.nearness > 0.5)
    if not core.any():
        return Streamlines.joined([])
    grid, inside = _cropped(peaks.grid, voxels[corridor.rows])
    fibres = np.zeros((len(directions), 3, 3), np.float32)
    fibres[:, 0] = directions
    starts = random_seeds(grid, unmask(core, inside), seeds)
    walk = Walk(STEP_MM, min_length_mm=15, max_length_mm=200)
    lines = track_fibres(Fibres(grid, inside, fibres), np.asarray(fibres.any(2)), starts, walk)
    if not len(lines):
        return lines

    rows = _rows_at(grid.to_voxel(lines.points), unmask(np.arange(1, len(directions) + 1), inside) - 1)
    on_peaks = measured[rows] & (rows >= 0)
    # A track is cut back to its outermost measured points, so that none ends by coasting into grey matter.
    index, first = np.arange(len(rows)), lines.offsets[:-1]
    begins = np.minimum.reduceat(np.where(on_peaks, index, len(rows) - 1), first)
    ends = np.maximum.reduceat(np.where(on_peaks, index, 0), first)
    span = np.abs(corridor.along[rows[ends]] - corridor.along[rows[begins]])
    share_on_peaks = np.add.reduceat(on_peaks, first) / np.maximum(ends - begins + 1, 1)
    good = (ends > begins) & (span >= LEAST_SPAN * corridor.covered) & (share_on_peaks >= LEAST_ON_PEAKS)
    owners = lines.owners
    return lines.only((index >= begins[owners]) & (index <= ends[owners])).keep(good)


def visits(lines: Streamlines, corridor: Corridor, grid: Grid, rows: IntArray) -> FloatArray:
    """How many of the streamlines' points lie in each voxel of the corridor."""
    found = _rows_at(grid.to_voxel(lines.points), rows)
    return np.bincount(found[found >= 0], minlength=int(rows.max()) + 1)[corridor.rows].astype(np.float32)


def fibres_followed(lines: Streamlines, peaks: Peaks) -> IntArray:
    """At each point, the fibre that its streamline runs along, or −1."""
    rows = _rows_at(peaks.grid.to_voxel(lines.points), rows_of(peaks.mask))
    cosines = np.abs(np.einsum("pkc,pc->pk", peaks.directions[rows], lines.tangents()))
    along = (rows >= 0) & (cosines.max(1, initial=0) >= np.cos(np.radians(ALONG_DEGREES)))
    return np.where(along, 3 * rows + cosines.argmax(1), -1)


def _cropped(grid: Grid, voxels: IntArray) -> tuple[Grid, BoolArray]:
    """The smallest grid that holds `voxels` with a margin, and their mask on it."""
    low = voxels.min(0) - 1
    affine = grid.affine.copy()
    affine[:3, 3] += affine[:3, :3] @ low
    mask = np.zeros(voxels.max(0) + 2 - low, bool)
    mask[tuple((voxels - low).T)] = True
    return Grid(mask.shape, affine, grid.scale), mask


def _rows_at(voxels: FloatArray, rows: IntArray) -> IntArray:
    """The row at each position, given in voxels. The outermost voxels have none, so beyond them is −1 too."""
    return np.asarray(rows.ravel()[np.ravel_multi_index(np.rint(voxels).astype(int).T, rows.shape, mode="clip")])


@bare_kernel
def _find_nearest(
    points: FloatArray, radii: FloatArray, rows: IntArray, squares: FloatArray, nearest: IntArray
) -> None:
    """Lower each row's squared distance, in radii, to that of the nearest of `points`, and note which that is."""
    for n in range(len(points)):
        x, y, z, reach = points[n, 0], points[n, 1], points[n, 2], REACH * radii[n]
        for i in range(max(int(x - reach + 1), 0), min(int(x + reach + 1), rows.shape[0])):
            for j in range(max(int(y - reach + 1), 0), min(int(y + reach + 1), rows.shape[1])):
                for k in range(max(int(z - reach + 1), 0), min(int(z + reach + 1), rows.shape[2])):
                    row, square = rows[i, j, k], ((i - x) ** 2 + (j - y) ** 2 + (k - z) ** 2) / radii[n] ** 2
                    if row >= 0 and square < squares[row]:
                        squares[row], nearest[row] = square, n
