"""From a subject's visits to each lesion's profile at each of them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tractlapse.arrays import BoolArray, FloatArray
from tractlapse.geometry import Volume
from tractlapse.lesions.cutting import Cut, Fate, cut, evenly_stepped
from tractlapse.lesions.hypointensity import NoReference, T1Scale
from tractlapse.lesions.outlines import Lesion, Outlines, find_outlines, outline_shares
from tractlapse.lesions.pairs import Barriers, Pairs, pair_up
from tractlapse.lesions.profiles import CORE, OUTLINE, SHARE, unblurred, without_crossings
from tractlapse.lesions.tracking import track_around
from tractlapse.lesions.visit import Masks, View, lookup
from tractlapse.streamlines import Streamlines

# A lesion keeps its fibres of good contrast, or failing that its best third; the others would add only noise.
GOOD_CONTRAST, BEST_SHARE = 0.4, 1 / 3
SHOWN_FIBRES = 150

Bundles = Callable[[], Iterable[Streamlines]]  # in the shared space, read one at a time


@dataclass(frozen=True)
class Profile:
    """Means over one lesion's fibres at one visit: (13, AD and RD) in µm²/ms."""

    lesional: FloatArray
    reference: FloatArray
    delta: FloatArray  # corrected for crossing fibres and partial volume
    contrast: float  # of the core
    t1_loss: tuple[float, float]  # core and rim; NaN without a T1w


@dataclass(frozen=True)
class Reading:
    """One lesion at one visit."""

    lesion: Lesion
    centre: FloatArray  # in the scan's world
    fates: list[int]  # how many fibres had each Fate
    fibres: Streamlines  # some of those used, in the scan's world
    profile: Profile | None
    shared: bool = True  # the fibres are those of the other visits


@dataclass(frozen=True)
class Findings:
    """One visit's lesions."""

    readings: list[Reading]
    numbers: Volume | None = None  # on the scan's grid
    small: int = 0
    enhancing: int = 0
    problem: str = ""  # why the visit has no profile at all
    t1_problem: str = ""
    bval: float = 0.0  # of the tensor fit
    masks: Masks = field(default_factory=Masks)  # the lesion mask alone


def measure_lesions(
    views: Mapping[str, View], bundles: Bundles | None = None, random_seed: int = 0, threads: int = 1
) -> dict[str, Findings]:
    """`views` in order of time. A lesion with no fibre that suits every visit is measured at each on its own."""
    outlines, scales = find_outlines(views), {label: _t1_scale(view) for label, view in views.items()}
    together = _read(views, outlines, scales, bundles, random_seed, threads)
    findings = {}
    for label, view in views.items():
        readings = together[label]
        lost = [r.lesion.number for r in readings if r.profile is None and label in r.lesion.volumes]
        if lost and len(views) > 1:
            alone, wanted = _alone(label, view, outlines, lost)
            own = _read({label: view}, alone, scales, bundles, random_seed, threads)[label] if wanted else []
            for number, own_number in wanted.items():
                reading = next(r for r in own if r.lesion.number == own_number)
                readings[number - 1] = replace(reading, lesion=outlines.lesions[number - 1], shared=False)
        problem = "" if view.masks.lesion else "There is no lesion mask for this visit."
        t1_problem = scale if isinstance(scale := scales[label], str) else ""
        counts = outlines.small[label], outlines.active[label]
        numbers, masks = _on_scan(view, outlines), Masks(view.masks.lesion, carried_from=view.masks.carried_from)
        findings[label] = Findings(readings, numbers, *counts, problem, t1_problem, view.tensors.bval, masks)
    return findings


def _t1_scale(view: View) -> T1Scale | str:
    try:
        return T1Scale.of(view, view.t1w) if view.t1w else ""
    except NoReference as reason:
        return f"No axonal loss from the T1w: {reason}."


