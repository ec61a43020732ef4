"""A subject's profiles: the tracts are placed once, on the template, and every visit is sampled there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.bundles.measures import Sampler
from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Volume
from tractlapse.models.tensor import TensorField
from tractlapse.profiles.atlas import Brain, LogTensors
from tractlapse.profiles.centreline import Tract
from tractlapse.profiles.matching import Match, carried, kernel_match
from tractlapse.registration.warp import Warp

MEASURES = ("fa", "mode", "norm", "md", "ad", "rd")
LEAST_COVERED = 0.9  # of a node's weight

Curves = dict[str, FloatArray]  # measure to its value at each node, NaN outside the field of view
VisitMaps = Callable[[], tuple[TensorField, Mapping[str, Volume] | None]]


@dataclass(frozen=True)
class Profile:
    """One bundle of one subject."""

    centres: FloatArray  # in the subject space
    shifts: FloatArray
    similarity: FloatArray
    visits: dict[str, Curves]
    matched: Curves  # of the template, with and without kernel matching
    unmatched: Curves

    @property
    def shift_mm(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.shifts, axis=1))


@dataclass(frozen=True)
class VisitRecord:
    """What the participant level says of a visit."""

    bval: float  # 0 when quality control stopped it
    note: str = ""
    shells: str = ""  # those of the NODDI fit, if there is one


@dataclass(frozen=True)
class SubjectProfiles:
    visits: dict[str, VisitRecord]
    bundles: dict[str, Profile]
    note: str = ""


def sample_profiles(
    tracts: Sequence[Tract],
    atlas: Brain,
    subject: Brain,
    warp: Warp,
    visits: Mapping[str, VisitMaps],
    *,
    matching: bool = True,
    threads: int = 1,
    others: Callable[[str], Mapping[str, Volume | None]] | None = None,
) -> dict[str, Profile]:
    """`others` gives a visit's further maps."""
    tracts = [tract for tract in tracts if len(tract.centres)]
    plain = [carried(tract, warp) for tract in tracts]
    placed = plain
    if matching:
        logs = LogTensors(atlas.field), LogTensors(subject.field)
        placed = map_threads(lambda tract: kernel_match(tract, warp, *logs), tracts, threads)
    memberships = [tract.memberships for tract in tracts]

    def sample(sampler: Sampler, matches: Sequence[Match]) -> list[Curves]:
        return [curves(sampler, match.points, weights) for match, weights in zip(matches, memberships, strict=True)]

    template = Sampler(subject.field, MEASURES)
    matched, unmatched = sample(template, placed), sample(template, plain)
    by_visit = {}
    for label, load in visits.items():
        field, noddi = load()
        by_visit[label] = sample(Sampler(field, MEASURES, noddi, others(label) if others else None), placed)
    return {
        tract.name: Profile(
            match.centres,
            match.shifts,
            match.similarity,
            {label: sampled[index] for label, sampled in by_visit.items()},
            matched[index],
            unmatched[index],
        )
        for index, (tract, match) in enumerate(zip(tracts, placed, strict=True))
    }


def curves(sampler: Sampler, points: FloatArray, memberships: FloatArray) -> Curves:
    means, covered = sampler.means(points, memberships)
    return {name: np.where(covered >= LEAST_COVERED, mean, np.nan).astype(np.float32) for name, mean in means.items()}
