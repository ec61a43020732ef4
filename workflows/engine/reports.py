"""Assembling reports from the output folder alone, so that a stopped run, or one without a work folder, gets one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tractlapse.io.storage.files import read_record, write_text
from tractlapse.report._sheet import write_sheet
from tractlapse.report._sources import with_links
from tractlapse.report.page import Page, render
from tractlapse.settings.analysis import ANALYSES
from tractlapse.workflows.engine.graph import PREPARATION
from tractlapse.workflows.engine.provenance import current_files, member_basis, read_provenance

GROUP = "group"
ORDER = (*ANALYSES, PREPARATION)


def report_path(out: Path, label: str) -> Path:
    return out / f"{label or 'report'}.html"


def write_report(out: Path, label: str) -> Path:
    """The page, and for a subject the PDF beside it."""
    record, path = read_provenance(out, label), report_path(out, label)
    title = {"": "Baseline and follow-up", GROUP: "Group"}.get(label, label)
    members = {who: _methods_of(out, who) for who in record.get("members", ())}
    page = Page(title, record, _all_sections(out, label, record), members)
    write_text(path, render(page))
    if label != GROUP:
        write_sheet(path.with_suffix(".pdf"), page)
    return path


def _all_sections(out: Path, label: str, record: Mapping[str, Any]) -> list[dict[str, Any]]:
    later = _sections(out, label, _from_group_level(out, label)) if label not in ("", GROUP) else []
    replaced = {(section["analysis"], section["title"]) for section in later}
    own = [
        one for one in _sections(out, label, record.get("files", {})) if (one["analysis"], one["title"]) not in replaced
    ]
    return sorted(own + later, key=lambda section: ORDER.index(section["analysis"]))


def _methods_of(out: Path, label: str) -> list[dict[str, Any]]:
    """Without the pictures, which a large cohort's would not fit in memory."""
    sections = _sections(out, label, read_provenance(out, label).get("files", {}), linked=False)
    return [{key: section[key] for key in ("analysis", "methods", "references")} for section in sections]


def _sections(
    out: Path, label: str, files: Mapping[str, Sequence[str]], *, linked: bool = True
) -> list[dict[str, Any]]:
    records = {
        name: read_record(out / name) | {"analysis": analysis}
        for analysis in ORDER
        for name in files.get(analysis, [])
        if Path(name).parent == Path(label, "figures")
    }
    current = current_files({"files": files}) if linked else []
    return [with_links(record, name, out, current) for name, record in records.items() if "blocks" in record]


def _from_group_level(out: Path, label: str) -> dict[str, Any]:
    """Sections that the group level made for this subject, unless the subject has been rerun differently since."""
    group = read_provenance(out, GROUP)
    current = group.get("members", {}).get(label) == member_basis(read_provenance(out, label))
    return dict(group.get("files", {})) if current else {}
