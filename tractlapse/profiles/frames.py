"""A long table of measures, groups and covariates, checked and turned into profiles and a design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tractlapse.bundles.tables import (
    _COMPARABLE_COLUMNS,
    LABELS,
    LEADING_METHODS,
    NODDI_COLUMNS,
    _row_is_comparable,
    plain_measure,
)
from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.errors import InputError
from tractlapse.io.studies.timing import LONGEST_STUDY_DAYS
from tractlapse.io.studies.visit_labels import order_labels
from tractlapse.io.tabular.frames import Frame, keyed, numbers_of, texts_of
from tractlapse.io.tabular.tables import MISSING
from tractlapse.profiles._table_faults import CODES, from_one_end, in_one_unit, missing_codes, without_codes
from tractlapse.profiles.collection import Collection, Course, Visits
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.cohort import Design, resolve_design
from tractlapse.stats.scanners import SCANNER_COLUMNS

KEYS = ("participant_id", "session_id", "bundle", "node")
BOOKKEEPING = (
    *KEYS,
    "days",
    "arc_mm",
    "shift_mm",
    "similarity",
    "streamlines",
    "b_value",
    "shells",
    "method",
    "note",
    *_COMPARABLE_COLUMNS,
)
MOST_NODES = 10_000


def study_of(frame: Frame, measures: Sequence[str] | None, grouping: Grouping) -> tuple[Collection, Design]:
    """Without a column `node`, each profile has one. What had to be assumed is among the design's notes."""
    frame, notes = _one_method(keyed(frame))
    frame = _without_coded_covariates(_one_spelling(frame, notes), grouping, notes)
    chosen = _measures(frame, measures, grouping)
    visits, which = _visits(frame)
    design = _design(frame, visits, which, grouping)
    values, faults = {}, list[str]()
    for name, column in chosen.items():
        values[name], codes = without_codes(_values(frame, column), name)
        faults += codes
    profiles, units = in_one_unit(_collection(frame, values, visits, which))
    profiles, ends = from_one_end(profiles)
    return profiles, replace(design, notes=(*notes, *faults, *units, *ends, *design.notes))


def _one_spelling(frame: Frame, notes: list[str]) -> Frame:
    """SUB-01 and sub-01 are one person."""
    for key in KEYS[:2]:
        first: dict[str, str] = {}
        spelled = {text: first.setdefault(text.casefold(), text) for text in sorted(frame[key].unique(), reverse=True)}
        if others := [text for text, usual in spelled.items() if text != usual]:
            notes.append(
                f"Labels that differ only in letter case are one, such as {others[0]} and {spelled[others[0]]}."
            )
            frame = frame.assign(**{key: frame[key].map(spelled)})
    return frame


def _without_coded_covariates(frame: Frame, grouping: Grouping, notes: list[str]) -> Frame:
    for name in dict.fromkeys(name.lower() for name in ("days", *grouping.covariates, *grouping.scores)):
        if name not in frame or frame[name].dtype.kind not in "if":
            continue
        values = numbers_of(frame[name], name)
        coded = missing_codes(values)
        if name == "days" and (coded := (values <= -999) & np.isin(values, CODES) | coded & (values > 999)).any():
            who = frame["participant_id"][coded].iloc[0]
            raise InputError(f"{who} has {values[coded][0]:g} days, a code for a missing value. Write the day, or n/a.")
        if coded.any():
            count = frame["participant_id"][coded].nunique()
            notes.append(f"{name} is {values[coded][0]:g} for {count} subjects. That is read as a missing value.")
            frame = frame.assign(**{name: np.where(coded, np.nan, values)})
    return frame


def _one_method(frame: Frame) -> tuple[Frame, list[str]]:
    """bundles.tsv measures each visit in several ways, which are no further visits."""
    if "method" not in frame or len(methods := set(texts_of(frame["method"]))) < 2:
        return frame, []
    if not (leading := next((name for name in LEADING_METHODS if name in methods), None)):
        raise InputError(f"The table holds several methods ({', '.join(sorted(methods))}). Keep the rows of one.")
    return frame[texts_of(frame["method"]) == leading], [f"Of the table's methods, only {leading} was used."]


