"""The design of a study: who is in which group, their covariates, and when their visits were."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.core.errors import InputError
from tractlapse.io.studies.timing import natural_key
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.sandwich import independent_basis
from tractlapse.stats.scanners import SCANNER_COLUMNS, cohort_warnings

Attributes = Mapping[str, Mapping[str, str]]  # subject to its row of participants.tsv
Sessions = Mapping[str, Mapping[str, Mapping[str, str]]]  # subject to visit to its row of sessions.tsv
Value = float | str
ByVisit = dict[str, dict[str, Value]]  # subject to visit to value

CONTROL_NAMES = {"control", "controls", "ctrl", "ctl", "con", "cn", "hc", "nc", "healthy", "healthycontrol", "placebo"}
UNTREATED = re.compile(r"placebo|sham|vehicle|untreated|wait.?list|usual.?care|standard.?(of.?)?care|^pbo$", re.I)
ABSENT = {"", "n/a", "na", "nan"}
DAYS_A_YEAR = 365.25
CLOCK_NAMES = re.compile(r"(^|_)(age|duration)(_|$)")
CLOCK_CORRELATION = 0.99


@dataclass(frozen=True)
class Groups:
    of: dict[str, str] = field(default_factory=dict)  # subject to group; one without a group is absent
    control: str | None = None  # None when no group was named as the control, or is named like one
    declared: str | None = None  # the group that the user called healthy

    @property
    def healthy(self) -> str | None:
        """The group that may serve as norms, or as a null. A placebo arm is a reference, but its subjects are ill."""
        if self.declared or (self.control and not UNTREATED.search(self.control)):
            return self.declared or self.control
        likely = [name for name in self.names if _is_control(name) and not UNTREATED.search(name)]
        return likely[0] if len(likely) == 1 else None

    @cached_property
    def names(self) -> list[str]:
        """The control first. Without one, the first in order of name serves as the reference."""
        return sorted(set(self.of.values()), key=lambda name: (name != self.control, natural_key(name), name))


@dataclass(frozen=True)
class Design:
    groups: Groups
    covariates: dict[str, dict[str, Value]]  # subject to column to its first value; one that lacks any is absent
    times: dict[str, dict[str, float]]  # subject to visit to time, in order
    time_unit: str  # "year", or "visit" when dates are lacking
    notes: tuple[str, ...] = ()
    by_visit: dict[str, ByVisit] = field(default_factory=dict)  # the covariates that change within subjects
    scores: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)  # name to subject to visit to score
    warnings: tuple[str, ...] = ()

    @property
    def compared(self) -> list[str]:
        """The groups of the models, the reference first. A study without two groups has one, with no name."""
        return names if len(names := self.groups.names) > 1 else [""]

    def group(self, subject: str) -> str:
        return self.groups.of.get(subject, "") if len(self.groups.names) > 1 else ""

    def has(self, subject: str, visit: str | None = None) -> bool:
        """Whether the subject, or this visit of it, can enter a model."""
        if subject not in self.covariates or (subject not in self.groups.of and len(self.groups.names) > 1):
            return False
        if visit is None or not self.by_visit:
            return True
        return all(visit in column[subject] for column in self.by_visit.values())

    def without(self, visits: Mapping[str, Collection[str]]) -> "Design":
        """The same study, in whose models these subjects' visits take no part."""
        kept = {
            who: {at: t for at, t in own.items() if at not in visits.get(who, ())} for who, own in self.times.items()
        }
        return replace(self, times=kept)

    def nuisance(self, subjects: Sequence[str]) -> FloatArray:
        """(subjects, columns): centred numbers and indicators of levels, without those that repeat one another."""
        names = self.covariates[subjects[0]] if subjects else {}
        parts = [as_columns([self.covariates[subject][name] for subject in subjects]) for name in names]
        matrix = np.column_stack([np.ones(len(subjects)), *parts])
        return matrix[:, independent_basis(matrix).any(0)][:, 1:]


def as_columns(values: Sequence[Value]) -> FloatArray:
    """Numbers as one standardised column, and text as one for each level but the first."""
    levels = sorted({value for value in values if isinstance(value, str)})
    rows = [[value == level for level in levels[1:]] if levels else [value] for value in values]
    columns = np.array(rows, float).reshape(len(values), len(levels) - 1 if levels else 1)
    return ratio(columns - columns.mean(0), columns.std(0) * (np.ptp(columns, axis=0) > 0))


