"""Assembling reports from the output folder alone, so that a stopped run, or one without a work folder, gets one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tractlapse.io.storage.files import read_record, write_text
from tractlapse.report.page import Page, render
from tractlapse.settings.analysis import ANALYSES
from tractlapse.workflows.engine.graph import PREPARATION
from tractlapse.workflows.engine.provenance import member_basis, read_provenance

GROUP = "group"
ORDER = (*ANALYSES, PREPARATION)


def report_path(out: Path, label: str) -> Path:
    return out / f"{label or 'report'}.html"


def write_report(out: Path, label: str) -> Path:
    record = read_provenance(out, label)
    later = _sections(out, label, _from_group_level(out, label)) if label not in ("", GROUP) else []
    replaced = {(section["analysis"], section["title"]) for section in later}
    own = [
        one for one in _sections(out, label, record.get("files", {})) if (one["analysis"], one["title"]) not in replaced
    ]
    sections = sorted(own + later, key=lambda section: ORDER.index(section["analysis"]))
    title = {"": "Baseline and follow-up", GROUP: "Group"}.get(label, label)
    write_text(report_path(out, label), render(Page(title, record, sections)))
    return report_path(out, label)


def _sections(out: Path, label: str, files: Mapping[str, Sequence[str]]) -> list[dict[str, Any]]:
    records = [
        read_record(out / name) | {"analysis": analysis}
        for analysis in ORDER
        for name in files.get(analysis, [])
        if Path(name).parent == Path(label, "figures")
    ]
    return [record for record in records if "blocks" in record]


def _from_group_level(out: Path, label: str) -> dict[str, Any]:
    """Sections that the group level made for this subject, unless the subject has been rerun differently since."""
    group = read_provenance(out, GROUP)
    current = group.get("members", {}).get(label) == member_basis(read_provenance(out, label))
    return dict(group.get("files", {})) if current else {}
