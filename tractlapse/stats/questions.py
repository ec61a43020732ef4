"""What a longitudinal study asks of one measure, each as a regression. Whole bundles and profiles ask the same."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.stats.cohort import Design, as_columns
from tractlapse.stats.panel import Curves, Panel
from tractlapse.stats.sandwich import Fit, rank

FEWEST_A_GROUP, FEWEST_FREEDOM, FEWEST_FOR_A_SCORE = 3, 3, 8
FEWEST_FOR_CHANGE, FEWEST_TO_COMPARE = 6, 7  # with fewer, flips of sign could hardly reach the level
CONFOUNDED = "not computed: too few subjects for these groups and covariates, or a covariate repeats the group"
INSEPARABLE = "not computed: the covariates explain this effect whole, as when all changed scanner at the same visit"
CONSTANT = "not computed: the values do not vary"
TERMS = {
    "time": "the group's slope",
    "group": "its first visit minus the reference's",
    "group:time": "its slope minus the reference's",
    "score": "the difference at the first visit for one point of the score",
    "score:time": "the difference in slope for one point of the first score",
    "score:change": "a subject's change for one point of its own change in the score",
}


@dataclass(frozen=True)
class Question:
    term: str
    group: str = ""
    score: str = ""
    subjects: int = 0
    note: str = ""  # why it has no answer
    panel: Panel | None = None
    columns: FloatArray | None = None  # (subjects, visits, columns), the effect last
    slope_ratio: float = 0.0

    def answer(self) -> tuple[Fit | None, str]:
        """The fit, or why there is none."""
        if self.panel is None or self.columns is None:
            return None, self.note
        fit = self.panel.fit(self.columns, self.slope_ratio)
        if not np.isfinite(fit.se).any():
            return None, INSEPARABLE
        return (fit, "") if (fit.se > 0).any() else (None, CONSTANT)


def too_few_to_flip(question: Question) -> str:
    """Why flipping the subjects' signs cannot test it; empty if it can."""
    need = FEWEST_FOR_CHANGE if question.term == "time" else FEWEST_TO_COMPARE
    if question.subjects >= need:
        return ""
    visits = " with two visits" * ("time" in question.term)
    return (
        f"not computed: needs {need} subjects{visits} and has {question.subjects}, too few for a corrected p under 0.05"
    )


def questions(curves: Curves, design: Design) -> Iterator[Question]:
    slopes, levels = (Panel.of(curves, design, within=within) for within in (True, False))
    yield from about_groups(slopes, design)
    yield from about_groups(levels, design)
    for score in design.scores:
        yield from _about_score(curves, design, score)


def about_groups(panel: Panel, design: Design) -> Iterator[Question]:
    """One model holds all groups with enough subjects, so that all of them inform the covariates' effects."""
    names, of = design.compared, np.array([design.group(who) for who in panel.subjects], object)
    counts = {name: int((of == name).sum()) for name in names}
    kept = [name for name in names if counts[name] >= FEWEST_A_GROUP]
    asked: list[tuple[str, tuple[str, ...]]] = [("time", (name,)) for name in names if panel.within]
    asked += [("group:time" if panel.within else "group", (name, names[0])) for name in names[1:]]
    panel = panel.only(np.array([name in kept for name in of], bool))
    members, fixed = group_columns(panel.subjects, design, kept), design.nuisance(panel.subjects)
    width = len(kept) + fixed.shape[1]
    # One group's mean slope is a plain t test, which holds for three subjects too.
    sound = (len(members) - width >= FEWEST_FREEDOM or width == 1) and rank(np.c_[members, fixed]) == width
    # Centred within each group, the covariates leave a group's slope as that of its own average member.
    fixed = fixed - members @ (members.T @ fixed / members.sum(0)[:, None])
    slope_ratio = panel.slope_ratio(columns_of(panel, design, np.c_[members, fixed])) if kept and sound else 0.0
    for term, groups in asked:
        question = Question(term, groups[0], subjects=sum(counts[name] for name in groups))
        if not set(groups) <= set(kept):
            need = f"{FEWEST_A_GROUP} subjects of {'a' if term == 'time' else 'each'} group"
            yield replace(question, note=f"not computed: needs {need}{' with two visits' * panel.within}")
        elif not sound:
            yield replace(question, note=CONFOUNDED)
        else:
            others = [members[:, index] for index, name in enumerate(kept) if name not in groups]
            if term == "time":
                between = np.column_stack([*others, fixed])
            else:
                between = np.column_stack([np.ones(len(members)), *others, design.nuisance(panel.subjects)])
            effect = _over_visits(panel, members[:, [kept.index(groups[0])]])
            columns = np.concatenate([columns_of(panel, design, between), effect], 2)
            yield replace(question, panel=panel, columns=columns, slope_ratio=slope_ratio)


