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

# Where each row of the tips' arrays begins. With these fixed, the compiler can step several tips at once.
X, Y, Z, LEAST, PLACE_I, PLACE_J, PLACE_K, WEIGHT = (row * TIPS for row in range(8))
NEXT_X, NEXT_Y, NEXT_Z = (row * TIPS for row in range(3, 6))
OWNER, VOXEL = 0, TIPS

# For each seed: x, y, z and a uniform number for its angle limit; its line's points; and their counts ahead (with the
# seed) and behind. Then flat rows with a column for each tip: its position and its next; 2 × seed + side, and its
# voxel; its heading, its least cosine, its place in its cell, and the weight of the fibres there.
Wave = tuple[FloatArray, FloatArray, IntArray, FloatArray, IntArray, FloatArray]


@inline_kernel
def new_wave(most_points: int) -> Wave:
    lines, counts = np.empty((WAVE, most_points, 3), np.float32), np.empty((WAVE, 2), np.int64)
    owners, ways = np.empty(2 * TIPS, np.int32), np.empty(8 * TIPS, np.float32)
    return np.empty((WAVE, 4)), lines, counts, np.empty(6 * TIPS), owners, ways


@inline_kernel
def span(wave: Wave, seed: int) -> tuple[int, int]:
    """The seed's streamline is `lines[seed, first:last]`."""
    middle = wave[1].shape[1] // 2
    return middle - wave[2][seed, BEHIND], middle + wave[2][seed, AHEAD]


@inline_kernel
def least_cosine(chance: Any) -> Any:
    """The cosine of the angle limit that a uniform number stands for, by a series, which is quicker than `cos`."""
    rest = np.pi / 2 - (MIN_ANGLE + (MAX_ANGLE - MIN_ANGLE) * chance)
    s = rest * rest
    return np.float32(rest * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72 * (1 - s / 110 * (1 - s / 156)))))))