def resolve_groups(attributes: Attributes, grouping: Grouping) -> Groups:
    column = grouping.group_column.lower()
    if grouping.group_column != Grouping().group_column:
        _require_column(attributes, column, "--group-column")
    of = {subject: row[column] for subject, row in attributes.items() if row.get(column, "").lower() not in ABSENT}
    names = Groups(of).names

    def named(wanted: str | None, flag: str) -> str | None:
        if wanted is None or wanted in names:
            return wanted
        if not (matches := [name for name in names if name.lower() == wanted.lower()]):
            raise InputError(f"{flag} {wanted} is not in the column {column}; it has {', '.join(names) or 'none'}.")
        return matches[0]

    likely = [name for name in names if _is_control(name)]
    control = named(grouping.control_group, "--control-group") or (likely[0] if len(likely) == 1 else None)
    return Groups(of, control, named(grouping.healthy_group, "--healthy-group"))


def _is_control(name: str) -> bool:
    return "".join(filter(str.isalpha, name)).lower() in CONTROL_NAMES


def resolve_design(
    attributes: Attributes,
    days: Mapping[str, Mapping[str, float | None]],
    grouping: Grouping,
    sessions: Sessions | None = None,
) -> Design:
    """A column of `sessions` wins over that of `attributes`, for the subjects that have any value in it."""
    groups = resolve_groups(attributes, grouping)
    dated = all(day is not None for visits in days.values() if len(visits) > 1 for day in visits.values())
    times = (
        {who: {visit: (day or 0) / DAYS_A_YEAR for visit, day in visits.items()} for who, visits in days.items()}
        if dated
        else _visit_numbers(days)
    )
    cells = {
        who: _visit_rows(row, list(days.get(who) or [""]), (sessions or {}).get(who, {}))
        for who, row in attributes.items()
    }
    columns = {name: _column(cells, name, "--covariates", grouping) for name in _names(grouping.covariates)}
    covariates = {
        who: {name: next(iter(column[who].values())) for name, column in columns.items()}
        for who in attributes
        if all(column[who] for column in columns.values())
    }
    changing = {name: column for name, column in columns.items() if _changes(column)}
    clocks = [name for name, column in changing.items() if _is_clock(name, column, times)]
    by_visit = {name: column for name, column in changing.items() if name not in clocks}
    scores = {name: _score(cells, name, grouping) for name in _names(grouping.scores)}
    design = Design(groups, covariates, times, "year" if dated else "visit", (), by_visit, scores)
    notes = [f"{name} advances with time, so the models take its value at the first visit." for name in clocks]
    warnings = cohort_warnings(cells, tuple(columns))
    return replace(design, notes=(*_notes(design, attributes), *notes), warnings=tuple(warnings))


def _visit_rows(row: Mapping[str, str], visits: Sequence[str], own: Attributes) -> dict[str, dict[str, str]]:
    """A score that one visit lacks must stay missing, and not fall back on the subject's."""
    named = {name for cells in own.values() for name in cells}
    given = {name for cells in own.values() for name, text in cells.items() if text.lower() not in ABSENT}
    shared = dict.fromkeys(named, "n/a") | {name: text for name, text in row.items() if name not in given}
    return {visit: shared | {k: v for k, v in own.get(visit, {}).items() if k in given} for visit in visits}


def _notes(design: Design, attributes: Attributes) -> list[str]:
    groups, notes = design.groups, []
    if design.time_unit == "visit":
        notes.append("Some visits have no date, so change is given per visit, not per year.")
    if lacking := [subject for subject in attributes if not design.has(subject)]:
        notes.append(f"Left out of the models, for lack of a group or covariate: {', '.join(lacking)}.")
    visits = [(who, visit) for who, own in design.times.items() if design.has(who) for visit in own]
    if lacking := [f"{who} {visit}" for who, visit in visits if not design.has(who, visit)]:
        notes.append(f"Visits left out of the models, for lack of a covariate: {', '.join(lacking)}.")
    if len(groups.names) > 1 and groups.control is None:
        notes.append(f"No group is named like a control, so {groups.names[0]} is the reference; see --control-group.")
    if len(counts := Counter(name.lower() for name in groups.names)) < sum(counts.values()):
        notes.append(f"Some groups differ only by case, and are kept apart: {', '.join(groups.names)}.")
    return notes


