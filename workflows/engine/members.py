"""Who takes part at the group level, and who is missing."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tractlapse.errors import InputError
from tractlapse.io.discovery import read_participants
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
    attributes, wanted = read_participants(bids), settings.selection.participant_label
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
        roll.members.append(Member(label, record["visits"], attributes.get(label, {}), out, tuple(files)))
        roll.bases[label] = member_basis(record)
    if not roll.members:
        raise InputError(f"{out}: holds no finished subject. Run the participant level first, with the same folder.")
    return roll
