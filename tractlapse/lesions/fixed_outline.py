"""Released functions that take a lesion's first outline as exact at every visit. Only their old paths lead here.

The analysis does not use them: under that assumption a lesion that grows reads as one that repairs.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions.cutting import Cut, Fate
from tractlapse.lesions.neighbours import LEAST_NEIGHBOURS, reference_values
from tractlapse.lesions.outlines import Outlines
from tractlapse.lesions.pairs import MOST_LESION_SHARE, Barriers
from tractlapse.lesions.profiles import CORE, LEAST_CONTRAST, POINTS, SHARE, Binning, spans
from tractlapse.lesions.tracking import Result, fibre_field, track_beside
from tractlapse.lesions.visit import View, filled_share


@dataclass(frozen=True)
class Pairs:
    """Every crossing of a lesion, and the profiles of those that found their neighbours."""

    lesions: IntArray
    fates: IntArray
    fibres: Streamlines  # the cut fibres whose fate is USED, to which the profiles belong
    lesional: FloatArray  # (fibres, 13, visits, channels of `View.measures` and the outline's share)
    reference: FloatArray
    arc: FloatArray  # (fibres, 13) in mm

    @classmethod
    def joined(cls, parts: Sequence["Pairs"]) -> "Pairs":
        names = [field.name for field in dataclasses.fields(cls) if field.name != "fibres"]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(fibres=Streamlines.joined([part.fibres for part in parts]), **arrays)


def pair_up(cut: Cut, views: Sequence[View], outlines: Outlines, barriers: Barriers, threads: int = 1) -> Pairs:
    points, index = cut.pieces.points, outlines.index(cut.pieces.points)
    measures = np.stack([view.measures.sample(view.placement.to_scan(points)) for view in views], 1)
    values = measures.reshape(len(points), len(views) * measures.shape[2])
    csf, grey, fates = barriers.csf[index], barriers.grey[index], cut.fates.copy()
    for fate, barrier in ((Fate.CSF, csf), (Fate.GREY_MATTER, grey)):
        going = np.flatnonzero(fates == Fate.USED)
        first, last = spans(cut.marks[going]).T
        passed = np.r_[0, np.cumsum(barrier)]
        fates[going[passed[last + 1] > passed[first]]] = fate
    going, usable = np.flatnonzero(fates == Fate.USED), np.repeat(cut.clean, cut.pieces.counts) & ~csf & ~grey
    usable &= (measures[..., SHARE] <= MOST_LESION_SHARE).all(1)
    ends = spans(cut.marks[going])
    counts, neighbours = reference_values(cut.pieces, usable, ends, values, threads)
    enough = counts >= LEAST_NEIGHBOURS
    fates[going[~enough]] = Fate.FEW_NEIGHBOURS
    bins = Binning(cut.marks[going[enough]])
    zones, shape = bins.zones(outlines.core.ravel()[index[bins.points]]), (-1, POINTS, *measures.shape[1:])
    own, neighbours = values[bins.points], neighbours[np.repeat(enough, ends[:, 1] - ends[:, 0] + 1)]
    lesional, reference = (bins.profiles(zones, part).reshape(shape) for part in (own, neighbours))
    arc = bins.profiles(zones, bins.points[:, None].astype(float))[..., 0]
    # A streamline has no direction of its own, so each is read along the world axis that it follows most.
    chords = points[bins.spans[:, 1]] - points[bins.spans[:, 0]]
    backwards = chords[np.arange(len(chords)), np.abs(chords).argmax(1)] < 0
    for profile in (lesional, reference, arc):
        profile[backwards] = profile[backwards, ::-1]
    fibres = Streamlines(points[bins.points], np.r_[bins.starts, len(bins.points)])
    return Pairs(cut.lesions, fates, fibres, lesional, reference, arc)


def outline_shares(outlines: Outlines, views: Mapping[str, View]) -> list[Volume]:
    """How much of each voxel of each visit's scan the lesions' first outlines fill, whatever later masks say."""
    firsts = np.array([-1] * (outlines.numbers.max() + 1))
    for lesion in outlines.lesions:
        firsts[lesion.number] = list(views).index(lesion.first)
    first_visit = firsts[scipy.ndimage.maximum_filter(outlines.numbers, 3)].ravel()

    def inside(points: FloatArray) -> BoolArray:
        # The masks themselves are exact at the edge, which the 1 mm grid is not.
        visit, hit = first_visit[outlines.index(points)], np.zeros(len(points), bool)
        for index, view in enumerate(views.values()):
            if view.masks.lesion and (own := visit == index).any():
                hit[own] = view.at(view.masks.lesion, points[own])
        return hit

    def share(view: View) -> Volume:
        grid, points = view.brain.grid, view.placement.to_scan(outlines.grid.points(outlines.numbers > 0))
        return Volume(filled_share(lambda at: inside(view.placement.from_scan(at)), points, grid, 1), grid.affine)

    return [share(view) for view in views.values()]


def unblurred(delta: FloatArray, contrast: FloatArray) -> FloatArray:
    """A mean `delta` (13, AD and RD) with its core and rim corrected for partial volume.

    `contrast` (13,) is the share of lesion in what the scan measures along the lesional fibres, less that along their
    neighbours. Δ is too small by this factor, which differs with each visit's voxels.
    """
    inside = np.abs(np.arange(POINTS) - CORE) <= 1
    return np.asarray(delta / np.where(inside, np.maximum(contrast, LEAST_CONTRAST), 1)[:, None])


def track_around(
    views: Sequence[View], outlines: Outlines, reduce: Callable[[Streamlines], Result], random_seed: int, threads: int
) -> list[Result]:
    return track_beside(fibre_field(views, outlines), outlines, reduce, random_seed, threads)
