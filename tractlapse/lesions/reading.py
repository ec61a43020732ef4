"""One visit's lesions, each against its close neighbours."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions._rim import fit_rims
from tractlapse.lesions.crossings import planarity
from tractlapse.lesions.cutting import Cut, Fate, cut, evenly_stepped
from tractlapse.lesions.edges import Edge, fit_edges
from tractlapse.lesions.estimate import Profile, Published, estimate, published
from tractlapse.lesions.following import Change
from tractlapse.lesions.hypointensity import T1Scale
from tractlapse.lesions.outlines import Lesion, Outlines
from tractlapse.lesions.pairs import Barriers, VisitPairs, pair_visit
from tractlapse.lesions.profiles import CORE, OUTLINE
from tractlapse.lesions.tracking import track_beside
from tractlapse.lesions.visit import View
from tractlapse.tracking.fibres import Fibres

# A lesion keeps its fibres of good contrast, or failing that its best third; the others would add only noise.
GOOD_CONTRAST, BEST_SHARE = 0.4, 1 / 3
FEW_FIBRES = 50
SHOWN_FIBRES = 150

Bundles = Callable[[], Iterable[Streamlines]]  # in the shared space, read one at a time


@dataclass(frozen=True)
class Growth:
    """Of the damage's edge since the lesion's first visit, outwards."""

    mm: float
    sd: float


@dataclass(frozen=True)
class Reading:
    """One lesion at one visit."""

    lesion: Lesion
    centre: FloatArray  # in the scan's world
    fates: list[int]  # how many fibres had each Fate
    fibres: Streamlines  # some of those used, in the scan's world
    profile: Profile | None
    shared: bool = True  # the fibres are those of the other visits
    widened: bool = False  # they may meet a second lesion further along
    paper: Published | None = None
    edge: Edge | None = None  # against this visit's own outline
    moved_mm: float = 0.0  # from where it was drawn, onto the damage
    change: Change | None = None
    growth: Growth | None = None


@dataclass(frozen=True)
class Reader:
    views: Sequence[View]  # every visit's: a fibre must suit them all
    ever: Outlines
    source: Fibres | Bundles
    random_seed: int = 0
    threads: int = 1
    widen: bool = True

    def read(self, view: View, outlines: Outlines, scale: T1Scale | str) -> list[tuple[Reading, VisitPairs]]:
        """Each lesion of the visit's own `outlines`, and the pairs that its profile rests on."""
        if not outlines.lesions:
            return []
        edges = fit_edges({outlines.lesions[0].first: view}, outlines, fit_rims(view, outlines)).popitem()[1]
        centres, found = outlines.centres(), []
        channels = np.concatenate([view.measures.data, edges.share, planarity(view.tensors)[..., None]], -1)
        sampled = replace(view, measures=Volume(channels.astype(np.float32), view.brain.affine))
        choices = [self._pairs(sampled, outlines, strict=True)]
        counts = choices[0][1][1:]
        needy = (counts[:, Fate.USED] < FEW_FIBRES) & (counts[:, Fate.SECOND_LESION] >= FEW_FIBRES)
        if self.widen and needy.any():
            choices.append(self._pairs(sampled, outlines.only((np.flatnonzero(needy) + 1).tolist()), strict=False))
        for lesion in outlines.lesions:
            number, edge = lesion.number, edges.lesions[lesion.number]
            strict, wide = (pairs.keep(pairs.lesions == number) for pairs, _ in (choices[0], choices[-1]))
            widened = len(wide.fibres) >= FEW_FIBRES > len(strict.fibres)
            pairs, fates = (wide if widened else strict), choices[-1 if widened else 0][1][number].copy()
            pairs = pairs.keep(_sharpest((pairs.lesional - pairs.reference)[:, CORE, OUTLINE]))
            fates[Fate.PARTIAL_VOLUME], fates[Fate.USED] = fates[Fate.USED] - len(pairs.fibres), len(pairs.fibres)
            profile = estimate(pairs, edge, t1_loss(view, scale, outlines, pairs)) if len(pairs.fibres) else None
            centre = view.placement.to_scan(centres[number])
            reading = Reading(
                lesion, centre[0], fates.tolist(), shown(view, pairs), profile, widened=widened, edge=edge
            )
            moved = float(np.linalg.norm(view.as_drawn(centre) - centre))
            found.append((replace(reading, paper=published(strict), moved_mm=moved), pairs))
        return found

    def _pairs(self, view: View, outlines: Outlines, *, strict: bool) -> tuple[VisitPairs, IntArray]:
        cuts: Iterable[Cut]
        cutter = partial(cut, outlines=outlines, strict=strict)
        if isinstance(self.source, Fibres):
            cuts = [Cut.joined(track_beside(self.source, outlines, cutter, self.random_seed, self.threads))]
        else:
            cuts = (cutter(evenly_stepped(bundle)) for bundle in self.source())
        barriers = Barriers.of(self.views, outlines, self.ever)
        paired = [pair_visit(tract, view, outlines, barriers, self.threads) for tract in cuts]
        return VisitPairs.joined([pairs for pairs, _ in paired]), np.sum([fates for _, fates in paired], 0)


def t1_loss(view: View, scale: T1Scale | str, outlines: Outlines, pairs: VisitPairs) -> tuple[float, float]:
    """In the core and the rim, where the fibres run. The T1w shows a lesion where it was drawn."""
    if isinstance(scale, str):
        return np.nan, np.nan
    core, rim = (view.as_drawn(view.placement.to_scan(at)) for at in outlines.traversed(pairs.fibres.points))
    return scale.loss(core), scale.loss(rim)


def shown(view: View, pairs: VisitPairs) -> Streamlines:
    some = pairs.fibres.keep(pairs.fibres.spread(SHOWN_FIBRES))
    return Streamlines.from_counts(view.placement.to_scan(some.points), some.counts)


def _sharpest(contrast: FloatArray) -> BoolArray:
    least = min(GOOD_CONTRAST, float(np.quantile(contrast, 1 - BEST_SHARE))) if len(contrast) else 0.0
    return np.asarray(contrast >= least)
