"""Differential tractography over a cohort."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from tractlapse.change.evidence import MEASURES
from tractlapse.change.files import REGION_COLUMNS, region_row
from tractlapse.core.arrays import Array
from tractlapse.core.geometry import Volume
from tractlapse.differential.intervals import CLUMP_ASPECT, ratio_interval
from tractlapse.differential.outputs import MNI_GRID, SWEEP_COLUMNS
from tractlapse.differential.sweep import CHANGE_THRESHOLDS, LENGTH_THRESHOLDS
from tractlapse.io.tabular.tables import VISIT_COLUMNS, Cell, Column
from tractlapse.quality.check import Check

OUTLIER_Z = 3.5  # modified z-score (Iglewicz and Hoaglin 1993)
FEWEST_FOR_OUTLIERS = 5
# For each measure, the spread below which a cohort counts as uniform.
LEAST_SPREAD = {"median_change": 1.0, "registration": 0.02, "neighbour_correlation": 0.02, "motion": 0.1, "noise": 1.0}
BAD_WHEN_HIGH = ("motion", "noise")
TEST_COLUMNS = {
    "p": Column("Family-wise p of the test of change"),
    "detectable_loss": Column("Loss of anisotropy over an adult's 40 mm that would be found four times in five", "%"),
    "typical_pathway_limit": Column("The same for the fibres of one whole pathway; the median over those tested", "%"),
    "regions": Column("Regions that changed"),
    "regions_volume_mm3": Column("Sum of their volumes", "mm^3"),
    **{f"diffuse_{name}": Column(f"Change of {name} outside the regions, of baseline", "%") for name in MEASURES},
}
COLUMNS = VISIT_COLUMNS | {
    "baseline_id": Column("The visit that it is compared with"),
    "interval_days": Column("Time since that visit", "day"),
    **{
        f"{sign}_{measure}": Column(f"{meaning} with {sign}d anisotropy", units)
        for sign in ("decrease", "increase")
        for measure, meaning, units in (
            ("count", "Findings", None),
            ("volume_mm3", "Volume of the findings", "mm^3"),
            ("mean_change", "Mean change along the findings", "%"),
        )
    },
    "fdr": Column("False discovery rate of the decreases"),
    "fdr_is_upper_bound": Column("True when the increases stood in for a sham scan"),
    "verdict": Column("change, no-change or inconclusive; n/a if the comparison did not finish"),
    "change_threshold": Column("Least change of anisotropy", "%"),
    "length_threshold": Column("Least length", "mm"),
    "seeds": Column("Seed points"),
    "median_change": Column("Median change over all white matter", "%"),
    "registration": Column("Correlation of the aligned scans"),
    "neighbour_correlation": Column("Neighbouring-DWI correlation of the follow-up"),
    "qc": Column("pass; warn, if the subject's page has a warning, which note repeats; or fail"),
    "outlier": Column("The quality measures on which the comparison stands out from the cohort"),
    "note": Column("Warnings, or why the comparison stopped"),
    **TEST_COLUMNS,
    "threshold_verdict": Column("The verdict of the fixed thresholds"),
    "fdr_low": SWEEP_COLUMNS["fdr_low"],
    "fdr_high": SWEEP_COLUMNS["fdr_high"],
    "motion": Column("Mean framewise displacement of the visit that moved more", "mm"),
    "noise": Column("Noise of the noisier visit, over its diffusion-weighted signal", "%"),
}
TREND_COLUMNS = {name: COLUMNS[name] for name in ("participant_id", "interval_days", "verdict", *TEST_COLUMNS, "note")}
GROUP_REGION_COLUMNS = (
    VISIT_COLUMNS | {"session_id": Column("The follow-up, or trend"), "verdict": COLUMNS["verdict"]} | REGION_COLUMNS
)
FDR_COLUMNS = {
    "group": Column("The group compared with the controls"),
    "change_threshold": COLUMNS["change_threshold"],
    "length_threshold": COLUMNS["length_threshold"],
    "subjects": Column("Subjects in the group"),
    "controls": Column("Control subjects"),
    "volume_mm3": Column("Mean volume of decrease in the group", "mm^3"),
    "control_volume_mm3": Column("Mean volume of decrease in the controls", "mm^3"),
    "fdr": Column("control_volume_mm3 / volume_mm3, at most 1"),
    "fdr_low": Column("Lower end of its 95 % interval, over subjects"),
    "fdr_high": Column("Upper end of that interval"),
}


@dataclass(frozen=True)
class Followup:
    """What the participant level wrote for one comparison. One that stopped has only checks."""

    participant: str
    session: str
    checks: list[dict[str, Any]]
    summary: dict[str, Any]
    sweep: list[dict[str, Cell]]
    decrease: Array | None  # on the MNI grid, packed into bits
    regions: Array | None = None  # likewise
    motion: float | None = None
    warnings: tuple[str, ...] = ()  # of its two visits, beyond those in the summary


@dataclass(frozen=True)
class CohortChange:
    rows: list[dict[str, Cell]]
    rates: list[dict[str, Cell]]
    frequency: Volume
    notes: list[str]
    regions: list[dict[str, Cell]] = field(default_factory=list)
    trends: list[dict[str, Cell]] = field(default_factory=list)
    region_frequency: Volume | None = None


def gather(
    followups: Sequence[Followup],
    groups: Mapping[str, str],
    control: str | None,
    trends: Mapping[str, dict[str, Any]] | None = None,
) -> CohortChange:
    """`trends` holds the summary of each subject that has one."""
    rows = [_row(followup) for followup in followups]
    mark_outliers(rows)
    usable = [one for one in followups if one.summary.get("qc") == "pass"]
    notes = []
    settings = ("seeds", "recipe", "change_threshold", "length_threshold")
    if len({tuple(one.summary[key] for key in settings) for one in usable}) > 1:
        notes.append("Subjects were run with different seeds, recipes or thresholds, so their findings do not compare.")
    if control is None and len(set(groups.values())) > 1:
        notes.append(
            "No group is known to be healthy, so none serves as the null of a false discovery rate. A placebo arm is "
            "never taken for one. Name a healthy group with --control-group or --healthy-group."
        )
    rates = group_rates(usable, groups, control) if control else []
    if untested := sorted({one.participant for one in usable if "test" not in one.summary}):
        notes.append(
            f"The verdicts of {', '.join(untested)} come from the fixed thresholds alone, which miss milder injuries. "
            "Run the participant level again to test them."
        )
    summaries = [(one.participant, one.session, one.summary) for one in followups]
    summaries += [(participant, "trend", summary) for participant, summary in (trends or {}).items()]
    regions = [
        {"participant_id": participant, "session_id": session, "verdict": summary["verdict"]} | region_row(region)
        for participant, session, summary in summaries
        for region in summary.get("test", {}).get("regions", [])
    ]
    courses = [_trend_row(*one) for one in (trends or {}).items()]
    return CohortChange(rows, rates, frequency_map(usable), notes, regions, courses, frequency_map(usable, "regions"))


def _test_cells(summary: Mapping[str, Any]) -> dict[str, Cell]:
    if not (test := summary.get("test")):
        return {"threshold_verdict": summary.get("verdict")}
    return {
        "p": test["p"],
        "detectable_loss": test["detectable_loss"],
        "typical_pathway_limit": test.get("typical_pathway_limit"),
        "noise": 100 * max(test["noise"]) if "noise" in test else None,
        "regions": len(test["regions"]),
        "regions_volume_mm3": sum(region["volume_mm3"] for region in test["regions"]),
        **{f"diffuse_{name}": test.get("diffuse", {}).get(name) for name in MEASURES},
    }


def _trend_row(participant: str, summary: Mapping[str, Any]) -> dict[str, Cell]:
    own = {"participant_id": participant, "note": " ".join(summary["warnings"])}
    return {name: summary[name] for name in ("interval_days", "verdict")} | _test_cells(summary) | own


def _row(followup: Followup) -> dict[str, Cell]:
    summary = followup.summary
    values = {(check["name"], check["scan"]): check["value"] for check in followup.checks}
    troubles = [check for check in followup.checks if check["status"] != "pass"]
    own = " ".join(summary.get("warnings") or (str(Check(**check)) for check in troubles))
    note = " ".join(filter(None, [own, *(text for text in followup.warnings if text not in own)]))
    return {
        **{name: value for name, value in summary.items() if name in COLUMNS},
        **{
            f"{sign}_{name}": value
            for sign in ("decrease", "increase")
            for name, value in summary.get(sign, {}).items()
        },
        **_test_cells(summary),
        "participant_id": followup.participant,
        "session_id": followup.session,
        "motion": followup.motion,
        "baseline_id": summary.get("baseline"),
        "registration": values.get(("registration", "pair")),
        "neighbour_correlation": values.get(("neighbour_correlation", "followup")),
        "qc": "fail" if any(check["status"] == "fail" for check in troubles) else "warn" if note else "pass",
        "note": note,
    }


def mark_outliers(rows: Sequence[dict[str, Cell]]) -> None:
    marks = defaultdict(list)
    for name, least in LEAST_SPREAD.items():
        values = np.array([row.get(name) for row in rows], float)
        if np.isfinite(values).sum() >= FEWEST_FOR_OUTLIERS:
            distance = np.abs(values - np.nanmedian(values))
            beyond = values - np.nanmedian(values) if name in BAD_WHEN_HIGH else distance
            for index in np.flatnonzero(beyond > OUTLIER_Z * max(least, 1.4826 * np.nanmedian(distance))):
                marks[int(index)].append(name)
    for number, row in enumerate(rows):
        row["outlier"] = ", ".join(marks[number])


def group_rates(followups: Sequence[Followup], groups: Mapping[str, str], control: str) -> list[dict[str, Cell]]:
    """The controls stand in for a sham. Each subject counts once, with the mean over its follow-ups."""
    cells = [(percent, length) for percent in CHANGE_THRESHOLDS for length in LENGTH_THRESHOLDS]
    by_subject = defaultdict(list)
    for one in followups:
        # The grid's rows come first and in order. In a small brain their lengths are scaled, so they go by place.
        by_subject[one.participant].append([row["decrease_volume_mm3"] for row in one.sweep[: len(cells)]])
    by_group = defaultdict(list)
    for subject in sorted(by_subject.keys() & groups.keys()):
        by_group[groups[subject]].append(np.array(by_subject[subject], float).mean(0))
    controls = by_group.pop(control, [])
    rows = []
    for name, members in sorted(by_group.items()) if controls else ():
        for cell, own, false in zip(cells, np.transpose(members), np.transpose(controls), strict=True):
            means = float(own.mean()), float(false.mean())
            rate = min(1.0, means[1] / means[0]) if means[0] else None
            interval = ratio_interval(false, own, CLUMP_ASPECT * cell[1] ** 3) or (None, None)
            rows.append(
                dict(zip(FDR_COLUMNS, (name, *cell, len(own), len(false), *means, rate, *interval), strict=True))
            )
    return rows


def frequency_map(followups: Sequence[Followup], of: Literal["decrease", "regions"] = "decrease") -> Volume:
    """How many subjects have a decrease, or a region, at each place, counting only verdicts of change."""
    by_subject: dict[str, Any] = defaultdict(int)
    for one in followups:
        if one.summary["verdict"] == "change" and (packed := getattr(one, of)) is not None:
            by_subject[one.participant] |= packed
    counts = np.zeros(MNI_GRID.shape, np.int16)
    for bits in by_subject.values():
        counts += np.unpackbits(bits, count=counts.size).reshape(counts.shape)
    return Volume(counts, MNI_GRID.affine)
