"""The times that a study records for a subject's visits: in its tables, its scans.tsv and its sidecars."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError, bad_file
from tractlapse.io.studies.records import VisitTable
from tractlapse.io.studies.visit_labels import DAYS_A_MONTH, DAYS_A_YEAR, UNIT_DAYS
from tractlapse.io.tabular.dates import parse_dates
from tractlapse.io.tabular.sheets import read_sheet, row_of
from tractlapse.io.tabular.tables import MISSING

_OCCASION = "(acq|acquisition|session|ses|scan|visit|exam|examination|mri|mr|study|imaging|interview)"
DATE_COLUMN = re.compile(rf"acq(uisition)?_?time|({_OCCASION}_?)?date(_?time)?|date_(of_)?{_OCCASION}")
AGE_COLUMN = re.compile(rf"({_OCCASION}_)?age(_?at)?(_?{_OCCASION})?(_in)?(_?(?P<unit>[a-z]+))?")
# Time since one fixed event. An interval might count from the previous visit, and a "month" be the calendar's.
_EVENT = "(baseline|bl|first(_scan|_visit)?|enroll?ment|inclusion|injury|onset|stroke|surgery|birth)"
ELAPSED_COLUMNS = tuple(
    re.compile(pattern)
    for pattern in (
        r"(?P<unit>days|weeks|months|years)(_(elapsed|bl|diff))?",
        rf"(?P<unit>[a-z]+)_(from|since|after|post)_?{_EVENT}",
        rf"(diff|delta|elapsed|time|study|visit|followup|time_(from|since)_{_EVENT})(_in)?_(?P<unit>[a-z]+)",
        rf"(time|elapsed|time_(from|since)_{_EVENT})(?P<unit>)",
    )
)
ALWAYS_NUMBERS = ("days", "days_from_baseline", "days_since_baseline")
SIDECAR_DATES = ("AcquisitionDateTime", "AcquisitionDate", "StudyDate")


@dataclass(frozen=True)
class Clock:
    """One record of when visits were."""

    source: str
    path: Path
    times: dict[str, float]  # days from any origin; a visit without a time is absent
    dates: bool = False
    has_unit: bool = True  # otherwise the times give only the order
    nominal: bool = False
    error: InputError | None = None  # why it could not be read


def table_clocks(table: VisitTable, labels: Sequence[str], wanted: str | None = None) -> list[Clock]:
    """Every column that is named like a time: dates, then elapsed times, then ages. Or else the `wanted` one."""
    names = list(dict.fromkeys(name for row in table.rows.values() for name in row))
    if wanted:
        return [_column_clock(table, labels, wanted, named=True)] if wanted in names else []
    dates = sorted((name for name in names if DATE_COLUMN.fullmatch(name)), key=lambda name: name != "acq_time")
    units = {name: unit for name in names if name not in dates and _is_time(name) and (unit := _unit(table, name))}
    numbers = sorted(units, key=lambda name: (bool(AGE_COLUMN.fullmatch(name)), units[name]))
    return [_column_clock(table, labels, name, named=False) for name in dates + numbers]


def scans_clock(folder: Path, labels: Sequence[str]) -> Clock:
    """acq_time in each visit's scans.tsv: the diffusion scan's, or else any other's."""
    times, source = {}, "acq_time in scans.tsv"
    for label in labels:
        if (path := folder / label / f"{folder.name}_{label}_scans.tsv").is_file():
            try:
                rows = read_sheet(path, "filename")
                cells = {name: row["acq_time"] for name, row in rows.items() if row.get("acq_time", MISSING) != MISSING}
                if own := [cell for name, cell in cells.items() if "_dwi." in name] or list(cells.values()):
                    times[label] = min(parse_dates(path, own))
            except InputError as error:
                return Clock(source, path, {}, error=error)
    return Clock(source, folder, times, dates=True)


def sidecar_clock(folder: Path, sidecars: Mapping[str, Mapping[str, Any]]) -> Clock:
    times = {label: day for label, sidecar in sidecars.items() if (day := sidecar_day(sidecar)) is not None}
    return Clock("the acquisition dates in their sidecars", folder, times, dates=True)


def sidecar_day(sidecar: Mapping[str, Any]) -> float | None:
    for name in SIDECAR_DATES:
        try:
            return parse_dates(Path(), [re.sub(r"^(\d{8})(\d\d)(\d\d)(\d\d\S*)$", r"\1 \2:\3:\4", str(sidecar[name]))])[
                0
            ]
        except (KeyError, InputError):  # absent, or overwritten to hide it
            continue
    return None


def _column_clock(table: VisitTable, labels: Sequence[str], name: str, *, named: bool) -> Clock:
    rows = {label: row for label in labels if (row := row_of(table.rows, label))}
    cells = {label: row[name] for label, row in rows.items() if row.get(name, MISSING) != MISSING}
    source, unit = f"{name} in {table.name}", _unit(table, name)
    numbers = {label: number for label, cell in cells.items() if (number := _number(cell)) is not None}
    if DATE_COLUMN.fullmatch(name) or (named and not unit and (len(numbers) < len(cells) or "date" in name)):
        try:
            return Clock(source, table.path, _dates(table, name, cells), dates=True, nominal=table.shared)
        except InputError as error:
            return Clock(source, table.path, {}, error=error)
    if len(numbers) < len(cells):  # as an age of 89+
        fault = bad_file(table.path, f"the column {name} holds text that is not a number", "Give numbers, or n/a")
        return Clock(source, table.path, {}, error=fault if named or name in ALWAYS_NUMBERS else None)
    if AGE_COLUMN.fullmatch(name) and unit == DAYS_A_YEAR:
        source += ", read as years"
        # Ages in whole years do not tell when, within a year, the visits were.
        numbers = numbers if len(set(numbers.values())) == len(numbers) else {}
    times = {label: number * (unit or 1) for label, number in numbers.items()}
    return Clock(source, table.path, times, has_unit=bool(unit), nominal=table.shared)


def _dates(table: VisitTable, name: str, cells: Mapping[str, str]) -> dict[str, float]:
    try:
        return dict(zip(cells, parse_dates(table.path, list(cells.values())), strict=True))
    except InputError:
        # Rows of visits that are not used still help to tell days from months.
        column = list(dict.fromkeys(row[name] for row in table.every_row if row.get(name, MISSING) != MISSING))
        days = dict(zip(column, parse_dates(table.path, column), strict=True))
        return {label: days[cell] for label, cell in cells.items()}


def _is_time(name: str) -> bool:
    found = (pattern.fullmatch(name) for pattern in (AGE_COLUMN, *ELAPSED_COLUMNS))
    return any(match and (not match["unit"] or match["unit"] in UNIT_DAYS) for match in found)


def _unit(table: VisitTable, name: str) -> float | None:
    """Days in the column's unit: by its sidecar, else by its name."""
    for text in (table.units(name), name):
        words = re.findall(r"[a-z]+", re.sub(r"^age", "", text.lower()))
        if units := [UNIT_DAYS[word] for word in words if word in UNIT_DAYS]:
            return units[0]
    if name == "interview_age":  # the NIMH Data Archive's
        return DAYS_A_MONTH
    return DAYS_A_YEAR if "age" in name.split("_") or (_is_time(name) and AGE_COLUMN.fullmatch(name)) else None


def _number(cell: str) -> float | None:
    try:
        return float(cell) if math.isfinite(float(cell)) else None
    except ValueError:
        return None
