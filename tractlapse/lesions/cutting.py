"""Finding where streamlines cross lesions, and keeping only the stretches near them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tractlapse.core.arrays import BoolArray, IntArray
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions.outlines import REACH_MM, Outlines

BEYOND = 5  # points, 1 mm apart, on each side of the lesion
MOST_GAP_MM = 5  # a fibre that leaves its lesion for longer meets it a second time
FREE_MM = 8  # along a fibre from its lesion: a second lesion within this would reach the cut part


class Fate(IntEnum):
    """What became of a lesional fibre: the first of these reasons that applies."""

    USED = 0
    SECOND_LESION = 1
    NO_CORE = 2
    TOO_SHORT = 3
    CSF = 4
    GREY_MATTER = 5
    FEW_NEIGHBOURS = 6
    PARTIAL_VOLUME = 7


@dataclass(frozen=True)
class Cut:
    """Stretches of one tract's streamlines near lesions, and each crossing of a lesion by a streamline."""

    pieces: Streamlines
    clean: BoolArray  # for each piece: it may serve as a neighbour
    lesions: IntArray  # for each crossing
    fates: IntArray
    marks: IntArray  # (crossings, 4) indices of `pieces.points`: first in the lesion and the core, then last in each

    @classmethod
    def joined(cls, parts: Sequence["Cut"]) -> "Cut":
        starts = np.cumsum([0, *(len(part.pieces.points) for part in parts)])
        return cls(
            Streamlines.joined([part.pieces for part in parts]),
            np.concatenate([part.clean for part in parts]),
            np.concatenate([part.lesions for part in parts]),
            np.concatenate([part.fates for part in parts]),
            np.concatenate([part.marks + start for part, start in zip(parts, starts, strict=False)]),
        )


def evenly_stepped(lines: Streamlines) -> Streamlines:
    """The same curves with a point every millimetre."""
    if not len(lines):
        return lines
    points = lines.points.astype(np.float64)
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    starts, ends = arc[lines.offsets[:-1]], arc[lines.offsets[1:] - 1]
    counts = np.floor(ends - starts + 1e-6).astype(np.int64) + 1
    wanted = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return Streamlines.from_counts(np.stack([np.interp(wanted, arc, axis) for axis in points.T], 1), counts)


def cut(lines: Streamlines, outlines: Outlines, *, strict: bool = True) -> Cut:
    """`lines` has 1 mm steps. A second lesion counts anywhere on them if `strict`, and else only near the cut part."""
    index, owners = outlines.index(lines.points), lines.owners
    territory, numbers = outlines.territories.ravel()[index], outlines.numbers.ravel()[index]
    hits, inside = np.flatnonzero(territory), np.flatnonzero(numbers)
    met = np.bincount(np.unique(owners[hits] << 32 | territory[hits]) >> 32, minlength=len(lines))
    keys = owners[inside] << 32 | numbers[inside]
    begins = (np.diff(keys, prepend=-1) != 0) | (np.diff(inside, prepend=0) > MOST_GAP_MM + 1)
    keys, crossing, core = keys[begins], np.cumsum(begins) - 1, outlines.core.ravel()[index[inside]]
    line = keys >> 32
    (first, last), (enters, leaves) = _ends(crossing, inside, len(keys)), _ends(crossing[core], inside[core], len(keys))
    if strict:
        second = (met[line] > 1) | (np.bincount(line)[line] > 1)
    else:
        beside = np.c_[first[:, None] - np.arange(1, FREE_MM + 1), last[:, None] + np.arange(1, FREE_MM + 1)]
        on_line = (beside >= lines.offsets[line, None]) & (beside < lines.offsets[line + 1, None])
        there = territory.take(beside, mode="clip")
        other = (numbers.take(beside, mode="clip") > 0) | ((there > 0) & (there != territory[first, None]))
        second = (other & on_line).any(1)
    reasons = {
        Fate.SECOND_LESION: second | (last - first + 1 - np.bincount(crossing, minlength=len(keys)) > MOST_GAP_MM),
        Fate.NO_CORE: leaves < 0,
        Fate.TOO_SHORT: (first - BEYOND < lines.offsets[line]) | (last + BEYOND >= lines.offsets[line + 1]),
    }
    fates = np.select(list(reasons.values()), [int(fate) for fate in reasons], int(Fate.USED))
    clean = (met == 0) | (not strict)
    wanted = clean.copy()
    wanted[line[fates == Fate.USED]] = True
    kept = np.flatnonzero((outlines.distance.ravel()[index] <= REACH_MM) & wanted[owners])
    starts = np.flatnonzero((np.diff(kept, prepend=-2) > 1) | (np.diff(owners[kept], prepend=-1) > 0))
    pieces = Streamlines(lines.points[kept], np.r_[starts, len(kept)])
    marks = np.searchsorted(kept, np.c_[first, enters, leaves, last])
    return Cut(pieces, clean[owners[kept[starts]]], keys & 0xFFFFFFFF, fates, np.asarray(marks))


def _ends(groups: IntArray, indices: IntArray, count: int) -> tuple[IntArray, IntArray]:
    """The least and the greatest index in each group; the greatest is -1 in an empty one."""
    least, greatest = np.full(count, np.iinfo(np.int32).max), np.full(count, -1)
    np.minimum.at(least, groups, indices)
    np.maximum.at(greatest, groups, indices)
    return least, greatest
