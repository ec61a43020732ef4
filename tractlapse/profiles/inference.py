"""Where along each tract groups differ or change, and where one person departs from the controls."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.anatomy._atlas import identities_of
from tractlapse.anatomy._courses import names_matching
from tractlapse.bundles.tables import DAMAGE, NODDI_COLUMNS, _comparabilities, plain_measure
from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import map_threads
from tractlapse.profiles.centreline import NODES, Tract
from tractlapse.profiles.collection import Collection, Course
from tractlapse.profiles.sampling import MEASURES, SubjectProfiles
from tractlapse.stats.cohort import Design
from tractlapse.stats.norms import Departure, against_controls
from tractlapse.stats.permutation import NodeTests, flip_nodes
from tractlapse.stats.questions import Question, questions, too_few_to_flip

LEVEL = 0.05
Rows = dict[str, FloatArray]  # subject to a value at each node
Departures = dict[str, list[Departure]]  # by measure


@dataclass(frozen=True)
class Comparison:
    """`time` is a group's slope; `group` and `group:time` are its differences from the reference."""

    bundle: str
    measure: str
    term: str
    group: str
    subjects: int
    tests: NodeTests | None = None
    note: str = ""
    family: int = 1  # the number of bundles tested for this measure, term and group
    score: str = ""

    @property
    def question(self) -> tuple[str, str, str, str]:
        return self.measure, self.term, self.group, self.score

    @property
    def p_bundles(self) -> FloatArray:
        assert self.tests
        return np.minimum(self.family * self.tests.p_cluster, 1)

    def stretches(self) -> list[slice]:
        """The clusters that are significant within the profile."""
        if not self.tests:
            return []
        side = np.where(self.tests.p_cluster < LEVEL, np.sign(self.tests.t), 0)
        edges = np.flatnonzero(np.diff(side, prepend=0, append=0)).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(edges) if side[start]]


def compare_collection(
    profiles: Collection, design: Design, permutations: int, random_seed: int, threads: int = 1
) -> list[Comparison]:
    def compare(pair: tuple[str, str]) -> list[Comparison]:
        return [_test(*pair, one, permutations, random_seed) for one in questions(profiles.curves[pair], design)]

    comparisons = [one for some in map_threads(compare, profiles.curves, threads) for one in some]
    sizes = Counter(one.question for one in comparisons if one.tests)
    return [replace(one, family=sizes[one.question]) for one in comparisons]


def compare_profiles(
    subjects: Mapping[str, SubjectProfiles], design: Design, permutations: int, random_seed: int, threads: int = 1
) -> list[Comparison]:
    return compare_collection(collect(subjects), design, permutations, random_seed, threads)


def find_departures(
    profiles: Collection, design: Design, random_seed: int = 0, threads: int = 1, expect: Sequence[str] = ()
) -> Departures:
    named = expected_bundles(list(dict.fromkeys(bundle for bundle, _ in profiles.curves)), expect)

    def find(measure: str) -> list[Departure]:
        damage = DAMAGE.get(plain_measure(measure), 0)
        return against_controls(profiles.of(measure), design, damage, random_seed, expected=named)

    return dict(zip(profiles.measures, map_threads(find, profiles.measures, threads), strict=True))


def expected_bundles(bundles: list[str], expect: Sequence[str]) -> list[str]:
    """The bundles that the words of `--expect` name, however a table spells their sides."""
    identities = identities_of(bundles)
    words = [identities_of([word])[word][0] for word in expect]
    chosen = names_matching(words, {name: family for name, family, _ in identities.values()}, "--expect")
    return [bundle for bundle in bundles if identities[bundle][0] in chosen]


def collect(subjects: Mapping[str, SubjectProfiles], tracts: Sequence[Tract] = ()) -> Collection:
    curves = {
        pair: {who: visits for who, subject in subjects.items() if (visits := series(subject, *pair))}
        for pair in profiles_present(subjects)
    }
    found = [tract for tract in tracts if len(tract.centres)]
    return Collection(curves, {tract.name: Course(tract.title, np.arange(NODES), tract.arc_mm) for tract in found})


def profiles_present(subjects: Mapping[str, SubjectProfiles]) -> list[tuple[str, str]]:
    """The pairs of bundle and measure."""
    profiles = [item for subject in subjects.values() for item in subject.bundles.items()]
    return list({(name, measure): 0 for name, one in profiles for curves in one.visits.values() for measure in curves})


def series(subject: SubjectProfiles, bundle: str, measure: str) -> Rows:
    """A profile at each visit that was scanned like the first, as far as this measure is concerned."""
    visits = subject.bundles[bundle].visits if bundle in subject.bundles else {}
    alike = _comparabilities({label: (visit.bval, visit.shells) for label, visit in subject.visits.items()})
    return {
        label: curves[measure].astype(float)
        for label, curves in visits.items()
        if measure in curves and alike[label].allows(noddi=measure in NODDI_COLUMNS)
        if measure in MEASURES or np.isfinite(curves[measure]).any()
    }


def slopes_of(times: FloatArray, values: FloatArray) -> FloatArray:
    """The least-squares slope of (visits, nodes) at each node, over the visits that have it; NaN without two times."""
    known = np.isfinite(values)
    offsets = known * (times[:, None] - times @ known / np.maximum(known.sum(0), 1))
    spread = (offsets**2).sum(0)
    return np.asarray((offsets * np.nan_to_num(values)).sum(0) / np.where(spread > 1e-12, spread, np.nan))


def _test(bundle: str, measure: str, question: Question, permutations: int, random_seed: int) -> Comparison:
    asked = Comparison(bundle, measure, question.term, question.group, question.subjects, score=question.score)
    if not question.note and (note := too_few_to_flip(question)):
        return replace(asked, note=note)
    fit, note = question.answer()
    return replace(asked, note=note, tests=flip_nodes(fit, permutations, random_seed) if fit else None)
