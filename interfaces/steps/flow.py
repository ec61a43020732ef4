"""Group steps that account for what was left out, and that repeat the tests without the visits that have a warning."""

from pathlib import Path

import numpy as np

from tractlapse.bundles.summary import Summary
from tractlapse.bundles.tables import measure_label
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.tabular.tables import Cell, Column, Row, write_table
from tractlapse.profiles.inference import LEVEL, Comparison
from tractlapse.report._flow import FLOW_COLUMNS, flow_section
from tractlapse.report.blocks import Section, Table, Text
from tractlapse.stats.mixed import EFFECT_COLUMNS

KEYS = ("bundle", "measure", "term", "group", "score")
BOTH_COLUMNS = {
    "bundle": Column("Bundle"),
    **{key: EFFECT_COLUMNS[key] for key in KEYS[1:]},
    "p": Column("Corrected for all bundles; along a tract, the smallest"),
    "p_without_warned": Column("The same, without the visits that have a warning"),
}


@export
def export_flow(folder: Path, rows: list[Row]) -> None:
    write_table(folder / "group/flow.tsv", FLOW_COLUMNS, rows)


@step()
def report_flow(rows: list[Row], analysed: dict[str, tuple[int, int]]) -> Section:
    return flow_section(rows, analysed)


@step()
def compare_bundle_tests(every: Summary, fewer: Summary) -> list[Row]:
    """Each test of a whole bundle, with and without the visits that have a warning."""
    other = {tuple(row[key] for key in KEYS): row["p_bonferroni"] for row in fewer.change}
    return [
        {key: row[key] for key in KEYS}
        | {"p": row["p_bonferroni"], "p_without_warned": other.get(tuple(row[key] for key in KEYS))}
        for row in every.change
    ]


@step()
def compare_tract_tests(every: list[Comparison], fewer: list[Comparison]) -> list[Row]:
    """Each test along a tract, likewise."""
    least = [
        {(one.bundle, *one.question): float(np.nanmin(one.p_bundles)) if one.tests else None for one in comparisons}
        for comparisons in (every, fewer)
    ]
    return [dict(zip(BOTH_COLUMNS, (*key, p, least[1].get(key)), strict=True)) for key, p in least[0].items()]


@export
def export_both(folder: Path, name: str, rows: list[Row]) -> None:
    write_table(folder / f"group/{name}_warned.tsv", BOTH_COLUMNS, rows)


@step()
def report_both(name: str, rows: list[Row]) -> Section:
    found: list[list[Cell]] = [
        [measure_label(str(row[key])) if key == "measure" else row[key] or "–" for key in BOTH_COLUMNS]
        for row in rows
        if any(isinstance(p := row[key], float) and p < LEVEL for key in ("p", "p_without_warned"))
    ]
    columns = ["Bundle", "Measure", "Term", "Group", "Score", "Corrected p", "p without warned visits"]
    table = Table(f"Tests that are significant either way. All are in group/{name}_warned.tsv.", columns, found)
    return Section(
        "Without the visits that have a warning", [table if found else Text("None is significant either way.")]
    )
