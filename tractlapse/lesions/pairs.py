"""Comparing each lesional fibre of one tract with its neighbours."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions.cutting import Cut, Fate
from tractlapse.lesions.neighbours import LEAST_NEIGHBOURS, reference_values
from tractlapse.lesions.outlines import REACH_MM, Outlines
from tractlapse.lesions.profiles import POINTS, SHARE, Binning, spans, zone_means
from tractlapse.lesions.visit import View, lookup
from tractlapse.moved import moved_names
from tractlapse.registration.warp import interpolate

__getattr__ = moved_names(__name__)

CSF_MARGIN_MM = 1.0
MOST_LESION_SHARE = 0.5  # of what the scan measures at a neighbour's point


@dataclass(frozen=True)
class Barriers:
    """Flat masks, on the outlines' grid, of what excludes a fibre at any visit."""

    csf: BoolArray  # dilated, and with all that lies outside the brain or the scan
    grey: BoolArray
    other: BoolArray | None = None  # lesions that only other visits have

    @classmethod
    def of(cls, views: Sequence[View], outlines: Outlines, ever: Outlines | None = None) -> "Barriers":
        """`outlines` are one visit's, and `ever` those of all."""
        ever, near = ever or outlines, outlines.distance <= REACH_MM + CSF_MARGIN_MM
        points, csf, grey = outlines.grid.points(near), np.zeros_like(near), np.zeros_like(near)
        for view in views:
            in_scan = view.placement.to_scan(points)
            csf[near] |= lookup(view.csf, in_scan) | (view.brain.sample(in_scan) < 0.99)  # where zeros would mix in
            grey[near] |= lookup(view.grey, in_scan)
        territories = lookup(ever.volume(ever.territories), points)
        other = unmask((territories > 0) & ~np.isin(territories, territories[outlines.territories[near] > 0]), near)
        # Segmentations of a T1w mistake lesions for grey matter.
        return cls(
            scipy.ndimage.binary_dilation(csf).ravel(), (grey & (outlines.territories == 0)).ravel(), other.ravel()
        )


@dataclass(frozen=True)
class VisitPairs:
    """Lesional fibres that found their neighbours, and the profiles of both."""

    lesions: IntArray
    fibres: Streamlines
    zones: IntArray  # of each of their points
    lesional: FloatArray  # (fibres, 13, the channels of `profiles`)
    reference: FloatArray
    arc: FloatArray  # (fibres, 13) in mm

    @classmethod
    def joined(cls, parts: Sequence["VisitPairs"]) -> "VisitPairs":
        names = [field.name for field in dataclasses.fields(cls) if field.name != "fibres"]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(fibres=Streamlines.joined([part.fibres for part in parts]), **arrays)

    def keep(self, chosen: BoolArray) -> "VisitPairs":
        fibres, zones = self.fibres.keep(chosen), self.zones[np.repeat(chosen, self.fibres.counts)]
        return VisitPairs(
            self.lesions[chosen], fibres, zones, self.lesional[chosen], self.reference[chosen], self.arc[chosen]
        )

    def along(self, values: FloatArray) -> FloatArray:
        """The profiles of other `values` at the fibres' points."""
        return zone_means(len(self.fibres), self.fibres.owners, self.zones, values)


def pair_visit(
    cut: Cut, view: View, outlines: Outlines, barriers: Barriers, threads: int = 1
) -> tuple[VisitPairs, IntArray]:
    """The pairs, and how many of each lesion's fibres had each fate: (lesions + 1, fates)."""
    points, index = cut.pieces.points, outlines.index(cut.pieces.points)
    values = interpolate(view.measures, view.placement.to_scan(points))
    csf, grey, fates = barriers.csf[index], barriers.grey[index], cut.fates.copy()
    other = np.zeros_like(csf) if barriers.other is None else barriers.other[index]
    for fate, barrier in ((Fate.SECOND_LESION, other), (Fate.CSF, csf), (Fate.GREY_MATTER, grey)):
        going = np.flatnonzero(fates == Fate.USED)
        first, last = spans(cut.marks[going]).T
        passed = np.r_[0, np.cumsum(barrier)]
        fates[going[passed[last + 1] > passed[first]]] = fate
    going, usable = np.flatnonzero(fates == Fate.USED), np.repeat(cut.clean, cut.pieces.counts) & ~csf & ~grey
    usable &= (values[:, SHARE] <= MOST_LESION_SHARE) & (outlines.territories.ravel()[index] == 0)
    ends = spans(cut.marks[going])
    counts, neighbours = reference_values(cut.pieces, usable, ends, values, threads)
    enough = counts >= LEAST_NEIGHBOURS
    fates[going[~enough]] = Fate.FEW_NEIGHBOURS
    bins = Binning(cut.marks[going[enough]])
    zones = bins.zones(outlines.core.ravel()[index[bins.points]])
    # A streamline has no direction of its own, so each is read along the world axis that it follows most.
    chords = points[bins.spans[:, 1]] - points[bins.spans[:, 0]]
    backwards = chords[np.arange(len(chords)), np.abs(chords).argmax(1)] < 0
    zones = np.where(backwards[bins.fibres] & (zones >= 0), POINTS - 1 - zones, zones)
    own, neighbours = values[bins.points], neighbours[np.repeat(enough, ends[:, 1] - ends[:, 0] + 1)]
    lesional, reference, arc = (bins.profiles(zones, part) for part in (own, neighbours, bins.points[:, None] * 1.0))
    fibres = Streamlines(points[bins.points], np.r_[bins.starts, len(bins.points)])
    tally = np.zeros((len(outlines.lesions) + 1, len(Fate)), np.int64)
    np.add.at(tally, (cut.lesions, fates), 1)
    return VisitPairs(cut.lesions[fates == Fate.USED], fibres, zones, lesional, reference, arc[..., 0]), tally
