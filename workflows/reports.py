"""Assembling reports from the output folder alone, so that a stopped run, or one without a work folder, gets one."""

from pathlib import Path
from typing import Any

from tractlapse.io.files import read_record, write_text
from tractlapse.report.page import Page, render
from tractlapse.settings.analysis import ANALYSES
from tractlapse.workflows.provenance import member_basis, read_provenance
from tractlapse.workflows.registry import PREPARATION

GROUP = "group"


def report_path(out: Path, label: str) -> Path:
    return out / f"{label or 'report'}.html"


def write_report(out: Path, label: str) -> Path:
    record = read_provenance(out, label)
    files = {analysis: list(names) for analysis, names in record.get("files", {}).items()}
    if label not in ("", GROUP):
        for analysis, names in _from_group_level(out, label).items():
            files.setdefault(analysis, []).extend(names)
    sections = [
        read_record(out / name) | {"analysis": analysis}
        for analysis in (*ANALYSES, PREPARATION)
        for name in files.get(analysis, [])
        if Path(name).parent == Path(label, "figures")
    ]
    title = {"": "Baseline and follow-up", GROUP: "Group"}.get(label, label)
    write_text(
        report_path(out, label), render(Page(title, record, [section for section in sections if "blocks" in section]))
    )
    return report_path(out, label)


def _from_group_level(out: Path, label: str) -> dict[str, Any]:
    """Sections that the group level made for this subject, unless the subject has been rerun differently since."""
    group = read_provenance(out, GROUP)
    current = group.get("members", {}).get(label) == member_basis(read_provenance(out, label))
    return dict(group.get("files", {})) if current else {}
