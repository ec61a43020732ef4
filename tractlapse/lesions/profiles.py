"""The 13-point profile of a fibre, its two corrections, and folding it to seven points."""

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.lesions.cutting import BEYOND
from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)

POSITIONS = ("core", "rim", *(f"{distance}mm" for distance in range(1, BEYOND + 1)))
POINTS, CORE = 2 * len(POSITIONS) - 1, len(POSITIONS) - 1
OUTER = np.abs(np.arange(POINTS) - CORE) > 2  # from 2 mm: the voxel at 1 mm often holds some lesion
INNER = np.abs(np.arange(POINTS) - CORE) <= 1
LEAST_CONTRAST = 0.3  # dividing by less would mostly magnify noise
LEAST_RIM_CONTRAST = 0.12  # the rim of a generous outline holds little lesion
# After AD and RD: how much of a voxel any mask fills, its fitted share of the core's damage, that share's
# deviation, and its planarity.
AD, RD, SHARE, OUTLINE, DOUBT, PLANAR = range(6)
TRADE = np.array([1, -0.5])  # a change of AD and RD that keeps MD


def spans(marks: IntArray) -> IntArray:
    """The first and last point of each cut fibre."""
    return np.asarray(np.c_[marks[:, 0] - BEYOND, marks[:, 3] + BEYOND])


class Binning:
    """Averages the points of cut fibres into 13: five outside, the rim and the core, and likewise going out."""

    def __init__(self, marks: IntArray) -> None:
        self.spans = spans(marks)
        counts = self.spans[:, 1] - self.spans[:, 0] + 1
        self.starts = np.cumsum(counts) - counts
        self.fibres = np.repeat(np.arange(len(marks)), counts)
        self.points = np.arange(counts.sum()) + (self.spans[:, 0] - self.starts)[self.fibres]
        self._marks = marks

    def zones(self, core: BoolArray) -> IntArray:
        """Which of the 13 each point joins; -1 for a point between two stretches of core."""
        first, enters, leaves, last = self._marks[self.fibres].T
        point = self.points
        cases = [point < first, point < enters, point > last, point > leaves, core]
        return np.select(cases, [point - first + BEYOND, CORE - 1, point - last + CORE + 1, CORE + 1, CORE], -1)

    def profiles(self, zones: IntArray, values: FloatArray) -> FloatArray:
        """(fibres, 13, channels) from `values` (points, channels)."""
        return zone_means(len(self.spans), self.fibres, zones, values)


def zone_means(count: int, fibres: IntArray, zones: IntArray, values: FloatArray) -> FloatArray:
    """(`count` fibres, 13, channels) from each point's fibre, zone and `values`."""
    size, kept = count * POINTS, zones >= 0
    slots = (fibres * POINTS + zones)[kept]
    counts = np.bincount(slots, minlength=size)
    sums = np.stack([np.bincount(slots, channel[kept], size) for channel in values.T], -1)
    means = (sums / np.maximum(counts, 1)[:, None]).reshape(count, POINTS, values.shape[1])
    # A slanting rim is thinner than a step, and can be stepped over.
    for rim, outside in ((CORE - 1, CORE - 2), (CORE + 1, CORE + 2)):
        missed = counts[rim::POINTS] == 0
        means[missed, rim] = (means[missed, CORE] + means[missed, outside]) / 2
    return means


def without_crossings(delta: FloatArray, arc: FloatArray) -> FloatArray:
    """`delta` (fibres, 13, ..., AD and RD) less the part that comes from fibre coherence; `arc` is (fibres, 13).

    Crossing fibres trade AD for RD and leave MD alone. So outside the lesion c = ΔAD − ΔMD is coherence. A line
    through c at the outer points carries it across the lesion, where ΔAD loses c and ΔRD gains c/2.
    """
    coherence = 2 / 3 * (delta[..., AD] - delta[..., RD])[:, OUTER]
    place = (arc - arc[:, OUTER].mean(1, keepdims=True)).reshape(arc.shape + (1,) * (delta.ndim - 3))
    slope = (place[:, OUTER] * coherence).sum(1, keepdims=True) / (place[:, OUTER] ** 2).sum(1, keepdims=True)
    line = coherence.mean(1, keepdims=True) + slope * place
    return np.asarray(delta - line[..., None] * TRADE)


def unblurring(contrast: FloatArray, rim: float) -> FloatArray:
    """The factors (13,) that correct the core and the rim for partial volume.

    `contrast` (13,) is the share of the core's damage in what the scan measures along the lesional fibres, less that
    along their neighbours. The rim itself has the share `rim`.
    """
    gain = np.where(INNER, rim / np.maximum(contrast, LEAST_RIM_CONTRAST), 1)
    gain[CORE] = 1 / max(contrast[CORE], LEAST_CONTRAST)
    return gain


def folded(profile: FloatArray) -> FloatArray:
    """(13, ...) to (7, ...), from the core outwards."""
    return np.asarray((profile[CORE:] + profile[CORE::-1]) / 2)
