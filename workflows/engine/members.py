"""Who takes part at the group level, and who is missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import VISIT_ORDER
from tractlapse.io.studies.records import Records
from tractlapse.io.tabular.tables import MISSING
from tractlapse.settings import Settings
from tractlapse.workflows.engine.graph import Member
from tractlapse.workflows.engine.provenance import Problem, current_files, member_basis, read_provenance


@dataclass(frozen=True)
class Roll:
    members: list[Member]
    bases: dict[str, str]  # what each member's outputs rest on
    states: dict[str, str]  # of every subject, the missing too
    missing: list[Problem]


def subject_labels(root: Path, wanted: Sequence[str] = ()) -> list[str]:
    labels = {f"sub-{label.removeprefix('sub-')}" for label in wanted}
    return sorted(labels or (folder.name for folder in root.glob("sub-*") if folder.is_dir()))


def call_roll(bids: Path, out: Path, settings: Settings) -> Roll:
    tables = Records(bids, settings.selection.raw_dir)
    attributes, wanted = tables.participants(), settings.selection.participant_label
    roll = Roll([], {}, {}, [])
    for label in sorted({*subject_labels(bids, wanted), *subject_labels(out, wanted)}):
        record = read_provenance(out, label)
        files = current_files(record)
        state = record.get("state", "not run")
        if state in ("done", "stopped", "failed") and not all((out / name).is_file() for name in files):
            state = "missing some outputs"
        roll.states[label] = state
        if state not in ("done", "stopped", "failed") or not files:
            why = " ".join(problem["message"] for problem in record.get("problems", []) if state == "failed")
            roll.missing.append(Problem(label, f"Left out: {state}. {why or 'Run the participant level for it.'}", 0))
            continue
        if state != "done":
            roll.missing.append(Problem(label, f"Only in part: {state}. Its report says why.", 0))
        if absent := [name for name in settings.analyses if name not in record["files"]]:
            roll.missing.append(Problem(label, f"Has no results of {', '.join(absent)}.", 0))
        roll.members.append(_member(label, record, attributes.get(label, {}), tables, out, settings))
        roll.bases[label] = member_basis(record)
    if not roll.members:
        raise InputError(f"{out}: holds no finished subject. Run the participant level first, with the same folder.")
    if assumed := [member.label for member in roll.members if member.order_assumed]:
        message = f"It was assumed for {', '.join(assumed)}, and sets the sign of every change. See --session-order."
        roll.missing.append(Problem(VISIT_ORDER, message, 0))
    return roll


def _member(
    label: str, record: Mapping[str, Any], row: dict[str, str], tables: Records, out: Path, settings: Settings
) -> Member:
    """Its visits' own columns are read anew, so that tables can be completed after the participant level."""
    sham = record.get("sham") or f"ses-{(settings.selection.sham_session or '').removeprefix('ses-')}"
    days = {visit: day for visit, day in record["visits"].items() if visit != sham} or record["visits"]
    try:
        own = tables.attributes(label, list(days))
    except InputError:
        if settings.grouping.covariates:
            raise
        own = {}
    first = tables.participant_at(label, next(iter(days), ""))
    row = row | {name: cell for name, cell in first.items() if cell != MISSING and name != "participant_id"}
    scanners = {visit: facts for visit, facts in record.get("scanners", {}).items() if visit in days}
    order = record.get("nominal_days", False), record.get("order_assumed", False)
    return Member(label, days, row, out, tuple(current_files(record)), scanners, own, *order)
