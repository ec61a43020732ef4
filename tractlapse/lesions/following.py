"""How a lesion changes on the fibres of its first visit.

Its close neighbours cannot serve here: a lesion that widens reaches them, which would read as repair. Each fibre is
compared with itself instead. Tissue that is well clear of every visit's lesions gives the scanner's drift, and the
fitted edges give what growth alone adds to the fibre's voxels.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.lesions.edges import Edge, fit_edges
from tractlapse.lesions.estimate import Profile
from tractlapse.lesions.outlines import REACH_MM, Outlines
from tractlapse.lesions.pairs import VisitPairs
from tractlapse.lesions.profiles import CORE, DOUBT, INNER, OUTER, OUTLINE, SHARE, unblurring, without_crossings
from tractlapse.lesions.uncertainty import RESCAN, Errors, scatter
from tractlapse.lesions.visit import View
from tractlapse.registration.warp import interpolate

CLEAR_MM = 4.0  # from every visit's outlines: room for growth that nobody outlined, and for a voxel's blur
MOST_DAMAGE = 0.05  # of the core's, by the fitted edges at any visit
LEAST_CLEAR_MM3 = 100
# Of what growth adds to the fibres' voxels, by the fitted edges. A sharp edge adds this much, and to take out more
# than was added would read as repair.
SURE_GROWTH = 2 / 3
EDGE_CHANGE = 0.5  # of the edges' doubt; the rest comes from anatomy, which the visits share


@dataclass(frozen=True)
class Change:
    """Since the lesion's first visit."""

    delta: FloatArray  # (13, AD and RD)
    errors: Errors
    unexplained: FloatArray  # what is left at the outer points, on the core's scale

    @classmethod
    def mean(cls, changes: list["Change"], weights: list[int]) -> "Change":
        delta, rest = (
            np.average([getattr(one, name) for one in changes], 0, weights) for name in ("delta", "unexplained")
        )
        return cls(delta, Errors.of_mean([one.errors for one in changes], weights), rest)


class Follower:
    def __init__(self, views: Mapping[str, View], outlines: Outlines) -> None:
        self.views, self.edges = views, fit_edges(views, outlines)
        self.images = {
            label: Volume(np.concatenate([view.measures.data, self.edges[label].share], -1), view.measures.affine)
            for label, view in views.items()
        }
        around = (outlines.clearance >= CLEAR_MM) & (outlines.distance <= REACH_MM)
        points, owners = outlines.grid.points(around), outlines.nearest[around]
        values, clear = {label: self._sample(label, points) for label in views}, np.ones(len(points), bool)
        for label, view in views.items():
            clear &= view.at(view.white(), points) & (values[label][:, OUTLINE] < MOST_DAMAGE)
        self.owners, self.around = owners[clear], {label: own[clear, :SHARE] for label, own in values.items()}

    def edge(self, number: int, label: str) -> Edge:
        return self.edges[label].lesions[number]

    def follow(
        self, number: int, pairs: VisitPairs, profile: Profile, first: str, label: str
    ) -> tuple[Profile, Change]:
        """From the lesion's `profile` at the visit `first`, that at the visit `label` on the same `pairs`."""
        then, now = (pairs.along(self._sample(visit, pairs.fibres.points)) for visit in (first, label))
        drift, edge = self._drift(number, first, label), self.edge(number, first)
        each = without_crossings((now - then)[..., :SHARE] - drift, pairs.arc)
        before, after = then[..., OUTLINE].mean(0), now[..., OUTLINE].mean(0)
        if not (edge.clear and self.edge(number, label).clear):
            after = before
        gain, grown = unblurring(after, profile.rim)[:, None], (after - before)[:, None]
        damage = profile.delta * INNER[:, None] / np.where(np.arange(len(INNER)) == CORE, 1, profile.rim)[:, None]
        change = (each.mean(0) - SURE_GROWTH * grown * damage) * gain
        doubt = np.hypot(then[..., DOUBT].mean(0), now[..., DOUBT].mean(0))[:, None] * EDGE_CHANGE
        errors = Errors(np.concatenate([scatter(each, pairs.fibres), RESCAN]) * gain, (doubt * damage * gain)[None])
        raw = (now - then)[..., :SHARE].mean(0) - drift
        rest = (raw - grown * profile.delta[CORE] - after[:, None] * change[CORE])[OUTER] * gain[CORE]
        later = replace(profile, lesional=now[..., :SHARE].mean(0), reference=profile.reference + drift)
        return replace(later, delta=profile.delta + change, errors=profile.errors.plus(errors)), Change(
            change, errors, rest
        )

    def _sample(self, label: str, points: FloatArray) -> FloatArray:
        return interpolate(self.images[label], self.views[label].placement.to_scan(points))

    def _drift(self, number: int, first: str, label: str) -> FloatArray:
        """The median change of AD and RD around this lesion, or around all if it has too little clear tissue."""
        change, own = self.around[label] - self.around[first], self.owners == number
        change = change[own] if own.sum() >= LEAST_CLEAR_MM3 else change
        return np.asarray(np.median(change, 0)) if len(change) else np.zeros(2)
