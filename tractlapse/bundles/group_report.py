"""The cohort's bundles: trajectories, change, reliability and the comparison of methods."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.bundles.measures import comparable
from tractlapse.bundles.report import ALISA, finish_panel, label_panels, small_multiples
from tractlapse.bundles.summary import Measurements, Summary
from tractlapse.bundles.tables import LABELS, METHODS
from tractlapse.io.tables import Cell, Row
from tractlapse.report.blocks import Block, Heading, Picture, Section, Table, Text
from tractlapse.report.drawing import COLOURS, picture
from tractlapse.stats.cohort import Design

LEVEL = 0.05
TERMS = {"time": "change", "group:time": "difference in change", "group": "difference at baseline"}


def group_section(rows: Sequence[Row], summary: Summary, design: Design, titles: Mapping[str, str]) -> Section:
    data = Measurements(rows)
    blocks: list[Block] = [*design_notes(design, list(data.first_bvals.values()))]
    blocks += [drawn for measure in ("fa", "md") if (drawn := _trajectories(data, design, measure, titles))]
    blocks += [Heading("Change over time"), *_change(_titled(summary.change, titles), design)]
    blocks += [Heading("Reliability"), *_reliability(summary.reliability)]
    blocks += [Heading("Do the ways of placing gates differ?"), *_methods(_titled(summary.methods, titles))]
    missing = Counter(
        (row["bundle"], row["note"]) for row in _titled(rows, titles) if row["method"] == "alisa" and row["fa"] is None
    )
    if missing:
        listed: list[list[Cell]] = [[*what, count] for what, count in missing.most_common(40)]
        blocks.append(Table("Bundles that could not be measured", ["Bundle", "Reason", "Visits"], listed))
    methods = (
        "Change in each bundle was estimated with a linear mixed model (statsmodels, REML) of time, group, their "
        "interaction and any covariates, with subjects as random effects, and Bonferroni-corrected across bundles."
    )
    fitted = any(row["p"] is not None for row in summary.change)
    return Section("Bundles", blocks, methods if fitted else "", (ALISA,))


def design_notes(design: Design, bvals: Sequence[float]) -> list[Text]:
    notes = [Text(note, "note") for note in design.notes]
    if bvals and not comparable(min(bvals), max(bvals)):
        span = f"Subjects were scanned at different b-values ({min(bvals):g} to {max(bvals):g} s/mm²)"
        notes.append(Text(f"{span}, so differences between them may come from the protocol alone.", "warning"))
    return notes


def group_colour(design: Design, subject: str) -> str:
    group = design.groups.of.get(subject)
    return COLOURS[design.groups.names.index(group) % (len(COLOURS) - 1)] if group else COLOURS[-1]


def _titled(rows: Sequence[Row], titles: Mapping[str, str]) -> list[Row]:
    return [{**row, "bundle": titles.get(str(row["bundle"]), row["bundle"])} for row in rows]


def _trajectories(data: Measurements, design: Design, measure: str, titles: Mapping[str, str]) -> Picture | None:
    every = {bundle: series for bundle in data.bundles if (series := data.series(bundle, "alisa", measure))}
    if not every:
        return None
    figure, axes = small_multiples(len(every), 1.5)
    handles = {}
    for panel, (bundle, series) in zip(axes, every.items(), strict=True):
        for subject, visits in series.items():
            times = [design.times[subject][visit] + (design.time_unit == "visit") for visit in visits]
            style = {"color": group_colour(design, subject), "alpha": max(0.15, len(series) ** -0.3), "markersize": 2.5}
            (handles[design.groups.of.get(subject, "")],) = panel.plot(times, visits.values(), "o-", lw=0.9, **style)
        finish_panel(panel, titles.get(bundle, bundle), measure)
    legend = {name: handles[name] for name in design.groups.names if name in handles}
    label_panels(
        figure, "Years since the first visit" if design.time_unit == "year" else "Visit", LABELS[measure], legend
    )
    return picture(figure, f"{LABELS[measure]} of each bundle, with a line for each subject.")


def _change(rows: Sequence[Row], design: Design) -> list[Block]:
    tested = [row for row in rows if row["p"] is not None]
    if not tested:
        return [Text(f"The mixed model was {rows[0]['note'] if rows else 'not computed'}.", "note")]
    found = [row for row in tested if _is_significant(row)]
    families = len({(row["measure"], row["term"], row["group"]) for row in tested})
    text = (
        f"{len(found)} of {len(tested)} effects hold after correction across bundles. Each of the {families} "
        f"combinations of measure, effect and group is corrected on its own, so chance alone gives up to "
        f"{LEVEL * families:.1f}. All are in group/bundles_change.tsv."
    )
    shown = sorted(found or tested, key=lambda row: float(row["p"] or 0))[: 60 if found else 5]
    cells: list[list[Cell]] = [
        [row["bundle"], LABELS[str(row["measure"])], TERMS[str(row["term"])], row["group"] or "all"]
        + [row[name] for name in ("subjects", "estimate", "low", "high", "p_bonferroni")]
        for row in shown
    ]
    columns = ["Bundle", "Measure", "Effect", "Group", "Subjects", "Estimate", "95 % from", "to", "Corrected p"]
    against = f"; differences are from {design.groups.names[0]}" if len(design.groups.names) > 1 else ""
    caption = f"{'Effects that hold' if found else 'The nearest to significance'}; change is per {design.time_unit}"
    return [Text(text), Table(caption + against, columns, cells)]


def _reliability(rows: Sequence[Row]) -> list[Block]:
    cells: list[list[Cell]] = []
    for method, measure in ((method, measure) for measure in LABELS for method in METHODS):
        own = [
            row for row in rows if (row["method"], row["measure"]) == (method, measure) and row.get("cv") is not None
        ]
        if own:
            cells.append([LABELS[measure], method, len(own), _median(own, "cv"), _median(own, "icc")])
    if not cells:
        return [Text("Not computed: no subject has a bundle at two visits.", "note")]
    caption = "Medians over bundles. True change counts as variation here, and ICC needs three subjects"
    return [Table(caption, ["Measure", "Gates", "Bundles", "Within-subject CV (%)", "ICC"], cells)]


def _methods(rows: Sequence[Row]) -> list[Block]:
    tested = [row for row in rows if row.get("p_bonferroni") is not None]
    if not tested:
        return [Text("Not computed: it takes five subjects, or one subject with five visits.", "note")]
    found = [row for row in tested if _is_significant(row)]
    text = Text(f"{len(found)} of {len(tested)} tests find a difference after Bonferroni's correction.")
    names = ("scope", "bundle", "measure", "methods", "question", "test", "p_bonferroni")
    columns = ["Scope", "Bundle", "Measure", "Methods", "Question", "Test", "Corrected p"]
    table = Table("Differences", columns, [[row[name] for name in names] for row in found[:60]])
    return [text, table] if found else [text]


def _is_significant(row: Row) -> bool:
    return isinstance(p := row["p_bonferroni"], float) and p < LEVEL


def _median(rows: Sequence[Row], name: str) -> float | None:
    values = [value for row in rows if isinstance(value := row.get(name), float)]
    return float(np.median(values)) if values else None
