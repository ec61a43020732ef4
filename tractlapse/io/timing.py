"""The order of a subject's visits, and the days between them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from tractlapse.errors import bad_file
from tractlapse.io.sheets import read_sheet, row_of
from tractlapse.io.tables import MISSING

DATE_COLUMNS = ("acq_time", "acq_date", "session_date", "scan_date", "visit_date", "date")
DAYS_PER_UNIT = {"days": 1.0, "days_from_baseline": 1.0, "days_since_baseline": 1.0, "age": 365.25}
DAY_SECONDS = 86_400
CLOCK = re.compile(
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)?$", re.IGNORECASE
)
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.IGNORECASE)
PLAIN_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y")
EITHER_FORMATS = (("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y"), ("%y %m %d",))
SPREADSHEET_DAY = re.compile(r"\d{5}(\.\d+)?")
SPREADSHEET_EPOCH = datetime(1899, 12, 30).toordinal()
FIRST_WORDS = re.compile(r"ses-(pre|base|before|test|bl$)", re.IGNORECASE)


@dataclass(frozen=True)
class Timeline:
    days: dict[str, float | None]  # visit label to days since the first visit, in order of time
    source: str  # what the order was taken from


def natural_key(label: str) -> list[tuple[int, str]]:
    """Sorts ses-2 before ses-10."""
    return [(int(part), "") if part.isdecimal() else (-1, part.casefold()) for part in re.split(r"(\d+)", label)]


def read_timeline(folder: Path, labels: Sequence[str]) -> Timeline:
    """The visits of the subject in `folder`, by sessions.tsv, else by their scans.tsv, else by name."""
    # Alphabetical order would put ses-post before ses-pre, and so call an injury a recovery.
    named = sorted(labels, key=lambda label: (not FIRST_WORDS.match(label), natural_key(label)))
    if len(named) == 1:
        return Timeline({named[0]: 0.0}, "a single visit")
    path = folder / f"{folder.name}_sessions.tsv"
    times, source = _session_times(path, named) if path.exists() or path.is_symlink() else ({}, "")
    if len(times) < len(named) and len(scanned := _scan_times(folder, named)) > len(times):
        times, source = scanned, "acq_time in scans.tsv"
    if len(times) == len(named):
        named.sort(key=times.__getitem__)
    else:
        dated = [times[label] for label in named if label in times]
        undated = ", ".join(label for label in named if label not in times)
        if any(later < earlier for earlier, later in pairwise(dated)):
            cause = f"gives no time for {undated}, and the other visits are not in the order of their names"
            raise bad_file(path, cause, "Add the missing acq_time")
        source = f"their names, since no time is given for {undated}" if path.exists() or dated else "their names"
    start = times.get(named[0])
    days = {n: round(times[n] - start, 4) if start is not None and n in times else None for n in named}
    return Timeline(days if len(times) > 1 else dict.fromkeys(named), source)


def parse_dates(path: Path, cells: Sequence[str]) -> list[float]:
    """Days since a fixed origin. All cells must follow one order of day and month, and only one may fit."""
    readings = [[_day_number(cell, PLAIN_FORMATS + formats) for cell in cells] for formats in EITHER_FORMATS]
    if all(re.match(r"\d\d?\.\d\d?\.", cell) for cell in cells):
        del readings[1:]  # dates with points put the day first
    whole = {tuple(day for day in days if day is not None) for days in readings if None not in days}
    if len(whole) == 1:
        return list(whole.pop())
    if whole:
        cell = next(cell for index, cell in enumerate(cells) if len({days[index] for days in whole}) > 1)
        raise bad_file(path, f"the date {cell} may have the day or the month first", "Write dates as 2024-02-01")
    unread = [cell for index, cell in enumerate(cells) if all(days[index] is None for days in readings)]
    cause = f"{unread[0]!r} is not a date" if unread else "its dates mix day-first and month-first order"
    raise bad_file(path, cause, "Write dates as 2024-02-01")


def _session_times(path: Path, labels: Sequence[str]) -> tuple[dict[str, float], str]:
    """Times from the column that covers the most visits."""
    sheet = read_sheet(path, "session_id", "ses-")
    rows = {label: row for label in labels if (row := row_of(sheet, label))}
    name = max(
        (*DATE_COLUMNS, *DAYS_PER_UNIT),
        key=lambda name: sum(row.get(name, MISSING) != MISSING for row in rows.values()),
    )
    cells = {label: row[name] for label, row in rows.items() if row.get(name, MISSING) != MISSING}
    if name in DATE_COLUMNS:
        # Rows of visits that are not used still help to tell days from months.
        column = [row[name] for row in sheet.values() if row.get(name, MISSING) != MISSING]
        days = dict(zip(column, parse_dates(path, column), strict=True))
        return {label: days[cell] for label, cell in cells.items()}, f"{name} in sessions.tsv"
    try:
        times = {label: float(cell) * DAYS_PER_UNIT[name] for label, cell in cells.items()}
    except ValueError as error:
        if name == "age":  # as 89+, or a range
            return {}, ""
        raise bad_file(path, f"the column {name} holds text that is not a number", "Give numbers, or n/a") from error
    # Ages in whole years do not tell when, within a year, the visits were.
    return ({} if name == "age" and len(set(times.values())) < len(times) else times), f"{name} in sessions.tsv"


def _scan_times(folder: Path, labels: Sequence[str]) -> dict[str, float]:
    times = {}
    for label in labels:
        if (path := folder / label / f"{folder.name}_{label}_scans.tsv").is_file():
            rows = [row for name, row in read_sheet(path, "filename").items() if "_dwi." in name]
            if cells := [row["acq_time"] for row in rows if row.get("acq_time", MISSING) != MISSING]:
                times[label] = min(parse_dates(path, cells))
    return times


def _day_number(cell: str, formats: Sequence[str]) -> float | None:
    if SPREADSHEET_DAY.fullmatch(cell):
        return SPREADSHEET_EPOCH + float(cell)
    clock = CLOCK.search(cell)
    date = WEEKDAY.sub("", cell[: clock.start()] if clock else cell)
    date = re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=sep)t\b", "", date, flags=re.IGNORECASE)
    for form in formats:
        try:
            day = datetime.strptime(" ".join(re.findall(r"\w+", date)), form).toordinal()
        except ValueError:
            continue
        return day + (_seconds(clock) / DAY_SECONDS if clock else 0.0)
    return None


def _seconds(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = clock.groups("")
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    zone = int(f"{sign}1") * (60 * int(zone_hours or 0) + int(zone_minutes or 0))
    return 60 * (60 * hour + int(minutes) - zone) + float(seconds.replace(",", ".") or 0)