def _visit_numbers(days: Mapping[str, Mapping[str, float | None]]) -> dict[str, dict[str, float]]:
    """The schedule is the visits that most subjects share. A missed one leaves a gap, and an extra one lies between."""
    followed = sorted((list(visits) for visits in days.values() if len(visits) > 1), key=len, reverse=True)
    counts = Counter(visit for visits in followed for visit in visits)
    schedule: list[str] = []
    for visits in followed:
        place = 0
        for visit in visits:
            if visit not in schedule and 2 * counts[visit] >= len(followed):
                schedule.insert(place, visit)
            place = schedule.index(visit) + 1 if visit in schedule else place
    times = {}
    for subject, own in days.items():
        known = [(index, schedule.index(visit)) for index, visit in enumerate(own) if visit in schedule]
        at, numbers = np.array(known or [(0, 0)]).T
        order = np.arange(len(own))
        spaced = np.interp(order, at, numbers) + order - np.clip(order, at[0], at[-1])
        times[subject] = dict(zip(own, (spaced if (np.diff(numbers) > 0).all() else 1.0 * order).tolist(), strict=True))
    return times


def _names(columns: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(name.lower() for name in columns))


def _column(cells: Sessions, column: str, flag: str, grouping: Grouping) -> ByVisit:
    """The values that are there: all numbers, or all text."""
    rows = [row for visits in cells.values() for row in visits.values()]
    if column not in (known := sorted({name for row in rows for name in row})):
        listed = ", ".join(known) or "none"
        raise InputError(f"{flag}: the tables of subjects and visits have no column {column}; they have {listed}.")
    if column == grouping.group_column.lower():
        raise InputError(f"{flag} names {column}, the group column. Leave it out.")
    texts = {
        (who, visit): row[column]
        for who, visits in cells.items()
        for visit, row in visits.items()
        if row.get(column, "").lower() not in ABSENT
    }
    numbers = {at: number for at, text in texts.items() if (number := _number(text)) is not None}
    if column in SCANNER_COLUMNS:  # software 5.1 and 5.3 are names
        numbers = {}
    if len(texts) / 2 < len(numbers) < len(texts):
        odd = next(at for at in texts if at not in numbers)
        raise InputError(f"The column {column} holds numbers, but {texts[odd]!r} for {odd[0]}. Write a number or n/a.")
    table: ByVisit = {who: {} for who in cells}
    for (who, visit), text in texts.items():
        table[who][visit] = numbers[who, visit] if len(numbers) == len(texts) else text
    return table


def _score(cells: Sessions, name: str, grouping: Grouping) -> dict[str, dict[str, float]]:
    column = _column(cells, name, "--scores", grouping)
    if name in _names(grouping.covariates):
        raise InputError(f"{name} is both a score and a covariate, so nothing of it would be left to test. Choose one.")
    if words := [value for visits in column.values() for value in visits.values() if isinstance(value, str)]:
        raise InputError(f"--scores: the column {name} holds {words[0]!r}. A score must be a number or n/a.")
    return {who: {visit: float(value) for visit, value in visits.items()} for who, visits in column.items()}


def _changes(column: ByVisit) -> bool:
    return any(len(set(visits.values())) > 1 for visits in column.values())


def _is_clock(name: str, column: ByVisit, times: Mapping[str, Mapping[str, float]]) -> bool:
    """Age at each visit is time by another name: adjusting for it would remove the very change that is studied."""
    values = {value for visits in column.values() for value in visits.values()}
    if any(isinstance(value, str) for value in values):
        return False
    if CLOCK_NAMES.search(name):
        return True
    pairs = [np.array([(times[who][at], value) for at, value in own.items()]) for who, own in column.items() if own]
    time, value = np.concatenate([pair - pair[0] for pair in pairs]).T
    stepwise = len(values) <= max(map(len, pairs))  # the code of a scanner or a coil, which all changed together
    return not stepwise and bool(time @ value > CLOCK_CORRELATION * np.sqrt((time @ time) * (value @ value)))


def _number(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _require_column(attributes: Attributes, column: str, flag: str) -> None:
    if column not in (columns := sorted({name for row in attributes.values() for name in row})):
        raise InputError(f"{flag}: the subjects' table has no column {column}; it has {', '.join(columns) or 'none'}.")
