"""The group report's table of subjects, and its section on differential tractography."""

from collections.abc import Mapping

import numpy as np

from tractlapse.change.cohort import CohortChange
from tractlapse.core.geometry import Volume
from tractlapse.differential.pictures import colour_bar
from tractlapse.differential.report import REFERENCES
from tractlapse.differential.sweep import CHANGE_THRESHOLDS, LENGTH_THRESHOLDS
from tractlapse.io.tabular.tables import Cell
from tractlapse.registration.mni import mni_map
from tractlapse.report.blocks import Block, Heading, Picture, Section, Table, Text, Widget
from tractlapse.report.drawing import AXIAL, CORONAL, SAGITTAL, SEQUENTIAL, draw_slice, literal, panels, picture

COLUMNS = [
    "Subject",
    "Group",
    "Visit",
    "Days",
    "Verdict",
    "p",
    "Regions (mL)",
    "Could miss of a pathway (%)",
    "Or over 40 mm (%)",
    "Motion (mm)",
    "Noise (%)",
    "Quality",
    "Stands out on",
]


def cohort_section(cohort: CohortChange, groups: Mapping[str, str]) -> Section:
    if not cohort.rows:
        return Section("Differential tractography", [Text("No subject has a follow-up to compare.", "note")])
    verdicts = [row.get("verdict") or "stopped" for row in cohort.rows]
    tally = ", ".join(f"{verdicts.count(word)} {word}" for word in ("change", "no-change", "inconclusive", "stopped"))
    table = {
        "columns": COLUMNS,
        "rows": [_subject_row(row, groups) for row in cohort.rows],
        "links": sorted({str(row["participant_id"]) for row in cohort.rows}),
    }
    blocks: list[Block] = [
        Text(f"{len(verdicts)} comparisons: {tally}."),
        *(Text(note, "warning") for note in cohort.notes),
    ]
    blocks += [Widget("subjects", table, "Click a heading to sort, and a subject for its report."), *_tested(cohort)]
    maps = {"regions": cohort.region_frequency, "decrease": cohort.frequency}
    where: list[Block] = [_frequency(counts, name) for name, counts in maps.items() if counts and counts.data.any()]
    blocks += [Heading("Where"), *(where or [Text("No subject has a decrease.")])]
    methods = ""
    if cohort.rates:
        blocks += [
            Heading("Against the controls"),
            *(_rates(cohort, name) for name in dict.fromkeys(row["group"] for row in cohort.rates)),
        ]
        methods = (
            "At each threshold of differential tractography (Yeh et al. 2019), a group's false discovery rate was the "
            "controls' mean volume of findings divided by the group's."
        )
    return Section("Differential tractography", blocks, methods, REFERENCES[:1] if methods else ())


def _subject_row(row: Mapping[str, Cell], groups: Mapping[str, str]) -> list[Cell]:
    p, volume = row.get("p"), row.get("regions_volume_mm3")
    limits = (row.get(name) for name in ("typical_pathway_limit", "detectable_loss"))
    return [
        row["participant_id"],
        groups.get(str(row["participant_id"]), "–"),
        row["session_id"],
        row.get("interval_days"),
        row.get("verdict") or "stopped",
        None if p is None else float(p),
        None if volume is None else round(float(volume) / 1000, 1),
        *(None if limit is None else round(float(limit)) for limit in limits),
        row.get("motion"),
        row.get("noise"),
        row["qc"],
        f"outlier: {row['outlier']}".replace("_", " ") if row["outlier"] else "–",
    ]


def _tested(cohort: CohortChange) -> list[Block]:
    trends = {
        "participant_id": "Subject",
        "verdict": "Verdict",
        "p": "p",
        "detectable_loss": "Could miss over 40 mm (%)",
    }
    regions = {
        **{"participant_id": "Subject", "session_id": "Visit", "pathway": "Pathway", "side": "Side"},
        **{"measure": "Measure", "change": "Change (%)", "low": "From", "high": "To", "volume_mm3": "Volume (mm³)"},
    }
    changed = [row for row in cohort.regions if row["verdict"] == "change"]
    tables = (
        ("The trend over all visits.", trends, cohort.trends),
        ("Regions that changed, in percent of baseline with a 95 % interval.", regions, changed),
    )
    return [
        Table(
            caption, list(columns.values()), [[row[name] for name in columns] for row in rows], lead=columns is regions
        )
        for caption, columns, rows in tables
        if rows
    ]


def _frequency(counts: Volume, name: str) -> Picture:
    figure, axes = panels(1, 3, 3.2, dark=True)
    anatomy, centre = mni_map("t1"), np.median(counts.grid.points(counts.data == counts.data.max()), axis=0)
    shown = Volume(np.ma.masked_equal(counts.data, 0), counts.affine)
    for panel, view in zip(axes[0], (SAGITTAL, CORONAL, AXIAL), strict=True):
        draw_slice(panel, anatomy, view, centre[view], vmax=1.4)
        scale = draw_slice(
            panel, shown, view, None, cmap="plasma", vmin=0, vmax=counts.data.max(), interpolation="nearest"
        )
    from matplotlib.ticker import MaxNLocator

    colour_bar(figure, scale, "Subjects").locator = MaxNLocator(integer=True)
    what = {"regions": "a region that changed", "decrease": "a decrease at the fixed thresholds"}[name]
    caption = f"How many subjects with a verdict of change have {what} at each place, projected in MNI space."
    return picture(figure, caption, [f"group/*_desc-{name}_frequency.nii.gz"])


def _rates(cohort: CohortChange, group: Cell) -> Picture:
    rows = [row for row in cohort.rates if row["group"] == group]
    rates = np.array([row["fdr"] for row in rows], float).reshape(len(CHANGE_THRESHOLDS), len(LENGTH_THRESHOLDS))
    figure, axes = panels(1, 1, 3.6)
    panel = axes[0, 0]
    figure.colorbar(panel.imshow(rates, cmap=SEQUENTIAL, vmin=0, vmax=1, aspect="auto"), label="False discovery rate")
    for row, column in np.argwhere(np.isfinite(rates)):
        colour = "white" if rates[row, column] < 0.6 else "black"
        panel.text(column, row, f"{rates[row, column]:.2f}", ha="center", va="center", fontsize=8, color=colour)
    panel.set_xticks(range(len(LENGTH_THRESHOLDS)), [f"{mm:g}" for mm in LENGTH_THRESHOLDS])
    panel.set_yticks(range(len(CHANGE_THRESHOLDS)), [f"{percent:g}" for percent in CHANGE_THRESHOLDS])
    panel.set(xlabel="Length threshold (mm)", ylabel="Change threshold (%)", title=literal(str(group)))
    return picture(
        figure,
        f"The controls' mean volume of decrease (n = {rows[0]['controls']}) over that of the group {group} "
        f"(n = {rows[0]['subjects']}). Blank cells have no findings. With few controls a rate of zero says little: "
        "see the intervals in group/differential_fdr.tsv.",
        ["group/differential_fdr.tsv"],
    )
