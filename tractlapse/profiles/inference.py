"""Where along each tract groups differ, or change. Visits are not independent, so each subject gives one row."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.bundles.measures import comparable
from tractlapse.compiled import map_threads
from tractlapse.profiles.sampling import SubjectProfiles
from tractlapse.stats.cohort import Design
from tractlapse.stats.permutation import NodeTests, compare_nodes

LEVEL = 0.05
USUAL_SHARE = 0.8  # a node is tested if this share of the subjects have it
FEWEST_A_GROUP, FEWEST_FREEDOM = 3, 3
Rows = dict[str, FloatArray]  # subject to a value at each node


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


def compare_profiles(
    subjects: Mapping[str, SubjectProfiles], design: Design, permutations: int, random_seed: int, threads: int = 1
) -> list[Comparison]:
    def compare(pair: tuple[str, str]) -> list[Comparison]:
        levels, slopes = _summaries(subjects, design, *pair)
        return [
            _test(Comparison(*pair, term, group, 0), rows, design, permutations, random_seed)
            for term, group, rows in _questions(design, levels, slopes)
        ]

    comparisons = [one for some in map_threads(compare, profiles_present(subjects), threads) for one in some]
    sizes = Counter((one.measure, one.term, one.group) for one in comparisons if one.tests)
    return [replace(one, family=sizes[one.measure, one.term, one.group]) for one in comparisons]


def profiles_present(subjects: Mapping[str, SubjectProfiles]) -> list[tuple[str, str]]:
    """The pairs of bundle and measure."""
    profiles = [item for subject in subjects.values() for item in subject.bundles.items()]
    return list({(name, measure): 0 for name, one in profiles for curves in one.visits.values() for measure in curves})


def series(subject: SubjectProfiles, bundle: str, measure: str) -> Rows:
    """A profile at each visit whose b-value is that of the first."""
    visits = subject.bundles[bundle].visits if bundle in subject.bundles else {}
    first = next((visit.bval for visit in subject.visits.values() if visit.bval), 0.0)
    return {
        label: curves[measure].astype(float)
        for label, curves in visits.items()
        if measure in curves and comparable(subject.visits[label].bval, first)
    }


def slopes_of(times: FloatArray, values: FloatArray) -> FloatArray:
    """The least-squares slope of (visits, nodes) at each node, over the visits that have it; NaN without two times."""
    known = np.isfinite(values)
    offsets = known * (times[:, None] - times @ known / np.maximum(known.sum(0), 1))
    spread = (offsets**2).sum(0)
    return np.asarray((offsets * np.nan_to_num(values)).sum(0) / np.where(spread > 1e-12, spread, np.nan))


def _summaries(subjects: Mapping[str, SubjectProfiles], design: Design, bundle: str, measure: str) -> tuple[Rows, Rows]:
    """Each subject's first visit, and slope."""
    levels, slopes = {}, {}
    for who, subject in subjects.items():
        if design.has(who) and (visits := series(subject, bundle, measure)):
            values = np.array(list(visits.values()))
            levels[who], slopes[who] = values[0], slopes_of(np.array([design.times[who][v] for v in visits]), values)
    return levels, slopes


def _questions(design: Design, levels: Rows, slopes: Rows) -> Iterator[tuple[str, str, Rows]]:
    def among(rows: Rows, names: Sequence[str]) -> Rows:
        return {who: row for who, row in rows.items() if design.groups.of[who] in names}

    if len(names := design.groups.names) < 2:
        yield "time", "", slopes
        return
    for name in names[1:]:
        yield "group", name, among(levels, (names[0], name))
        yield "group:time", name, among(slopes, (names[0], name))
    for name in names:
        yield "time", name, among(slopes, (name,))


def _test(asked: Comparison, rows: Rows, design: Design, permutations: int, random_seed: int) -> Comparison:
    who, values = _complete(rows)
    asked = replace(asked, subjects=len(who))
    effect = None if asked.term == "time" else np.array([design.groups.of[one] == asked.group for one in who], float)
    inside = 0 if effect is None else int(effect.sum())
    # A two-sided test counts a labelling and its mirror image alike.
    labellings = 2 ** (len(who) - 1) if effect is None else math.comb(len(who), inside) / (1 + (2 * inside == len(who)))
    if labellings <= 1 / LEVEL or (effect is not None and min(inside, len(who) - inside) < FEWEST_A_GROUP):
        need = "6 subjects" if effect is None else "7 subjects, 3 in each group"
        return replace(asked, note=f"not computed: needs {need}{'' if asked.term == 'group' else ', with two visits'}")
    nuisance = design.nuisance(who)
    columns = np.c_[np.ones(len(who)), nuisance, *(() if effect is None else (effect,))]
    if len(who) - columns.shape[1] < FEWEST_FREEDOM or np.linalg.matrix_rank(columns) < columns.shape[1]:
        return replace(asked, note="not computed: too few subjects for the covariates, or one repeats the group")
    return replace(asked, tests=compare_nodes(values, effect, nuisance, permutations, random_seed))


def _complete(rows: Rows) -> tuple[list[str], FloatArray]:
    """The subjects that have all the nodes that most subjects have."""
    who = [one for one, row in rows.items() if np.isfinite(row).any()]
    if not who:
        return [], np.empty((0, 0))
    values = np.array([rows[one] for one in who])
    usual = np.isfinite(values).mean(0) >= USUAL_SHARE
    whole = np.isfinite(values[:, usual]).all(1) & usual.any()
    return [one for one, kept in zip(who, whole, strict=True) if kept], values[whole]
