"""The design of a study: who is in which group, their covariates, and when their visits were."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.errors import InputError
from tractlapse.io.timing import natural_key
from tractlapse.settings.analysis import Grouping

Attributes = Mapping[str, Mapping[str, str]]  # subject to its row of participants.tsv

CONTROL_NAMES = {"control", "controls", "ctrl", "ctl", "con", "cn", "hc", "nc", "healthy", "healthycontrol", "placebo"}
ABSENT = {"", "n/a", "na", "nan"}
DAYS_A_YEAR = 365.25


@dataclass(frozen=True)
class Groups:
    of: dict[str, str] = field(default_factory=dict)  # subject to group; one without a group is absent
    control: str | None = None  # None when no group was named as the control, or is named like one

    @property
    def names(self) -> list[str]:
        """The control first. Without one, the first in order of name serves as the reference."""
        return sorted(set(self.of.values()), key=lambda name: (name != self.control, natural_key(name), name))


@dataclass(frozen=True)
class Design:
    groups: Groups
    covariates: dict[str, dict[str, float | str]]  # subject to column to value; one that lacks any is absent
    times: dict[str, dict[str, float]]  # subject to visit to time, in order
    time_unit: str  # "year", or "visit" when dates are lacking
    notes: tuple[str, ...] = ()

    def has(self, subject: str) -> bool:
        """Whether the subject can enter a model."""
        return subject in self.covariates and (subject in self.groups.of or len(self.groups.names) < 2)

    def nuisance(self, subjects: Sequence[str]) -> FloatArray:
        """(subjects, columns): centred numbers and indicators of levels, without those that repeat one another."""
        matrix = np.ones((len(subjects), 1))
        for name in self.covariates[subjects[0]]:
            values = [self.covariates[subject][name] for subject in subjects]
            levels = sorted({value for value in values if isinstance(value, str)})
            for column in [[value == level for value in values] for level in levels[1:]] if levels else [values]:
                centred = np.array(column, float) - np.mean(np.array(column, float))
                wider = np.c_[matrix, centred / (centred.std() or 1)]
                matrix = wider if np.linalg.matrix_rank(wider) == wider.shape[1] else matrix
        return matrix[:, 1:]


def resolve_groups(attributes: Attributes, grouping: Grouping) -> Groups:
    column = grouping.group_column.lower()
    if grouping.group_column != Grouping().group_column:
        _require_column(attributes, column, "--group-column")
    of = {subject: row[column] for subject, row in attributes.items() if row.get(column, "").lower() not in ABSENT}
    names = Groups(of).names
    if (wanted := grouping.control_group) is None:
        likely = [name for name in names if "".join(filter(str.isalpha, name)).lower() in CONTROL_NAMES]
        return Groups(of, likely[0] if len(likely) == 1 else None)
    if not (matches := [wanted] if wanted in names else [name for name in names if name.lower() == wanted.lower()]):
        found = ", ".join(names) or "none"
        raise InputError(f"--control-group {wanted} is not in the column {column} of participants.tsv; it has {found}.")
    return Groups(of, matches[0])


def resolve_design(
    attributes: Attributes, days: Mapping[str, Mapping[str, float | None]], grouping: Grouping
) -> Design:
    groups, covariates = resolve_groups(attributes, grouping), _covariates(attributes, grouping)
    dated = all(day is not None for visits in days.values() if len(visits) > 1 for day in visits.values())
    times = (
        {who: {visit: (day or 0) / DAYS_A_YEAR for visit, day in visits.items()} for who, visits in days.items()}
        if dated
        else _visit_numbers(days)
    )
    design = Design(groups, covariates, times, "year" if dated else "visit")
    notes = [] if dated else ["Some visits have no date in sessions.tsv, so change is given per visit, not per year."]
    if lacking := [subject for subject in attributes if not design.has(subject)]:
        notes.append(f"Left out of the models, for lack of a group or covariate: {', '.join(lacking)}.")
    if len(groups.names) > 1 and groups.control is None:
        notes.append(f"No group is named like a control, so {groups.names[0]} is the reference; see --control-group.")
    if len(counts := Counter(name.lower() for name in groups.names)) < sum(counts.values()):
        notes.append(f"Some groups differ only by case, and are kept apart: {', '.join(groups.names)}.")
    return Design(groups, covariates, times, design.time_unit, tuple(notes))


def _visit_numbers(days: Mapping[str, Mapping[str, float | None]]) -> dict[str, dict[str, float]]:
    """Where subjects share a schedule, a missed visit leaves a gap."""
    schedule = max((list(visits) for visits in days.values()), key=len)
    times = {}
    for subject, visits in days.items():
        on_schedule = [visit for visit in schedule if visit in visits] == list(visits)
        times[subject] = {visit: float((schedule if on_schedule else list(visits)).index(visit)) for visit in visits}
    return times


def _covariates(attributes: Attributes, grouping: Grouping) -> dict[str, dict[str, float | str]]:
    table: dict[str, dict[str, float | str]] = {subject: {} for subject in attributes}
    columns = list(dict.fromkeys(name.lower() for name in grouping.covariates))
    for column in columns:
        _require_column(attributes, column, "--covariates")
        if column == grouping.group_column.lower():
            raise InputError(f"--covariates names {column}, the group column. Leave it out.")
        texts = {who: row[column] for who, row in attributes.items() if row.get(column, "").lower() not in ABSENT}
        numbers = {who: number for who, text in texts.items() if (number := _number(text)) is not None}
        if len(texts) / 2 < len(numbers) < len(texts):
            odd = next(who for who in texts if who not in numbers)
            raise InputError(
                f"participants.tsv: {column} holds numbers, but {texts[odd]!r} for {odd}. Write a number or n/a."
            )
        for who, text in texts.items():
            table[who][column] = numbers[who] if len(numbers) == len(texts) else text
    return {subject: row for subject, row in table.items() if len(row) == len(columns)}


def _number(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _require_column(attributes: Attributes, column: str, flag: str) -> None:
    if column not in (columns := sorted({name for row in attributes.values() for name in row})):
        raise InputError(f"{flag}: participants.tsv has no column {column}; it has {', '.join(columns) or 'none'}.")
