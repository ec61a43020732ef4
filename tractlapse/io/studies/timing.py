"""The order of a subject's visits, and the days between them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

from tractlapse.core.errors import bad_file
from tractlapse.io.studies.records import Records
from tractlapse.io.studies.visit_labels import LabelOrder, order_labels
from tractlapse.io.studies.visit_labels import natural_key as natural_key
from tractlapse.io.studies.visit_times import Clock, scans_clock, sidecar_clock, table_clocks
from tractlapse.io.tabular.dates import parse_dates as parse_dates
from tractlapse.io.tabular.sheets import column_name
from tractlapse.settings.inputs import Selection

Sidecars = Mapping[str, Mapping[str, Any]]  # visit label to its diffusion scan's metadata

LONGEST_STUDY_DAYS = 50 * 365.25  # diffusion imaging is younger


@dataclass(frozen=True)
class Timeline:
    days: dict[str, float | None]  # visit label to measured days since the first visit, in order of time
    source: str  # what the order was taken from
    nominal: dict[str, float] = field(default_factory=dict)  # when none were measured, the days of the schedule
    doubt: str = ""  # when the order is a guess: that it is, and how to set it


def read_timeline(
    folder: Path,
    labels: Sequence[str],
    selection: Selection | None = None,
    records: Records | None = None,
    sidecars: Sidecars | None = None,
) -> Timeline:
    """The visits of the subject in `folder`: as the user orders them, else by their times, else by their labels."""
    selection = selection or Selection()
    sham = _visit(selection.sham_session)
    points = [label for label in labels if label != sham] or list(labels)
    if len(labels) == 1:
        return Timeline({labels[0]: 0.0}, "a single visit")
    named = _named_order(points, _visit(selection.baseline))
    clocks = _clocks(folder, labels, selection, records or Records(folder.parent), sidecars or {})
    clock = _best(clocks, points, named) if len(points) > 1 else None
    if clock and clock.has_unit and (times := [clock.times[label] for label in points if label in clock.times]):
        _require_possible(clock, times)
    if selection.session_order:
        timeline = _as_given(folder, points, [_visit(label) for label in selection.session_order], clock, named)
    elif clock and set(points) <= set(clock.times):
        timeline = _by_clock(clock, named)
    else:
        timeline = _by_name(named, clock)
    return _with_sham(timeline, sham, clock) if len(points) < len(labels) else timeline


def _require_possible(clock: Clock, times: Sequence[float]) -> None:
    """A slip such as the year 2202, or -999 for a missing day, would set the order and every rate."""
    if (span := max(times) - min(times)) > LONGEST_STUDY_DAYS:
        raise bad_file(clock.path, f"puts {span / 365.25:.0f} years between two visits", "Check the years")
    if not clock.dates and min(times) in (-999, -9999):
        raise bad_file(clock.path, f"has {min(times):g} in {clock.source}", "Write n/a for a missing time")


def _visit(label: str | None) -> str:
    return f"ses-{label.removeprefix('ses-')}" if label else ""


def _named_order(labels: Sequence[str], baseline: str) -> LabelOrder:
    """Where the labels do not tell, the visit that the user calls the baseline comes first."""
    named = order_labels(labels)
    if named.certain or baseline not in labels:
        return named
    rest = order_labels([label for label in labels if label != baseline])
    return LabelOrder([baseline, *rest.labels], rest.certain)


def _clocks(
    folder: Path, labels: Sequence[str], selection: Selection, records: Records, sidecars: Sidecars
) -> Iterator[Clock]:
    """In order of trust: dates and elapsed times, and only then ages, which are often rounded."""
    wanted = column_name(selection.time_column) if selection.time_column else None
    clocks = [clock for table in records.tables(folder.name) for clock in table_clocks(table, labels, wanted)]
    if wanted and not clocks:
        cause = f"has no column {wanted} in a sessions.tsv, or in a participants.tsv with a row for each visit"
        raise bad_file(folder, cause, "Check --time-column")
    rough = [clock for clock in clocks if clock.nominal or "age" in clock.source.split()[0]]
    yield from (clock for clock in clocks if clock not in rough)
    if not wanted:
        yield from (scans_clock(root / folder.name, labels) for root in records.roots)
        yield sidecar_clock(folder, sidecars)
    yield from rough


def _best(clocks: Iterator[Clock], labels: Sequence[str], named: LabelOrder) -> Clock | None:
    """The first that times every visit; failing that, the one that times the most."""
    partial = []
    for clock in clocks:
        times = {label: clock.times[label] for label in labels if label in clock.times}
        if clock.error or (len(times) > 1 and not _anonymised(times, clock, named)):
            if len(times) == len(labels):
                return clock
            partial.append(clock)
    for clock in partial:
        if clock.error:
            raise clock.error
    return max(partial, key=lambda clock: len(clock.times), default=None)


def _anonymised(times: Mapping[str, float], clock: Clock, named: LabelOrder) -> bool:
    """Equal times are none. Hours of one date are a sitting, unless it is a stock date or the labels object."""
    if len(set(times.values())) == 1:
        return True
    if not clock.dates or len(days := {math.floor(time) for time in times.values()}) > 1:
        return False
    day = date.fromordinal(max(1, days.pop()))
    against = named.certain and not _rising([times[label] for label in named.labels if label in times])
    apart = bool(named.days) and max(named.days.values()) - min(named.days.values()) > 1
    return (day.month, day.day) == (1, 1) or against or apart


def _rising(times: Sequence[float]) -> bool:
    return all(early <= late for early, late in pairwise(times))


def _by_clock(clock: Clock, named: LabelOrder) -> Timeline:
    ordered = sorted(named.labels, key=clock.times.__getitem__)
    ties = [list(tie) for _, tie in groupby(ordered, clock.times.__getitem__)]
    certain = named.certain or all(order_labels(tie).certain for tie in ties)
    against = ", against the order of their names" if named.certain and ordered != named.labels else ""
    return replace(_timed(ordered, clock), source=clock.source + against, doubt="" if certain else _doubt(ordered))


def _by_name(named: LabelOrder, clock: Clock | None) -> Timeline:
    source = "their names"
    if clock:
        undated = ", ".join(label for label in named.labels if label not in clock.times)
        if not _rising([clock.times[label] for label in named.labels if label in clock.times]):
            cause = f"gives no time for {undated}, and the other visits are not in the order of their names"
            raise bad_file(clock.path, cause, "Add the missing time, or give --session-order")
        source += f", since no time is given for {undated}"
    timeline = _timed(named.labels, clock) if clock else _scheduled(named.labels, named)
    return replace(timeline, source=source, doubt="" if named.certain else _doubt(named.labels))


def _as_given(
    folder: Path, labels: Sequence[str], order: list[str], clock: Clock | None, named: LabelOrder
) -> Timeline:
    if unlisted := [label for label in labels if label not in order]:
        cause = f"has the visit {unlisted[0]}, which --session-order does not list"
        raise bad_file(folder, cause, "Add it there, or leave it out with --session-label")
    ordered = sorted(labels, key=order.index)
    if clock and not _rising([clock.times[label] for label in ordered if label in clock.times]):
        return Timeline(dict.fromkeys(ordered), f"--session-order, against {clock.source}")
    return replace(_timed(ordered, clock) if clock else _scheduled(ordered, named), source="--session-order")


def _timed(ordered: list[str], clock: Clock) -> Timeline:
    start = clock.times.get(ordered[0])
    if start is None or not clock.has_unit:
        return Timeline(dict.fromkeys(ordered), "")
    days = {label: round(clock.times[label] - start, 4) for label in ordered if label in clock.times}
    if clock.nominal:
        return Timeline(dict.fromkeys(ordered), "", days)
    return Timeline({label: days.get(label) for label in ordered}, "")


def _scheduled(ordered: list[str], named: LabelOrder) -> Timeline:
    times = named.days if ordered == named.labels else {}
    return _timed(ordered, Clock("", Path(), times, nominal=named.nominal))


def _with_sham(timeline: Timeline, sham: str, clock: Clock | None) -> Timeline:
    """The sham has no say in the order or the origin of time. It stands at its own time, or else by its name."""
    first, days = next(iter(timeline.days)), timeline.days
    if not clock or days[first] is None or sham not in clock.times or None in days.values():
        labels = list(days)
        labels.insert(order_labels([*labels, sham]).labels.index(sham), sham)
        return replace(timeline, days={label: days.get(label) for label in labels})
    days = days | {sham: round(clock.times[sham] - clock.times[first], 4)}
    return replace(timeline, days=dict(sorted(days.items(), key=lambda item: item[1] or 0)))


def _doubt(ordered: Sequence[str]) -> str:
    return (
        f"The order {', '.join(ordered)} was assumed: neither dates nor the labels tell it. If it is wrong, a loss "
        "reads as a gain. Set it with --session-order, or with dates in sessions.tsv."
    )