def _measures(frame: Frame, wanted: Sequence[str] | None, grouping: Grouping) -> dict[str, str]:
    """Each measure's name in the results, and its column."""
    taken = {*BOOKKEEPING, *(name.lower() for name in (grouping.group_column, *grouping.covariates, *grouping.scores))}
    free = [name for name in frame.columns if name not in taken]
    if not wanted:
        if not (found := [name for name in free if plain_measure(name) in LABELS or _varies_in_a_visit(frame, name)]):
            raise InputError(f"No column is known as a measure. Name some of {', '.join(free) or 'them'} as measures.")
        return {name: name for name in found}
    columns = {}
    for name in wanted:
        alike = [one for one in frame.columns if one == name.lower()]
        if len(alike := alike or [one for one in free if plain_measure(one) == name.lower()]) != 1:
            raise InputError(f"The table has no single measure named {name}. It has {', '.join(alike or free)}.")
        columns[name] = alike[0]
    return columns


def _varies_in_a_visit(frame: Frame, name: str) -> bool:
    """A measure of unknown name differs between bundles or nodes, which a covariate does not."""
    if frame[name].dtype.kind != "f":
        return False
    return bool((frame.groupby(["participant_id", "session_id"])[name].nunique() > 1).any())


def _visits(frame: Frame) -> tuple[list[tuple[str, str]], IntArray]:
    """The pairs of subject and visit in order of their labels, and the pair of each row."""
    (people, who), (labels, when) = (_coded(frame[name]) for name in KEYS[:2])
    pairs, which = np.unique(who * len(labels) + when, return_inverse=True)
    return [(people[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs.tolist()], which


def _coded(column: Any, *, sort: bool = True) -> tuple[list[str], IntArray]:
    codes, labels = column.factorize(sort=sort)
    return list(labels), codes


def _design(frame: Frame, visits: Sequence[tuple[str, str]], which: IntArray, grouping: Grouping) -> Design:
    group = grouping.group_column.lower()
    names = [name.lower() for name in (group, "days", *grouping.covariates, *grouping.scores, *SCANNER_COLUMNS)]
    if lacking := [name for name in names[2 : -len(SCANNER_COLUMNS)] if name not in frame]:
        raise InputError(f"The table has no column {lacking[0]}. It has {', '.join(frame.columns)}.")
    columns = {
        name: _by_visit(frame, name, visits, which, levels=name != group)
        for name in dict.fromkeys(names)
        if name in frame
    }
    sessions: dict[str, dict[str, dict[str, str]]] = {}
    for index, (who, visit) in enumerate(visits):
        sessions.setdefault(who, {})[visit] = {name: column[index] for name, column in columns.items()}
    attributes = {}
    for who, own in sessions.items():
        if len(groups := {row.pop(group, MISSING) for row in own.values()} - {MISSING}) > 1:
            raise InputError(f"{who} is in the groups {' and '.join(sorted(groups))}. Give each subject one group.")
        attributes[who] = {group: groups.pop() if groups else MISSING} if group in frame else {}
    days, doubts = {}, {}
    for who, own in sessions.items():
        days[who], doubts[who] = _days(who, {visit: row.get("days", MISSING) for visit, row in own.items()})
    design, remedy = (
        resolve_design(attributes, days, grouping, sessions),
        "Give each visit's time in a column named days.",
    )
    if "nominal" in doubts.values() and design.time_unit == "year":
        design = replace(design, notes=(*design.notes, f"Times are nominal, from the visits' labels. {remedy}"))
    for who in [who for who, doubt in doubts.items() if doubt == "guessed"][:1]:
        guess = f"The order of visits is a guess from their labels, as {', '.join(days[who])} for {who}. {remedy}"
        design = replace(design, warnings=(*design.warnings, guess))
    return design


def _by_visit(
    frame: Frame, name: str, visits: Sequence[tuple[str, str]], which: IntArray, *, levels: bool
) -> list[str]:
    """One text for each visit, from those of its rows that have one."""
    column = frame[name]
    if name == "days":
        column = type(column)(numbers_of(column, name))
    codes, values = column.factorize()
    texts = texts_of(values.to_series())
    if levels and column.dtype == "category" and column.cat.categories.dtype.kind in "if":
        texts = np.array([f"{name} {text}" for text in texts])  # numbered levels are no quantities
    pairs = np.unique((which * len(texts) + codes)[codes >= 0])
    result = [MISSING] * len(visits)
    for visit, code in (divmod(pair, len(texts)) for pair in pairs.tolist()):
        if texts[code] != MISSING and result[visit] not in (MISSING, texts[code]):
            both = f"{result[visit]} and {texts[code]}"
            raise InputError(
                f"{' '.join(visits[visit]).strip()} has two values of {name}, {both}. Give each visit one."
            )
        result[visit] = result[visit] if texts[code] == MISSING else str(texts[code])
    return result


def _days(who: str, cells: dict[str, str]) -> tuple[dict[str, float | None], str]:
    """Days since the first visit in order of time, and whether they are nominal or the order is guessed."""
    dated = {visit: float(cell) for visit, cell in cells.items() if cell != MISSING}
    if dated and (span := max(dated.values()) - min(dated.values())) > LONGEST_STUDY_DAYS:
        last = max(dated, key=dated.__getitem__)
        raise InputError(f"{who}'s visits span {span / 365.25:.0f} years, up to {last}. Check the years of its dates.")
    if len(dated) == len(cells):
        return {visit: dated[visit] - min(dated.values()) for visit in sorted(dated, key=dated.__getitem__)}, ""
    named = order_labels([label if label.startswith("ses-") else f"ses-{label}" for label in cells])
    ordered = [label if label in cells else label.removeprefix("ses-") for label in named.labels]
    known = [dated[visit] for visit in ordered if visit in dated]
    if known != sorted(known):
        undated = ", ".join(visit for visit in ordered if visit not in dated)
        raise InputError(f"{who} has no days for {undated}, and the rest are not in their labels' order. Add the days.")
    if not known and named.days:
        days = [named.days[label] - named.days[named.labels[0]] for label in named.labels]
        return dict(zip(ordered, days, strict=True)), "nominal" * named.nominal
    return dict.fromkeys(ordered), "" if named.certain else "guessed"


def _collection(
    frame: Frame, values: dict[str, FloatArray], visits: Sequence[tuple[str, str]], which: IntArray
) -> Collection:
    bundles, bundle = _coded(frame["bundle"], sort=False)
    nodes = numbers_of(frame["node"], "node") if "node" in frame else np.zeros(len(frame))
    if not (nodes == np.rint(nodes)).all() or np.ptp(nodes) > MOST_NODES:
        raise InputError(f"The column node must count the places along a bundle: whole numbers, at most {MOST_NODES}.")
    arcs = numbers_of(frame["arc_mm"], "arc_mm") if "arc_mm" in frame else np.full(len(frame), np.nan)
    curves: dict[tuple[str, str], Visits] = {}
    courses = {}
    for index, name in enumerate(bundles):
        rows = np.flatnonzero(bundle == index)
        labels, node = np.unique(nodes[rows].astype(int), return_inverse=True)
        arc = np.full(len(labels), np.nan)
        arc[node] = arcs[rows]
        courses[name] = Course(name, labels, arc if np.isfinite(arc).all() else None)
        for measure, column in values.items():
            table = np.full((len(visits), len(labels)), np.nan)
            known = np.isfinite(column[rows])
            table[which[rows][known], node[known]] = column[rows][known]
            if (clash := known & ~np.isclose(table[which[rows], node], column[rows], 1e-9, 0)).any():
                place = " ".join(
                    (*visits[which[rows][clash][0]], name, f"node {labels[node[clash][0]]}" * ("node" in frame))
                )
                remedy = "Keep one row, or tell the rows apart by session_id, bundle or node"
                raise InputError(f"The table has two values of {measure} for {' '.join(place.split())}. {remedy}.")
            own = curves[name, measure] = {}
            for row in np.flatnonzero(np.isfinite(table).any(1)).tolist():
                own.setdefault(visits[row][0], {})[visits[row][1]] = table[row]
    return Collection(curves, courses)


def _values(frame: Frame, column: str) -> FloatArray:
    """Without those of visits that our own tables mark as scanned otherwise than the first."""
    values, noddi = numbers_of(frame[column], column), plain_measure(column) in NODDI_COLUMNS
    marks = frame.reindex(columns=["noddi_comparable" if noddi else "comparable", "note"])
    (cell, cells), (note, notes) = (marks[name].factorize(use_na_sentinel=False) for name in marks)
    usable = np.array([[_row_is_comparable(one, text, noddi=noddi) for text in notes.map(str)] for one in cells])
    return np.where(usable[cell, note], values, np.nan)
