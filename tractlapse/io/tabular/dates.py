"""Dates as people and scanners write them."""

import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from tractlapse.core.errors import bad_file

DAY_SECONDS = 86_400
CLOCK = re.compile(
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)?$", re.IGNORECASE
)
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.IGNORECASE)
PLAIN_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y")
EITHER_FORMATS = (("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y"), ("%y %m %d",))
SPREADSHEET_DAY = re.compile(r"\d{5}(\.\d+)?")
SPREADSHEET_EPOCH = datetime(1899, 12, 30).toordinal()
LONGEST_DATE = 80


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
    cause = f"{unread[0][:LONGEST_DATE]!r} is not a date" if unread else "its dates mix day-first and month-first order"
    raise bad_file(path, cause, "Write dates as 2024-02-01")


def _day_number(cell: str, formats: Sequence[str]) -> float | None:
    if len(cell) > LONGEST_DATE:
        return None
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
