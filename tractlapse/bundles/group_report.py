"""The cohort's bundles: trajectories, change, reliability and the comparison of methods."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.bundles.change_report import Findings, change_blocks, group_colour, headlines, titled
from tractlapse.bundles.measures import comparable
from tractlapse.bundles.report import ALISA
from tractlapse.bundles.summary import Measurements, Summary
from tractlapse.bundles.tables import LABELS, LEADING_METHODS, METHODS
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.report.blocks import Block, Heading, Section, Table, Text
from tractlapse.report.effects import MODEL, SANDWICH, design_blocks, is_significant
from tractlapse.stats.cohort import Design

__all__ = ["design_notes", "group_colour", "group_section"]

ABOUT = {
    "template": "These figures are of the method template, which samples the same streamlines at every visit. Those "
    "of alisa, which tracks each visit anew and so also measures volume, are in group/bundles_change.tsv.",
    "alisa": "These figures are of the method alisa. The steadier method template needs the participant level of "
    "this release for every subject.",
}


def group_section(rows: Sequence[Row], summary: Summary, design: Design, titles: Mapping[str, str]) -> Section:
    data = Measurements(rows)
    method = data.leading
    effects, file = (summary.change, "change") if method == "alisa" else (summary.template_change, "template_change")
    trials = [row for row in summary.trials if row["method"] == method]
    findings = Findings(data.rows(method), effects, trials, f"group/bundles_{file}.tsv")
    blocks: list[Block] = [*design_notes(design, list(data.first_bvals.values())), Text(ABOUT[method])]
    blocks += [*headlines(effects, titles), *change_blocks(findings, design, titles)]
    blocks += [Heading("Reliability"), *_reliability(summary.reliability)]
    blocks += [Heading("Do the methods differ?"), *_methods(titled(summary.methods, titles))]
    missing = Counter(
        (row["bundle"], row["note"]) for row in titled(rows, titles) if row["method"] == method and row["fa"] is None
    )
    if missing:
        listed: list[list[Cell]] = [[*what, count] for what, count in missing.most_common(40)]
        blocks.append(Table("Bundles that could not be measured", ["Bundle", "Reason", "Visits"], listed))
    if not any(row["p"] is not None for row in effects):
        return Section("Bundles", blocks, "", (ALISA,))
    return Section("Bundles", blocks, f"{MODEL} P values were Bonferroni-corrected across bundles.", (ALISA, SANDWICH))


def design_notes(design: Design, bvals: Sequence[float]) -> list[Text]:
    notes = design_blocks(design)
    if bvals and not comparable(min(bvals), max(bvals)):
        span = f"Subjects were scanned at different b-values ({min(bvals):g} to {max(bvals):g} s/mm²)"
        notes.append(Text(f"{span}, so differences between them may come from the protocol alone.", "warning"))
    return notes


def _reliability(rows: Sequence[Row]) -> list[Block]:
    cells: list[list[Cell]] = []
    order = dict.fromkeys((*LEADING_METHODS, *METHODS))
    measures = dict.fromkeys((*LABELS, *(str(row["measure"]) for row in rows)))
    for method, measure in ((method, measure) for measure in measures for method in order):
        own = [
            row for row in rows if (row["method"], row["measure"]) == (method, measure) and row.get("cv") is not None
        ]
        if own:
            cells.append([LABELS.get(measure, measure), method, len(own), _median(own, "cv"), _median(own, "icc")])
    if not cells:
        return [Text("Not computed: no subject has a bundle at two visits.", "note")]
    caption = "Medians over bundles. True change counts as variation here, and ICC needs three subjects"
    return [Table(caption, ["Measure", "Method", "Bundles", "Within-subject CV (%)", "ICC"], cells)]


def _methods(rows: Sequence[Row]) -> list[Block]:
    tested = [row for row in rows if row.get("p_bonferroni") is not None]
    if not tested:
        return [Text("Not computed: it takes five subjects, or one subject with five visits.", "note")]
    found = [row for row in tested if is_significant(row)]
    text = Text(
        "These differences hold after Bonferroni's correction."
        if found
        else "No difference holds after Bonferroni's correction. With few subjects or visits hardly any could, so this "
        "does not show that the methods agree; group/bundles_methods.tsv has each difference with its interval."
    )
    names = ("scope", "bundle", "measure", "methods", "question", "test", "p_bonferroni")
    columns = ["Scope", "Bundle", "Measure", "Methods", "Question", "Test", "Corrected p"]
    table = Table("Differences", columns, [[row[name] for name in names] for row in found[:60]])
    return [text, table] if found else [text]


def _median(rows: Sequence[Row], name: str) -> float | None:
    values = [value for row in rows if isinstance(value := row.get(name), float)]
    return float(np.median(values)) if values else None
