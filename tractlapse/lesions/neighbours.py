"""Each lesional fibre's lesion-free neighbours, found through a cell index of the streamlines' points."""

from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.core.compiled import bare_kernel, chunks, inline_kernel, map_threads
from tractlapse.core.streamlines import Streamlines

TUBE_RADIUS_MM, IN_TUBE = 2.5, 0.9
LEAST_NEIGHBOURS, MOST_NEIGHBOURS = 5, 16
SEARCH_MM = 3.0  # also the cells' size; a neighbour in the tube has a point this near the fibre's middle
MOST_CANDIDATES = 2048
LENGTH_SLACK = 3  # points by which a neighbour may be longer, on each side
FIBRES_A_CHUNK = 1024
STRIDE = 7919  # a prime: candidates are tried in a scattered order, so that no side of the tube is favoured


def reference_values(
    pieces: Streamlines, usable: BoolArray, spans: IntArray, values: FloatArray, threads: int = 1
) -> tuple[IntArray, FloatArray]:
    """For fibres `spans` (first and last point): how many neighbours each has, and their mean `values`.

    Only stretches of `usable` points are neighbours. The means have a row for each point of each fibre.
    """
    points = np.ascontiguousarray(pieces.points, np.float32)
    offsets = np.r_[0, np.cumsum(spans[:, 1] - spans[:, 0] + 1)]
    counts, sums = np.zeros(len(spans), np.int64), np.zeros((offsets[-1], values.shape[1]), np.float32)
    if not len(spans) or not usable.any():
        return counts, sums
    # A run is an unbroken stretch of usable points of one piece.
    breaks = ~np.r_[False, usable[:-1]]
    breaks[pieces.offsets[:-1]] = True
    runs = np.where(usable, np.cumsum(breaks), -1)
    index, values = _cell_index(points, usable), np.ascontiguousarray(values, np.float32)

    def match(part: slice) -> None:
        scratch = np.full(runs.max() + 1, -1), np.empty(MOST_CANDIDATES, np.int64)
        _match(points, runs, index, spans[part], values, scratch, offsets[part], counts[part], sums)

    map_threads(match, chunks(len(spans), FIBRES_A_CHUNK), threads)
    return counts, sums / np.repeat(np.maximum(counts, 1), np.diff(offsets))[:, None]


def _cell_index(points: FloatArray, usable: BoolArray) -> tuple[FloatArray, IntArray, IntArray, IntArray]:
    """The cells' origin and numbers along each axis, the usable points by cell, and where each cell starts."""
    origin = points.min(0).astype(np.float64) - 1.5 * SEARCH_MM
    shape = ((points.max(0) - origin) / SEARCH_MM).astype(np.int64) + 3
    members = np.flatnonzero(usable)
    cells = np.ravel_multi_index(tuple(((points[members] - origin) / SEARCH_MM).astype(np.int64).T), tuple(shape))
    starts = np.r_[0, np.cumsum(np.bincount(cells, minlength=shape.prod()))]
    return origin, shape, members[np.argsort(cells, kind="stable")], starts


@inline_kernel
def _apart(points: FloatArray, one: int, other: int) -> Any:
    """The squared distance."""
    x, y, z = points[one, 0] - points[other, 0], points[one, 1] - points[other, 1], points[one, 2] - points[other, 2]
    return x * x + y * y + z * z


@bare_kernel
def _ahead(points: FloatArray, point: int, origin: int, tail: int, tip: int) -> Any:
    """How far `point` lies beyond `origin`, in the direction from `tail` to `tip`, times that vector's length."""
    total = 0.0
    for axis in range(3):
        total += (points[point, axis] - points[origin, axis]) * (points[tip, axis] - points[tail, axis])
    return total


@bare_kernel
def _nearest(points: FloatArray, point: int, start: int, low: int, high: int) -> int:
    """Slide from `start` along a fibre, within `low` and `high`, to its point nearest to `point`."""
    while start < high and _apart(points, point, start + 1) <= _apart(points, point, start):
        start += 1
    while start > low and _apart(points, point, start - 1) < _apart(points, point, start):
        start -= 1
    return start