def _on_scan(view: View, outlines: Outlines) -> Volume:
    numbers = np.zeros(view.brain.grid.shape, np.int16)
    points = view.placement.from_scan(view.brain.grid.points(view.brain.data))
    numbers[view.brain.data] = lookup(outlines.volume(outlines.numbers), points)
    return Volume(numbers, view.brain.affine)


def _alone(label: str, view: View, outlines: Outlines, lost: list[int]) -> tuple[Outlines, dict[int, int]]:
    """One visit's own outlines of the lesions `lost`, and the number that each has among them."""
    own = find_outlines({label: view})
    wanted: dict[int, int] = {}
    for number in lost:
        overlap = np.bincount(lookup(own.volume(own.numbers), outlines.grid.points(outlines.numbers == number)))[1:]
        # Lesions that have merged are measured once.
        if overlap.any() and (best := int(overlap.argmax()) + 1) not in wanted.values():
            wanted[number] = best
    return own.only(list(wanted.values())), wanted


def _read(
    views: Mapping[str, View],
    outlines: Outlines,
    scales: Mapping[str, T1Scale | str],
    bundles: Bundles | None,
    random_seed: int,
    threads: int,
) -> dict[str, list[Reading]]:
    readings: dict[str, list[Reading]] = {label: [] for label in views}
    if not outlines.lesions:
        return readings
    pairs = _pairs(views, outlines, bundles, random_seed, threads)
    owners, centres = pairs.lesions[pairs.fates == Fate.USED], outlines.centres()
    difference = pairs.lesional - pairs.reference
    delta, contrast = without_crossings(difference[..., :SHARE], pairs.arc), difference[..., OUTLINE]
    for lesion in outlines.lesions:
        used = _sharpest(owners == lesion.number, contrast[:, CORE].mean(1))
        fates = np.bincount(pairs.fates[pairs.lesions == lesion.number], minlength=len(Fate))
        fates[Fate.PARTIAL_VOLUME], fates[Fate.USED] = fates[Fate.USED] - used.sum(), used.sum()
        fibres = pairs.fibres.keep(used)
        shown, traversed = fibres.keep(fibres.spread(SHOWN_FIBRES)), outlines.traversed(fibres.points)
        for visit, (label, view) in enumerate(views.items()):
            to_scan, scale, profile = view.placement.to_scan, scales[label], None
            if used.any():
                core, rim = (np.nan if isinstance(scale, str) else scale.loss(to_scan(at)) for at in traversed)
                parts = pairs.lesional[..., :SHARE], pairs.reference[..., :SHARE], delta, contrast
                own, other, mean, sharpness = (part[used, :, visit].mean(0) for part in parts)
                profile = Profile(own, other, unblurred(mean, sharpness), float(sharpness[CORE]), (core, rim))
            lines = Streamlines.from_counts(to_scan(shown.points), shown.counts)
            readings[label].append(Reading(lesion, to_scan(centres[lesion.number])[0], fates.tolist(), lines, profile))
    return readings


def _pairs(
    visits: Mapping[str, View], outlines: Outlines, bundles: Bundles | None, random_seed: int, threads: int
) -> Pairs:
    views = [
        replace(view, measures=Volume(np.concatenate([view.measures.data, share.data[..., None]], -1), share.affine))
        for view, share in zip(visits.values(), outline_shares(outlines, visits), strict=True)
    ]
    cuts: Iterable[Cut]
    if bundles is None:
        cuts = [Cut.joined(track_around(views, outlines, lambda lines: cut(lines, outlines), random_seed, threads))]
    else:
        cuts = (cut(evenly_stepped(bundle), outlines) for bundle in bundles())
    barriers = Barriers.of(views, outlines)
    return Pairs.joined([pair_up(tract, views, outlines, barriers, threads) for tract in cuts])


def _sharpest(fibres: BoolArray, contrast: FloatArray) -> BoolArray:
    if not fibres.any():
        return fibres
    return np.asarray(fibres & (contrast >= min(GOOD_CONTRAST, float(np.quantile(contrast[fibres], 1 - BEST_SHARE)))))
