"""Who was in the study, who was left out and why, and who was analysed."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence

from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.report._charts import tabulated
from tractlapse.report.blocks import Block, Picture, Section, Table, Text
from tractlapse.report.drawing import literal, panels, picture
from tractlapse.report.layout import FLOW

MOST_REASONS = 4
FLOW_COLUMNS = {
    "participant_id": Column("Subject; n/a for all"),
    "session_id": Column("Visit; n/a for all"),
    "what": Column("What is left out: subject, visit, bundle or volumes; or warning, for a visit that is kept"),
    "which": Column("The bundle, or the volumes from 0"),
    "reason": Column("Why"),
}


def flow_section(rows: Sequence[Row], analysed: Mapping[str, tuple[int, int]]) -> Section:
    """`analysed` holds each group's subjects and visits."""
    blocks: list[Block] = [_diagram(rows, analysed)]
    if warned := sum(row["what"] == "warning" for row in rows):
        text = f"{_counted(warned, 'visit')} with a warning stayed in. The tests are also shown without."
        blocks.append(Text(text, "warning"))
    if rows:
        cells: list[list[Cell]] = [[row[name] or "–" for name in FLOW_COLUMNS] for row in rows]
        blocks.append(Table("As in group/flow.tsv.", ["Subject", "Visit", "What", "Which", "Reason"], cells))
    return Section(FLOW, blocks, layout="open" if rows else "")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _diagram(rows: Sequence[Row], analysed: Mapping[str, tuple[int, int]]) -> Picture:
    def reasons(what: str, noun: str) -> str:
        counts = Counter(str(row["reason"]) for row in rows if row["what"] == what)
        lines = [f"{textwrap.shorten(why, 56, placeholder=' …')}: {n}" for why, n in counts.most_common(MOST_REASONS)]
        more = ["and others"] * (len(counts) > MOST_REASONS)
        return "\n".join([f"{noun} left out: {counts.total()}", *lines, *more])

    subjects, visits = (sum(one[index] for one in analysed.values()) for index in (0, 1))
    lost, dropped = (sum(row["what"] == what for row in rows) for what in ("subject", "visit"))
    arms = [f"{name}: {_counted(n, 'subject')}, {_counted(seen, 'visit')}" for name, (n, seen) in analysed.items()]
    stages = [
        f"{_counted(subjects + lost, 'subject')} in the study",
        f"{_counted(subjects, 'subject')} with {_counted(visits + dropped, 'visit')}",
        "\n".join(["Analysed", *arms]),
    ]
    parts = [reasons(*one) for one in (("bundle", "Bundles"), ("volumes", "Sets of volumes"))]
    sides = [reasons("subject", "Subjects"), "\n".join([reasons("visit", "Visits"), *(p for p in parts if "\n" in p)])]
    inches = max(1.0, 0.17 * max(text.count("\n") + 3 for text in (*stages, *sides)))
    figure, ((panel,),) = panels(1, 1, 2.8 * inches)
    panel.set(xlim=(0, 1), ylim=(2.5, -0.3), xticks=[], yticks=[])
    panel.spines[:].set_visible(False)
    style = {"va": "center", "fontsize": 9, "bbox": {"boxstyle": "round,pad=0.5", "fc": "white", "ec": "0.4"}}
    arrow = {"arrowstyle": "->", "color": "0.4"}
    boxes = [panel.text(0.22, row, literal(text), ha="center", **style) for row, text in enumerate(stages)]
    for row, text in enumerate(sides):
        panel.annotate("", (0.5, 1.15), (0.5, -0.15), xycoords=boxes[row + 1], textcoords=boxes[row], arrowprops=arrow)
        panel.annotate("", (0.49, row + 0.45), (0.22, row + 0.45), arrowprops=arrow)
        panel.text(0.5, row + 0.45, literal(text), ha="left", **style)
    counts: list[tuple[str, str, int]] = [("in the study", "subjects", subjects + lost)]
    counts += [("left out", "subjects", lost), ("left out", "visits", dropped)]
    for name, (n, seen) in analysed.items():
        counts += [(f"analysed: {name}", "subjects", n), (f"analysed: {name}", "visits", seen)]
    caption = "The flow of subjects and visits. Each test's table says how many it could use."
    files = ["group/flow.tsv"] if rows else []
    return picture(figure, caption, files, table=tabulated(("stage", "unit", "count"), counts))
