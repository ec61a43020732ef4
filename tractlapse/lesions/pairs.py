"""Comparing each lesional fibre of one tract with its neighbours, at every visit."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tractlapse.arrays import BoolArray, FloatArray, IntArray
from tractlapse.lesions.cutting import Cut, Fate
from tractlapse.lesions.neighbours import LEAST_NEIGHBOURS, reference_values
from tractlapse.lesions.outlines import REACH_MM, Outlines
from tractlapse.lesions.profiles import POINTS, SHARE, Binning, spans
from tractlapse.lesions.visit import View, lookup
from tractlapse.streamlines import Streamlines

CSF_MARGIN_MM = 1.0
MOST_LESION_SHARE = 0.5  # of what the scan measures at a neighbour's point


@dataclass(frozen=True)
class Barriers:
    """Flat masks, on the outlines' grid, of what excludes a fibre at any visit."""

    csf: BoolArray  # dilated, and with all that lies outside the brain or the scan
    grey: BoolArray

    @classmethod
    def of(cls, views: Sequence[View], outlines: Outlines) -> "Barriers":
        near = outlines.distance <= REACH_MM + CSF_MARGIN_MM
        points, csf, grey = outlines.grid.points(near), np.zeros_like(near), np.zeros_like(near)
        for view in views:
            in_scan = view.placement.to_scan(points)
            csf[near] |= lookup(view.csf, in_scan) | (view.brain.sample(in_scan) < 0.99)  # where zeros would mix in
            grey[near] |= lookup(view.grey, in_scan)
        # Segmentations of a T1w mistake lesions for grey matter.
        return cls(ndimage.binary_dilation(csf).ravel(), (grey & (outlines.territories == 0)).ravel())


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
