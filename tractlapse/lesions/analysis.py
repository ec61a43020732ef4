"""From a subject's visits to each lesion's profile at each of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions.estimate import Profile as Profile
from tractlapse.lesions.following import Follower
from tractlapse.lesions.hypointensity import NoReference, T1Scale
from tractlapse.lesions.outline_shift import settled
from tractlapse.lesions.outlines import Lesion, Outlines, find_outlines
from tractlapse.lesions.pairs import VisitPairs
from tractlapse.lesions.reading import Bundles, Growth, Reader, shown, t1_loss
from tractlapse.lesions.reading import Reading as Reading
from tractlapse.lesions.tracking import fibre_field
from tractlapse.lesions.visit import Masks, View, lookup

OUTGROWN = 3.0  # times its first volume: the first core then says little of the lesion
SAME_B = 0.1
GROWTH_SHARED = 0.5  # of an edge's doubt is left in its change; the rest is anatomy, which the visits share
LEAST_GROWTH_SD = 0.08  # mm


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
    views: Mapping[str, View],
    bundles: Bundles | None = None,
    random_seed: int = 0,
    threads: int = 1,
    *,
    widen: bool = True,
) -> dict[str, Findings]:
    """`views` in order of time. Without `widen`, no fibre that meets a second lesion is ever used."""
    views = {label: settled(view) for label, view in views.items()}
    outlines, scales = find_outlines(views), {label: _t1_scale(view) for label, view in views.items()}
    readings: dict[str, list[Reading]] = {label: [] for label in views}
    if outlines.lesions:
        every = list(views.values())
        reader = Reader(every, outlines, bundles or fibre_field(every, outlines), random_seed, threads, widen)
        readings = _read(views, reader, scales)
    findings = {}
    for label, view in views.items():
        problem = "" if view.masks.lesion else "There is no lesion mask for this visit."
        t1_problem = scale if isinstance(scale := scales[label], str) else ""
        counts = outlines.small[label], outlines.active[label]
        numbers, masks = _on_scan(view, outlines), replace(view.masks, enhancing=None, grey=None, csf=None, excluded=())
        findings[label] = Findings(readings[label], numbers, *counts, problem, t1_problem, view.tensors.bval, masks)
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


def _read(views: Mapping[str, View], reader: Reader, scales: Mapping[str, T1Scale | str]) -> dict[str, list[Reading]]:
    """Each visit is read on its own, and then each lesion is followed from its first."""
    outlines = reader.ever
    if len(views) == 1:
        return {label: [one for one, _ in reader.read(view, outlines, scales[label])] for label, view in views.items()}
    alone: dict[str, dict[int, tuple[Reading, VisitPairs]]] = {}
    for label, view in views.items():
        own = find_outlines({label: view})
        found = reader.read(view, own, scales[label])
        alone[label] = {number: found[index - 1] for number, index in _counterparts(label, outlines, own).items()}
    follower, centres = Follower(views, outlines), outlines.centres()
    readings: dict[str, list[Reading]] = {label: [] for label in views}
    for lesion in outlines.lesions:
        number, first = lesion.number, lesion.first
        start, pairs = alone[first][number]
        outgrown = max(lesion.volumes.values()) > OUTGROWN * lesion.volumes[first]
        for label, view in views.items():
            unseen = Reading(lesion, start.centre, [0] * len(start.fates), Streamlines.from_list([]), None)
            here = alone[label][number][0] if number in alone[label] else unseen
            # Diffusivities fall with the b-value, and not equally in and around a lesion.
            alike = bool(np.isclose(view.tensors.bval, views[first].tensors.bval, rtol=SAME_B))
            later = alike and list(views).index(label) > list(views).index(first) and label not in lesion.enhancing
            if start.profile and label != first and alike and not outgrown:
                profile, change = follower.follow(number, pairs, start.profile, first, label)
                profile = replace(profile, t1_loss=t1_loss(view, scales[label], outlines, pairs))
                reading = replace(start, profile=profile, change=change if later else None, fibres=shown(view, pairs))
                reading = replace(reading, paper=here.paper, edge=here.edge, moved_mm=here.moved_mm)
            else:
                reading = replace(here, shared=label == first and not outgrown)
            growth = _growth(follower, lesion, label) if later and not outgrown else None
            centre = view.placement.to_scan(centres[number])[0]
            readings[label].append(replace(reading, lesion=lesion, centre=centre, growth=growth))
    return readings


def _counterparts(label: str, outlines: Outlines, own: Outlines) -> dict[int, int]:
    """The number that each lesion has among one visit's own outlines."""
    found: dict[int, int] = {}
    points, numbers = outlines.grid.points(outlines.numbers > 0), outlines.numbers[outlines.numbers > 0]
    there = lookup(own.volume(own.numbers), points)
    for lesion in outlines.lesions:
        overlap = np.bincount(there[numbers == lesion.number])[1:]
        # Lesions that have merged are measured once.
        if overlap.any() and ((best := int(overlap.argmax()) + 1) not in found.values() or lesion.first == label):
            found[lesion.number] = best
    return found


def _growth(follower: Follower, lesion: Lesion, label: str) -> Growth | None:
    then, now = follower.edge(lesion.number, lesion.first), follower.edge(lesion.number, label)
    if not (then.clear and now.clear):
        return None
    doubt = GROWTH_SHARED * np.hypot(then.beyond_sd, now.beyond_sd)
    return Growth(now.beyond_mm - then.beyond_mm, float(np.hypot(doubt, LEAST_GROWTH_SD)))
