"""`follow_fibres` for many seeds at once: every growing tip takes one step in turn, with no branch.

One streamline's steps wait for each other, so alone it leaves most of the processor idle.
"""

from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, FloatArray, IntArray
from tractlapse.core.compiled import bare_kernel, inline_kernel
from tractlapse.tracking.corners import nearest_fibres

MIN_ANGLE, MAX_ANGLE = np.radians(15), np.radians(90)
MIN_WEIGHT = 0.5
WAVE = 128  # seeds
TIPS = 2 * WAVE + 24  # no power of two, or the rows would share their cache lines
AHEAD, BEHIND = 0, 1

# For each seed: x, y, z and a uniform number for its angle limit; its line's points; and their counts ahead (with the
# seed) and behind. Then a column for each tip: position and heading; 2 × seed + side, and its cell; scratch.
Wave = tuple[FloatArray, FloatArray, IntArray, FloatArray, IntArray, FloatArray]


@inline_kernel
def new_wave(most_points: int) -> Wave:
    lines, counts = np.empty((WAVE, most_points, 3), np.float32), np.empty((WAVE, 2), np.int64)
    owners, sums = np.empty((2, TIPS), np.uint32), np.empty((4, TIPS), np.float32)
    return np.empty((WAVE, 4)), lines, counts, np.empty((6, TIPS)), owners, sums


@inline_kernel
def span(wave: Wave, seed: int) -> tuple[int, int]:
    """The seed's streamline is `lines[seed, first:last]`."""
    middle = wave[1].shape[1] // 2
    return middle - wave[2][seed, BEHIND], middle + wave[2][seed, AHEAD]


@bare_kernel
def trace_wave(field: Any, frame: Any, wave: Wave, count: int) -> None:
    """Follow the wave's first `count` seeds both ways."""
    (rows, cells), (seeds, _, counts, tips, owners, _), step = field, wave, frame[2]
    for seed in range(count):
        cell, place = _cell(rows, frame, seeds[seed, 0], seeds[seed, 1], seeds[seed, 2])
        corner = 4 * (place[0] >= 0.5) + 2 * (place[1] >= 0.5) + (place[2] >= 0.5)
        for axis in range(3):
            tips[axis, seed], tips[3 + axis, seed] = seeds[seed, axis], cells[cell, 0, axis, corner]
        seeds[seed, 3] = np.cos(np.float32(MIN_ANGLE + (MAX_ANGLE - MIN_ANGLE) * seeds[seed, 3]))
        owners[0, seed], counts[seed, AHEAD], counts[seed, BEHIND] = 2 * seed + AHEAD, 0, 0
    started = _advance(field, frame, wave, count, int(np.int64(0)))  # a literal would be compiled apart
    for tip in range(started):
        owners[0, started + tip] = owners[0, tip] + BEHIND
        for axis in range(3):
            tips[axis, started + tip] = seeds[owners[0, tip] >> 1, axis] - step * tips[3 + axis, tip]
            tips[3 + axis, started + tip] = -tips[3 + axis, tip]
    growing = 2 * started
    for steps in range(1, (wave[1].shape[1] + 1) // 2):
        if not growing:
            break
        growing = _advance(field, frame, wave, growing, steps)


@inline_kernel
def _cell(rows: Array, frame: Any, x: float, y: float, z: float) -> tuple[Any, Any]:
    """The row of a point's cell, which off the grid is the empty one, and its place in that cell."""
    to_voxel, (last_i, last_j, last_k) = frame[0], frame[1]
    i = to_voxel[0, 0] * x + to_voxel[0, 1] * y + to_voxel[0, 2] * z + to_voxel[0, 3]
    j = to_voxel[1, 0] * x + to_voxel[1, 1] * y + to_voxel[1, 2] * z + to_voxel[1, 3]
    k = to_voxel[2, 0] * x + to_voxel[2, 1] * y + to_voxel[2, 2] * z + to_voxel[2, 3]
    if not (0 <= i < last_i and 0 <= j < last_j and 0 <= k < last_k):
        return np.int32(0), (np.float32(0), np.float32(0), np.float32(0))
    low_i, low_j, low_k = np.uint32(i), np.uint32(j), np.uint32(k)
    return rows[low_i, low_j, low_k], (np.float32(i - low_i), np.float32(j - low_j), np.float32(k - low_k))


@bare_kernel
def _advance(field: Any, frame: Any, wave: Wave, growing: int, steps: int) -> int:
    """Record and move the tips, which are `steps` from their seeds. Those that go on are packed to the front.

    Three short loops, since the processor overlaps more of their rounds, and no store's address waits for a step.
    """
    (rows, cells), (seeds, lines, counts, tips, owners, sums), step = field, wave, frame[2]
    for tip in range(growing):
        owners[1, tip], place = _cell(rows, frame, tips[0, tip], tips[1, tip], tips[2, tip])
        sums[0, tip], sums[1, tip], sums[2, tip] = place
    for tip in range(growing):
        heading = (np.float32(tips[3, tip]), np.float32(tips[4, tip]), np.float32(tips[5, tip]))
        place, least = (sums[0, tip], sums[1, tip], sums[2, tip]), np.float32(seeds[np.uint32(owners[0, tip] >> 1), 3])
        sums[0, tip], sums[1, tip], sums[2, tip], sums[3, tip] = nearest_fibres(
            cells, owners[1, tip], heading, place, least
        )
    middle, kept = lines.shape[1] // 2, np.uint64(0)
    for tip in range(growing):
        owner, at_x, at_y, at_z = owners[0, tip], tips[0, tip], tips[1, tip], tips[2, tip]
        seed, side, going = np.uint32(owner >> 1), np.uint32(owner & 1), np.uint64(sums[3, tip] >= MIN_WEIGHT)
        scale = np.float32(1) / np.sqrt(sums[0, tip] ** 2 + sums[1, tip] ** 2 + sums[2, tip] ** 2)
        x, y, z = sums[0, tip] * scale, sums[1, tip] * scale, sums[2, tip] * scale
        slot = np.uint64(middle + steps - 2 * steps * np.int64(side))
        lines[seed, slot, 0], lines[seed, slot, 1], lines[seed, slot, 2] = at_x, at_y, at_z
        counts[seed, side] += np.int64(going)
        tips[0, kept], tips[1, kept], tips[2, kept] = at_x + step * x, at_y + step * y, at_z + step * z
        tips[3, kept], tips[4, kept], tips[5, kept], owners[0, kept] = x, y, z, owner
        kept += going
    return int(np.int64(kept))