@bare_kernel
def _end_plane(points: FloatArray, runs: IntArray, start: int, way: int, end: int, inner: int, most: int) -> int:
    """Walk a neighbour to the plane across the fibre's `end`: its point there, or -1 if it does not arrive."""
    for count in range(most):
        point = start + way * count
        if point < 0 or point >= len(runs) or runs[point] != runs[start]:
            break
        if _ahead(points, point, end, inner, end) >= -0.5:
            return point
    return -1


@bare_kernel
def _candidates(points: FloatArray, runs: IntArray, index: Any, middle: int, seen: IntArray, found: IntArray) -> int:
    """One point of each run that passes near the point `middle`."""
    origin, shape, members, starts = index
    i = int((points[middle, 0] - origin[0]) / SEARCH_MM)
    j = int((points[middle, 1] - origin[1]) / SEARCH_MM)
    k = int((points[middle, 2] - origin[2]) / SEARCH_MM)
    count = 0
    for column in range(9):
        cell = ((i + column // 3 - 1) * shape[1] + j + column % 3 - 1) * shape[2] + k
        for slot in range(starts[cell - 1], starts[cell + 2]):
            point = members[slot]
            if seen[runs[point]] != middle and count < len(found) and _apart(points, point, middle) <= SEARCH_MM**2:
                seen[runs[point]], found[count] = middle, point
                count += 1
    return count


@bare_kernel
def _share_in_tube(points: FloatArray, low: int, high: int, first: int, last: int, across: int) -> Any:
    """Of a neighbour's points from `low` to `high`; `across` is the fibre's end that lies beside `low`."""
    inside = 0
    for point in range(low, high + 1):
        across = _nearest(points, point, across, first, last)
        tail, tip = max(across - 1, first), min(across + 1, last)
        along = _ahead(points, point, across, tail, tip) ** 2 / _apart(points, tail, tip)
        inside += _apart(points, point, across) - along <= TUBE_RADIUS_MM**2
    return inside / (high - low + 1)


@bare_kernel
def _add_values(points: FloatArray, first: int, before: int, after: int, values: FloatArray, sums: FloatArray) -> None:
    """To each point of the fibre, add the neighbour's values where it crosses that point's normal plane."""
    across, way, last = before, 1 if after > before else -1, first + len(sums) - 1
    for point in range(first, last + 1):
        tail, tip = max(point - 1, first), min(point + 1, last)
        while across != after and _ahead(points, across, point, tail, tip) < (tail - tip) / 2:
            across += way
        for channel in range(values.shape[1]):
            sums[point - first, channel] += values[across, channel]


@bare_kernel
def _match(
    points: FloatArray,
    runs: IntArray,
    index: Any,
    spans: IntArray,
    values: FloatArray,
    scratch: Any,
    offsets: IntArray,
    counts: Array,
    sums: FloatArray,
) -> None:
    seen, found = scratch
    for fibre in range(len(spans)):
        first, last = spans[fibre, 0], spans[fibre, 1]
        middle, most = (first + last) // 2, (last - first) // 2 + 2 * LENGTH_SLACK
        candidates = _candidates(points, runs, index, middle, seen, found)
        for turn in range(candidates):
            start = found[turn * STRIDE % candidates]
            other = start + 1 if start + 1 < len(runs) and runs[start + 1] == runs[start] else start - 1
            way = (other - start) * (1 if _ahead(points, other, start, middle - 1, middle + 1) > 0 else -1)
            before = _end_plane(points, runs, start, -way, first, first + 1, most)
            after = _end_plane(points, runs, start, way, last, last - 1, most)
            low, high = min(before, after), max(before, after)
            if low < 0 or abs(high - low - (last - first)) > 2 * LENGTH_SLACK:
                continue
            if _share_in_tube(points, low, high, first, last, first if way > 0 else last) < IN_TUBE:
                continue
            _add_values(points, first, before, after, values, sums[offsets[fibre] : offsets[fibre] + last - first + 1])
            counts[fibre] += 1
            if counts[fibre] == MOST_NEIGHBOURS:
                break
