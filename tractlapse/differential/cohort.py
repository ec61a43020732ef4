"""Differential tractography over a cohort."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.arrays import Array
from tractlapse.differential.outputs import MNI_GRID, QC_COLUMN
from tractlapse.differential.sweep import CHANGE_THRESHOLDS, LENGTH_THRESHOLDS
from tractlapse.geometry import Volume
from tractlapse.io.tables import VISIT_COLUMNS, Cell, Column
from tractlapse.quality.check import Check

OUTLIER_Z = 3.5  # modified z-score (Iglewicz and Hoaglin 1993)
FEWEST_FOR_OUTLIERS = 5
# For each measure, the spread below which a cohort counts as uniform.
LEAST_SPREAD = {"median_change": 1.0, "registration": 0.02, "neighbour_correlation": 0.02}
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
    "qc": QC_COLUMN,
    "outlier": Column("The quality measures on which the comparison stands out from the cohort"),
    "note": Column("Warnings, or why the comparison stopped"),
}
FDR_COLUMNS = {
    "group": Column("The group compared with the controls"),
    "change_threshold": COLUMNS["change_threshold"],
    "length_threshold": COLUMNS["length_threshold"],
    "subjects": Column("Subjects in the group"),
    "controls": Column("Control subjects"),
    "volume_mm3": Column("Mean volume of decrease in the group", "mm^3"),
    "control_volume_mm3": Column("Mean volume of decrease in the controls", "mm^3"),
    "fdr": Column("control_volume_mm3 / volume_mm3, at most 1"),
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


@dataclass(frozen=True)
class CohortChange:
    rows: list[dict[str, Cell]]
    rates: list[dict[str, Cell]]
    frequency: Volume
    notes: list[str]


def gather(followups: Sequence[Followup], groups: Mapping[str, str], control: str | None) -> CohortChange:
    rows = [_row(followup) for followup in followups]
    mark_outliers(rows)
    usable = [one for one in followups if one.summary.get("qc") == "pass"]
    notes = []
    settings = ("seeds", "recipe", "change_threshold", "length_threshold")
    if len({tuple(one.summary[key] for key in settings) for one in usable}) > 1:
        notes.append("Subjects were run with different seeds, recipes or thresholds, so their findings do not compare.")
    if control is None and len(set(groups.values())) > 1:
        notes.append("No group is named like a control, so none is compared with one. Name it with --control-group.")
    rates = group_rates(usable, groups, control) if control else []
    return CohortChange(rows, rates, frequency_map(usable), notes)


def _row(followup: Followup) -> dict[str, Cell]:
    summary = followup.summary
    values = {(check["name"], check["scan"]): check["value"] for check in followup.checks}
    troubles = [check for check in followup.checks if check["status"] != "pass"]
    return {
        **{name: value for name, value in summary.items() if name in COLUMNS},
        **{
            f"{sign}_{name}": value
            for sign in ("decrease", "increase")
            for name, value in summary.get(sign, {}).items()
        },
        "participant_id": followup.participant,
        "session_id": followup.session,
        "baseline_id": summary.get("baseline"),
        "registration": values.get(("registration", "pair")),
        "neighbour_correlation": values.get(("neighbour_correlation", "followup")),
        "qc": "fail" if any(check["status"] == "fail" for check in troubles) else "pass",
        "note": " ".join(str(Check(**check)) for check in troubles),
    }


def mark_outliers(rows: Sequence[dict[str, Cell]]) -> None:
    marks = defaultdict(list)
    for name, least in LEAST_SPREAD.items():
        values = np.array([row.get(name) for row in rows], float)
        if np.isfinite(values).sum() >= FEWEST_FOR_OUTLIERS:
            distance = np.abs(values - np.nanmedian(values))
            for index in np.flatnonzero(distance > OUTLIER_Z * max(least, 1.4826 * np.nanmedian(distance))):
                marks[int(index)].append(name)
    for number, row in enumerate(rows):
        row["outlier"] = ", ".join(marks[number])


def group_rates(followups: Sequence[Followup], groups: Mapping[str, str], control: str) -> list[dict[str, Cell]]:
    """The controls stand in for a sham. Each subject counts once, with the mean over its follow-ups."""
    cells = [(percent, length) for percent in CHANGE_THRESHOLDS for length in LENGTH_THRESHOLDS]
    by_subject = defaultdict(list)
    for one in followups:
        volumes = {(row["change_threshold"], row["length_threshold"]): row["decrease_volume_mm3"] for row in one.sweep}
        by_subject[one.participant].append([volumes[cell] for cell in cells])
    by_group = defaultdict(list)
    for subject in sorted(by_subject.keys() & groups.keys()):
        by_group[groups[subject]].append(np.array(by_subject[subject], float).mean(0))
    controls = by_group.pop(control, [])
    return [
        dict(zip(FDR_COLUMNS, (name, *cell, len(members), len(controls), own, false, rate), strict=True))
        for name, members in (sorted(by_group.items()) if controls else ())
        for cell, own, false in zip(cells, np.mean(members, 0).tolist(), np.mean(controls, 0).tolist(), strict=True)
        for rate in [min(1.0, false / own) if own else None]
    ]


def frequency_map(followups: Sequence[Followup]) -> Volume:
    """How many subjects have a decrease at each place, counting only comparisons whose verdict is a change."""
    by_subject: dict[str, Any] = defaultdict(int)
    for one in followups:
        if one.summary["verdict"] == "change" and one.decrease is not None:
            by_subject[one.participant] |= one.decrease
    counts = np.zeros(MNI_GRID.shape, np.int16)
    for bits in by_subject.values():
        counts += np.unpackbits(bits, count=counts.size).reshape(counts.shape)
    return Volume(counts, MNI_GRID.affine)
