"""Pools: tubes that follow the fibres, of several lengths and widths, within which the change is averaged."""

from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.change.fibres import FibreSet
from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.compiled import kernel

SHARPEST_TURN = 0.6  # cosine, over one voxel
LEAST_SHARE = 0.15
COSINES = 2048  # steps in the table of shares by angle


@dataclass(frozen=True)
class Tube:
    """In voxels, which are 3 mm in an adult."""

    reach: int  # along the fibre, each way
    sigma: float  # across it
    spacing: int  # between the centres
    handicap: float = 1.0  # divides Z: small pools are many, and would else set the threshold for all
    selective: bool = True  # takes only the fibres that run its way
    focus: int = 1  # if so, one at the angle θ has the share min(1, 1.5 cos²θ ^ focus)


COMPACT, THIN, PATHWAY, LONG, LOBE = TUBES = (
    Tube(1, 1.0, 1, 1.25),
    Tube(6, 0.9, 2, 1.15),
    Tube(5, 1.8, 2),
    Tube(12, 1.8, 3),
    Tube(0, 4.0, 4, selective=False),
)


@dataclass(frozen=True)
class Pools:
    tube: Tube
    centres: IntArray  # fibres
    shares: "scipy.sparse.csr_array"  # (pools, fibres), 1 on the tube's axis
    squares: "scipy.sparse.csr_array"


def pools_of(fibres: FibreSet, tube: Tube) -> Pools:
    voxels = fibres.lattice.voxels[fibres.homes]
    # A body-centred lattice covers more evenly than a cubic one.
    on_corner, in_middle = ((voxels % tube.spacing == at).all(1) for at in (0, tube.spacing // 2))
    centres = np.flatnonzero((on_corner | in_middle) & (fibres.first | tube.selective))
    radius = int(np.ceil(tube.sigma * np.sqrt(-2 * np.log(LEAST_SHARE))))
    ball = np.argwhere(np.ones((2 * radius + 1,) * 3)) - radius
    falloff = np.exp(-(ball**2).sum(1) / (2 * tube.sigma**2)).astype(np.float32)
    ball, falloff = ball[falloff > LEAST_SHARE], falloff[falloff > LEAST_SHARE]
    margin = radius + 1
    table = np.zeros(np.array(fibres.lattice.grid.shape) + 2 * margin, np.int32)
    counts = np.bincount(fibres.homes)[fibres.homes]
    table[tuple((voxels[fibres.first] + margin).T)] = (4 * np.arange(len(fibres)) + counts)[fibres.first]
    most = 1 + len(centres) * min(3 * len(ball) * (2 * tube.reach + 1), len(fibres))
    members, shares = np.empty(most, np.int32), np.empty(most, np.float32)  # only the pages that get used are real
    ends = np.zeros(len(centres) + 1, np.int32)
    field = (table, np.ascontiguousarray(voxels + margin), fibres.directions)
    offsets = ball @ (np.array(table.strides) // table.itemsize)
    cosines = np.arange(COSINES + 8, dtype=np.float32) / COSINES  # rounding may take one a little beyond 1
    by_cosine = np.minimum(1, 1.5 * cosines ** (2 * tube.focus * tube.selective))
    _fill(field, centres, tube.reach, by_cosine, offsets, falloff, members, shares, ends)
    members, shares = members[: ends[-1]].copy(), shares[: ends[-1]].copy()
    size = (len(centres), len(fibres))
    return Pools(tube, centres, *(scipy.sparse.csr_array((one, members, ends), size) for one in (shares, shares**2)))


@kernel
def _fill(
    field: tuple[IntArray, IntArray, FloatArray],
    centres: IntArray,
    reach: int,
    by_cosine: FloatArray,
    offsets: IntArray,
    falloff: FloatArray,
    members: IntArray,
    shares: FloatArray,
    ends: IntArray,
) -> None:
    table, voxels, directions = field
    flat, best, used = table.ravel(), np.zeros(len(voxels), np.float32), 0
    nearby, weights = np.empty(3 * len(offsets) + 3, np.uint32), np.empty(3 * len(offsets) + 3, np.float32)
    for pool, centre in enumerate(centres):
        for way in (-1, 1):
            i, j, k = float(voxels[centre, 0]), float(voxels[centre, 1]), float(voxels[centre, 2])
            x, y, z = way * directions[centre, 0], way * directions[centre, 1], way * directions[centre, 2]
            for step in range(reach + 1):
                place = (int(i + 0.5) * table.shape[1] + int(j + 0.5)) * table.shape[2] + int(k + 0.5)
                nearest, turn = -1, 0.0
                for own in range(flat[place] >> 2, (flat[place] >> 2) + (flat[place] & 3)):
                    cosine = directions[own, 0] * x + directions[own, 1] * y + directions[own, 2] * z
                    if abs(cosine) > max(abs(turn), SHARPEST_TURN):
                        nearest, turn = own, cosine
                if nearest < 0:
                    break
                sign = 1 if turn > 0 else -1
                x, y, z = sign * directions[nearest, 0], sign * directions[nearest, 1], sign * directions[nearest, 2]
                # Whether a fibre is there, and whether it gains, are coin tosses, so neither loop has a branch.
                count = np.uint64(0)
                for near in range(len(offsets) if step > 0 or way > 0 else 0):
                    entry = flat[np.uint64(place + offsets[near])]
                    for rank in range(3):
                        nearby[count + np.uint64(rank)] = (entry >> 2) + rank
                        weights[count + np.uint64(rank)] = falloff[near]
                    count += np.uint64(entry & 3)
                for slot in range(count):
                    fibre = nearby[slot]
                    cosine = directions[fibre, 0] * x + directions[fibre, 1] * y + directions[fibre, 2] * z
                    share = weights[slot] * by_cosine[np.uint32(abs(cosine) * COSINES + 0.5)]
                    counts, known = share > LEAST_SHARE, best[fibre]
                    members[np.uint64(used)] = fibre
                    used += int(counts & (known == 0))
                    best[fibre] = max(known, share * np.float32(counts))
                i, j, k = i + x, j + y, k + z
        for slot in range(ends[pool], used):
            shares[slot], best[members[slot]] = best[members[slot]], 0
        ends[pool + 1] = used
