"""One test of the trend over all of a subject's visits."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.change import report
from tractlapse.change.conclusion import FEWEST_VISITS as FEWEST_VISITS
from tractlapse.change.conclusion import Conclusion
from tractlapse.change.files import bids_endings, summary_of, write_test
from tractlapse.core.geometry import Grid
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.outputs import THRESHOLD_KEYS, PairIdentity, identity_keys
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json
from tractlapse.quality.check import Check, failures
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Block, Section, Text

SUMMARY = "desc-trend_summary.json"


@dataclass(frozen=True)
class Series:
    """The visits that enter the trend, in order of time."""

    labels: tuple[str, ...]
    times: tuple[float, ...]
    dated: bool  # otherwise the visits count as evenly spaced
    left_out: tuple[str, ...]
    checks: tuple[Check, ...]
    grid: Grid | None  # of the baseline as acquired


def series_of(days: dict[str, float | None], comparisons: dict[str, Comparison]) -> Series:
    """`days` holds every time point, and `comparisons` each but the baseline. Those that were stopped are left out."""
    stopped = tuple(label for label, one in comparisons.items() if one.change is None)
    kept = {label: day for label, day in days.items() if label not in stopped}
    known = [day for day in kept.values() if day is not None]
    dated = len(known) == len(kept) and len(set(known)) > 1
    times = known if dated else [float(index) for index, label in enumerate(days) if label in kept]
    passed = [one for one in comparisons.values() if one.change is not None]
    checks = tuple(check for one in passed for check in one.checks)
    return Series(tuple(kept), tuple(times), dated, stopped, checks, passed[0].grids[0] if passed else None)


def notes_on(series: Series, identity: PairIdentity) -> list[str]:
    notes = [note for note in (identity.scanner_note, identity.mask_note) if note]
    if not series.dated:
        notes.append("The visits have no distinct dates, so the trend takes them as evenly spaced.")
    if series.left_out:
        notes.append(f"Left out of the trend, as stopped by quality control: {', '.join(series.left_out)}.")
    return notes


def summarise_trend(conclusion: Conclusion, series: Series, identity: PairIdentity, scale: float) -> dict[str, Any]:
    """A comparison's keys, with those of the fixed thresholds empty."""
    return {
        "verdict": conclusion.answer,
        "reason": conclusion.reason,
        **identity_keys(identity),
        "baseline": series.labels[0],
        "followup": series.labels[-1],
        "interval_days": series.times[-1] - series.times[0] if series.dated else None,
        "visits": [
            {"session": label, "days": time if series.dated else None}
            for label, time in zip(series.labels, series.times, strict=True)
        ],
        **dict.fromkeys(THRESHOLD_KEYS),
        "brain_scale": scale,
        "qc": "fail" if failures(series.checks) else "pass",
        "warnings": [*conclusion.warnings, *notes_on(series, identity)],
        "test": summary_of(conclusion),
    }


def write_trend(
    folder: Path,
    naming: Naming,
    conclusion: Conclusion,
    series: Series,
    space: SubjectSpace,
    identity: PairIdentity,
    formats: Sequence[str],
) -> None:
    write_json(naming.path(folder, SUMMARY, ""), summarise_trend(conclusion, series, identity, space.scale))
    if series.grid:
        endings, baseline = bids_endings("trend"), space.placements[identity.baseline]
        found = (conclusion.evidence, conclusion.names)
        write_test(lambda name: naming.path(folder, endings[name]), *found, baseline, series.grid, formats)


def trend_section(conclusion: Conclusion, series: Series, identity: PairIdentity) -> Section:
    blocks: list[Block] = [report.banner(conclusion), *report.region_table(conclusion)]
    blocks += [Text(f"Caution. {note}", "warning") for note in (*conclusion.warnings, *notes_on(series, identity))]
    if conclusion.names.regions:
        unit = ("Nominal days" if identity.interval_is_nominal else "Days") if series.dated else "Visit"
        blocks.append(report.courses(conclusion.names.regions, series.times, series.labels, unit))
    blocks.append(
        Text(
            f"Sizes are those of a straight line, from {series.labels[0]} to {series.labels[-1]}. A change that came "
            "and went can escape it, and shows in the comparisons below. Each of those has a p of its own.",
            "note",
        )
    )
    methods = "The same test was applied to each fibre's slope over all visits."
    title, ends = f"Trend over {len(series.labels)} visits", (series.labels[0], series.labels[-1])
    return Section(title, [*blocks, *report.overlay(conclusion, title, ends)], methods)