def group_columns(subjects: Sequence[str], design: Design, names: Sequence[str]) -> FloatArray:
    members = [[design.group(who) == name for name in names] for who in subjects]
    return np.array(members, float).reshape(len(subjects), len(names))


def columns_of(panel: Panel, design: Design, between: FloatArray) -> FloatArray:
    """Subjects' traits (subjects, traits) as they act on the slope or the level, and what changes by visit."""
    places = [(who, visit) for who, visits in zip(panel.subjects, panel.visits, strict=True) for visit in visits]
    changing = [design.by_visit[name] for name in design.by_visit if panel.within]
    columns = [as_columns([values[who][visit] for who, visit in places]) for values in changing]
    return np.concatenate([_over_visits(panel, between), *(_padded(panel, one) for one in columns)], 2)


def _about_score(curves: Curves, design: Design, score: str) -> Iterator[Question]:
    scores = design.scores[score]
    scored = {
        who: {visit: value for visit, value in visits.items() if visit in scores[who]}
        for who, visits in curves.items()
        if scores.get(who)
    }
    levels = Panel.of(scored, design, within=False)
    first = [scores[who][visits[0]] for who, visits in zip(levels.subjects, levels.visits, strict=True)]
    yield _association("score", score, levels, design, np.array(first).reshape(-1, 1, 1))
    slopes = Panel.of({who: curves[who] for who in scored}, design, within=True)
    first = [next(iter(scores[who].values())) for who in slopes.subjects]
    yield _association("score:time", score, slopes, design, _over_visits(slopes, np.array(first)[:, None]))
    if any(len(set(own.values())) > 1 for own in scores.values()):
        both = Panel.of(scored, design, within=True)
        each = [scores[who][visit] for who, visits in zip(both.subjects, both.visits, strict=True) for visit in visits]
        yield _association("score:change", score, both, design, _padded(both, np.array(each)[:, None]))


def _association(term: str, score: str, panel: Panel, design: Design, effect: FloatArray) -> Question:
    """Within groups, since a score that merely tells patients from controls would otherwise seem to matter."""
    between = np.c_[group_columns(panel.subjects, design, design.compared), design.nuisance(panel.subjects)]
    question = Question(term, score=score, subjects=len(panel.subjects))
    if len(between) < (need := max(FEWEST_FOR_A_SCORE, rank(between) + 1 + FEWEST_FREEDOM)):
        return replace(question, note=f"not computed: needs {need} subjects with it{' and two visits' * panel.within}")
    columns = np.concatenate([columns_of(panel, design, between), effect], 2)
    return replace(question, panel=panel, columns=columns, slope_ratio=panel.slope_ratio(columns))


def _over_visits(panel: Panel, traits: FloatArray) -> FloatArray:
    return traits[:, None] * panel.times[..., None] if panel.within else traits[:, None]


def _padded(panel: Panel, rows: FloatArray) -> FloatArray:
    """(subjects, visits, columns) from a row for each visit that exists."""
    full = np.zeros((*panel.times.shape, rows.shape[1]))
    full[np.arange(full.shape[1]) < np.array([len(visits) for visits in panel.visits], int)[:, None]] = rows
    return full