@inline_kernel
def normalised(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """In 32 bits the root would be an estimate that differs between vector widths, and so with a tip's column."""
    scale = 1 / np.sqrt(np.float64(x) ** 2 + np.float64(y) ** 2 + np.float64(z) ** 2)
    return np.float32(x * scale), np.float32(y * scale), np.float32(z * scale)


@bare_kernel
def trace_wave(field: Any, frame: Any, wave: Wave, count: int) -> None:
    """Follow the wave's first `count` seeds both ways."""
    (rows, cells), (seeds, _, counts, tips, owners, ways), step = field, wave, frame[2]
    for seed in range(count):
        tips[X + seed], tips[Y + seed], tips[Z + seed] = seeds[seed, 0], seeds[seed, 1], seeds[seed, 2]
        ways[LEAST + seed], owners[OWNER + seed] = seeds[seed, 3], 2 * seed + AHEAD
        counts[seed, AHEAD], counts[seed, BEHIND] = 0, 0
    for seed in range(count):
        ways[LEAST + seed] = least_cosine(ways[LEAST + seed])
    _locate(rows, frame, wave, count)
    for seed in range(count):
        cell = np.uint32(owners[VOXEL + seed])
        upper_i, upper_j, upper_k = (
            ways[PLACE_I + seed] >= 0.5,
            ways[PLACE_J + seed] >= 0.5,
            ways[PLACE_K + seed] >= 0.5,
        )
        corner = np.uint32(4 * upper_i + 2 * upper_j + upper_k)
        for axis in range(3):
            ways[axis * TIPS + seed] = cells[cell, 0, axis, corner]
    started = _advance(cells, step, wave, count, int(np.int64(0)))  # a literal would be compiled apart
    for tip in range(started):
        twin, home = np.uint64(started + tip), np.uint32(owners[OWNER + tip] >> 1)
        owners[twin], ways[np.uint64(LEAST) + twin] = owners[OWNER + tip] + BEHIND, ways[LEAST + tip]
        for axis in range(3):
            tips[np.uint64(axis * TIPS) + twin] = seeds[home, axis] - step * ways[axis * TIPS + tip]
            ways[np.uint64(axis * TIPS) + twin] = -ways[axis * TIPS + tip]
    growing = 2 * started
    for steps in range(1, (wave[1].shape[1] + 1) // 2):
        if not growing:
            break
        _locate(rows, frame, wave, growing)
        growing = _advance(cells, step, wave, growing, steps)


@bare_kernel
def _locate(rows: Array, frame: Any, wave: Wave, growing: int) -> None:
    """The row of each tip's cell, which off the grid is the empty one, and its place in that cell."""
    (_, _, _, tips, owners, ways), to_voxel, (last_i, last_j, last_k) = wave, frame[0], frame[1]
    ix, iy, iz, i0 = to_voxel[0, 0], to_voxel[0, 1], to_voxel[0, 2], to_voxel[0, 3]
    jx, jy, jz, j0 = to_voxel[1, 0], to_voxel[1, 1], to_voxel[1, 2], to_voxel[1, 3]
    kx, ky, kz, k0 = to_voxel[2, 0], to_voxel[2, 1], to_voxel[2, 2], to_voxel[2, 3]
    size_j, size_k = np.int32(rows.shape[1]), np.int32(rows.shape[2])
    for tip in range(growing):
        x, y, z = tips[X + tip], tips[Y + tip], tips[Z + tip]
        i, j, k = ix * x + iy * y + iz * z + i0, jx * x + jy * y + jz * z + j0, kx * x + ky * y + kz * z + k0
        inside = (i >= 0) & (i < last_i) & (j >= 0) & (j < last_j) & (k >= 0) & (k < last_k)
        i, j, k = (i if inside else 0.0), (j if inside else 0.0), (k if inside else 0.0)
        low_i, low_j, low_k = np.int32(i), np.int32(j), np.int32(k)
        owners[VOXEL + tip] = (low_i * size_j + low_j) * size_k + low_k if inside else -1
        ways[PLACE_I + tip], ways[PLACE_J + tip], ways[PLACE_K + tip] = i - low_i, j - low_j, k - low_k
    for tip in range(growing):
        voxel = owners[VOXEL + tip]
        owners[VOXEL + tip] = rows.flat[np.uint32(max(voxel, 0))] * (voxel >= 0)


@bare_kernel
def _advance(cells: FloatArray, step: float, wave: Wave, growing: int, steps: int) -> int:
    """Record and move the tips, which are `steps` from their seeds. Those that go on are packed to the front.

    Three short loops, since the processor overlaps more of their rounds, and no store's address waits for a step.
    """
    _, lines, counts, tips, owners, ways = wave
    for tip in range(growing):
        heading = (ways[X + tip], ways[Y + tip], ways[Z + tip])
        place = (ways[PLACE_I + tip], ways[PLACE_J + tip], ways[PLACE_K + tip])
        ways[X + tip], ways[Y + tip], ways[Z + tip], ways[WEIGHT + tip] = nearest_fibres(
            cells, np.uint32(owners[VOXEL + tip]), heading, place, ways[LEAST + tip]
        )
    for tip in range(growing):
        x, y, z = normalised(ways[X + tip], ways[Y + tip], ways[Z + tip])
        ways[X + tip], ways[Y + tip], ways[Z + tip] = x, y, z
        tips[NEXT_X + tip] = tips[X + tip] + step * x
        tips[NEXT_Y + tip] = tips[Y + tip] + step * y
        tips[NEXT_Z + tip] = tips[Z + tip] + step * z
    middle, kept = lines.shape[1] // 2, np.uint64(0)
    for tip in range(growing):
        owner = owners[OWNER + tip]
        seed, side, going = np.uint32(owner >> 1), np.uint32(owner & 1), np.uint64(ways[WEIGHT + tip] >= MIN_WEIGHT)
        slot = np.uint64(middle + steps - 2 * steps * np.int64(side))
        lines[seed, slot, 0], lines[seed, slot, 1], lines[seed, slot, 2] = tips[X + tip], tips[Y + tip], tips[Z + tip]
        counts[seed, side] = steps + np.int64(going) - np.int64(side)
        for row in range(3):
            tips[np.uint64(row * TIPS) + kept] = tips[NEXT_X + row * TIPS + tip]
        for row in range(4):
            ways[np.uint64(row * TIPS) + kept] = ways[row * TIPS + tip]
        owners[kept] = owner
        kept += going
    return int(np.int64(kept))
