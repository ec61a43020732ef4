"""Bundles that a tensor cannot follow, tracked along the fibre peaks instead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from tractlapse.anatomy._courses import Course
from tractlapse.anatomy._pathways import FEWEST_STREAMLINES
from tractlapse.anatomy._peaks import Peaks
from tractlapse.anatomy._tracing import SEEDS, corridor_around, trace_corridor
from tractlapse.bundles.gates import Gating, Selector, between_gates
from tractlapse.core._gathering import rows_of
from tractlapse.core.arrays import BoolArray, ratio, unmask
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.models.tensor import TensorField
from tractlapse.tracking.core import Walk, random_seeds, track_batches
from tractlapse.tracking.fibres import Fibres, fibre_batch

WHOLE_BRAIN_SEEDS, SEED_AMOUNT = 300_000, 0.15  # in voxels with at least this much of a fibre
DENSER = 2  # times the seeds of naming, since a bundle's volume is measured
TUBE_COPIES = 30
LEAST_TENSOR_AMOUNT, LEAST_SECOND = 0.12, 0.35  # of a pure bundle; of the first direction's


def peaks_within(peaks: Peaks, region: BoolArray, grid: Grid) -> Peaks:
    """Without the fibres outside `region`, a mask on `grid`."""
    inside = Volume(region, grid.affine).sample(peaks.grid.points(peaks.mask)) > 0.5
    return replace(peaks, directions=peaks.directions * inside[:, None, None], amounts=peaks.amounts * inside[:, None])


def tensor_peaks(field: TensorField) -> Peaks:
    """For an atlas of tensors, which has no peaks. Where two bundles cross, a tensor is flat, and its plane holds both.

    The first two eigenvectors stand for fibres, with the amounts (λₖ − λ₃) / 1.6 MD.
    """
    values, vectors = field.eigen
    amounts = ratio(values - values[:, 2:], 1.6 * values.mean(1, keepdims=True)).astype(np.float32)
    amounts *= amounts > np.maximum(LEAST_TENSOR_AMOUNT, LEAST_SECOND * amounts[:, :1])
    directions = vectors.swapaxes(1, 2) * (amounts > 0)[..., None]
    inner = np.pad(np.ones([size - 2 for size in field.mask.shape], bool), 1)
    kept = inner[field.mask]
    return Peaks(field.grid, field.mask & inner, directions[kept].astype(np.float32), amounts[kept])


def select_along_peaks(peaks: Peaks, gatings: Sequence[Gating], grid: Grid, threads: int = 1) -> list[Streamlines]:
    """A pathway is tracked around its course, and any other bundle in the whole brain. The gates lie on `grid`."""
    gated = [one for one in gatings if not one.course]
    from_whole_brain = iter(_through_gates(peaks, gated, grid, threads) if gated else ())
    rows, voxels, found = rows_of(peaks.mask), np.argwhere(peaks.mask), []
    for gating in gatings:
        if not gating.course:
            found.append(next(from_whole_brain))
            continue
        corridor = corridor_around(gating.course.curves, gating.course.radii, peaks.grid, rows)
        lines = trace_corridor(corridor, peaks, voxels, DENSER * SEEDS)
        if len(lines) < DENSER * FEWEST_STREAMLINES:
            lines = Streamlines.joined([])
        elif gating.gates:
            lines = lines.keep(Selector([gating], grid).passing(lines)[:, 0])
        found.append(lines)
    return found


def expected_lines(course: Course) -> Streamlines:
    """Copies of a course's curves that fill its width, to stand in where it cannot be tracked."""
    offsets = np.random.default_rng(0).standard_normal((TUBE_COPIES, 1, 1, 3)) * course.radii[:, None] / 2
    return Streamlines.from_list(list((course.curves + offsets).reshape(-1, *course.curves.shape[1:])))


def along_course(lines: Streamlines, course: Course) -> Streamlines:
    """All running from the course's start to its end."""
    tree, length = scipy.spatial.cKDTree(course.curves.reshape(-1, 3)), course.curves.shape[1]
    first, last = (tree.query(lines.points[rows])[1] % length for rows in (lines.offsets[:-1], lines.offsets[1:] - 1))
    return Streamlines.from_list([line[::-1] if turn else line for line, turn in zip(lines, first > last, strict=True)])


def _through_gates(peaks: Peaks, gatings: Sequence[Gating], grid: Grid, threads: int) -> list[Streamlines]:
    if not (white := peaks.amounts[:, 0] >= SEED_AMOUNT).any():
        return [Streamlines.joined([]) for _ in gatings]
    selector, seeds = Selector(gatings, grid), random_seeds(peaks.grid, unmask(white, peaks.mask), WHOLE_BRAIN_SEEDS)
    table = Fibres(peaks.grid, peaks.mask, peaks.directions).table(peaks.amounts > 0)

    def sort(lines: Streamlines, _: object) -> list[Streamlines]:
        return [lines.keep(chosen) for chosen in selector.passing(lines).T]

    walk = Walk(min(1.0, float(grid.adult.voxel_mm.min())), max_length_mm=200)
    batches = track_batches(fibre_batch, table, peaks.grid, seeds, walk, sort, threads)
    found = [Streamlines.joined([batch[index] for batch in batches]) for index in range(len(gatings))]
    return [between_gates(lines, one, grid) if one.clip else lines for lines, one in zip(found, gatings, strict=True)]
