"""Who takes part at the group level, and who is missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import VISIT_ORDER
from tractlapse.io.results.ledger import ledgers_of
from tractlapse.io.studies._exclusions import Exclusion, read_exclusions, reason_for, volumes_of
from tractlapse.io.studies.records import Records
from tractlapse.io.tabular._identifying import identifying
from tractlapse.io.tabular.tables import MISSING
from tractlapse.settings import Settings
from tractlapse.workflows.engine._leaving_out import with_warnings, without_visits
from tractlapse.workflows.engine._stale import STALE, changed_input
from tractlapse.workflows.engine.graph import Member, safe_name
from tractlapse.workflows.engine.preflight import _copies
from tractlapse.workflows.engine.provenance import Problem, current_files, member_basis, read_provenance

_FINISHED = ("done", "stopped", "failed")
_RERUN = "Run the participant level for it."


@dataclass(frozen=True)
class Roll:
    members: list[Member]
    bases: dict[str, str]  # what each member's outputs rest on
    states: dict[str, str]  # of every subject, the missing too
    missing: list[Problem]
    stale: dict[str, str] = field(default_factory=dict)  # subjects whose scans changed, and how
    left_out: list[Exclusion] = field(default_factory=list)  # by the user or for want of results


def subject_labels(root: Path, wanted: Sequence[str] = ()) -> list[str]:
    labels = {f"sub-{label.removeprefix('sub-')}" for label in wanted}
    return sorted(labels or (folder.name for folder in root.glob("sub-*") if folder.is_dir()))


def call_roll(bids: Path, out: Path, settings: Settings) -> Roll:
    tables = Records(bids, settings.selection.raw_dir)
    attributes, wanted = tables.participants(), settings.selection.participant_label
    roll = Roll([], {}, {}, [])
    # A folder that holds only the study's tables cannot tell who was removed, or which scan was replaced.
    has_scans = any(any(bids.glob(f"sub-*/{depth}dwi/*.nii*")) for depth in ("", "*/"))
    digests = (settings.running.work_dir or out / ".work") / "digests"
    fingerprints, exclusions = {}, read_exclusions(settings.selection.exclude)
    sources: dict[str, bool] = {}  # whether each subject's lesion results rest on the user's bundles
    roll.left_out.extend(one for one in exclusions if one.kind in ("bundle", "volumes"))
    for label in sorted({*subject_labels(bids, wanted), *subject_labels(out, wanted)}):
        if why := reason_for(exclusions, label):
            roll.states[label] = "excluded"
            roll.left_out.append(Exclusion(label, "", "", (), why))
            continue
        record = read_provenance(out, label)
        files = current_files(record)
        state = record.get("state", "not run")
        if state in _FINISHED and not all((out / name).is_file() for name in files):
            state = "missing some outputs"
        why = " ".join(problem["message"] for problem in record.get("problems", []) if state == "failed")
        if has_scans and files and not (bids / label).is_dir():
            state, why = "removed", "The dataset no longer has this subject."
        elif state == STALE:
            why = f"{record.get(STALE, '')} {_RERUN}"
        elif state in _FINISHED and has_scans and (change := changed_input(record, bids / label, digests)):
            roll.stale[label] = f"{change} after these results were made."
            state, why = STALE, f"{roll.stale[label]} {_RERUN}"
        elif state in _FINISHED and (cut := _damaged(out, label, files)):
            state, why = "damaged", f"{out / cut[0]} is cut short. {_RERUN[:-1]}, which writes the file again."
        elif state in _FINISHED and _has_other_volumes(label, record, exclusions):
            state, why = "run with other volumes than --exclude leaves", _RERUN
        roll.states[label] = state
        if state not in _FINISHED or not files:
            roll.left_out.append(Exclusion(label, "", "", (), state))
            roll.missing.append(Problem(label, f"Left out: {state}. {why or _RERUN}", 0))
            continue
        if state != "done":
            roll.missing.append(Problem(label, f"Only in part: {state}. Its report says why.", 0))
        if absent := [name for name in settings.analyses if name not in record["files"]]:
            roll.missing.append(Problem(label, f"Has no results of {', '.join(absent)}.", 0))
        whole = _member(label, record, attributes.get(label, {}), tables, out, settings)
        member, dropped = without_visits(whole, exclusions, settings.selection.session_label)
        if not member.days:
            roll.states[label] = "excluded"
            why = dropped[0].reason if dropped else "no visit"
            roll.left_out.append(Exclusion(label, "", "", (), why))
            roll.missing.append(Problem(label, f"Left out, for none of its visits remains: {why}.", 0))
            continue
        never_run = [path.name for path in sorted((bids / label).glob("ses-*")) if path.name not in whole.days]
        dropped += [Exclusion(label, at, "", (), why) for at in never_run if (why := reason_for(exclusions, label, at))]
        roll.left_out.extend(dropped)
        if settings.lesions.tracts and not record["settings"].get("lesions", {}).get("tracts"):
            # Results from our own tracking must not pass for those from the user's bundles.
            tracked = record["files"].get("lesions", ())
            member = replace(member, files=tuple(name for name in member.files if name not in tracked))
            message = "Was run without --tracts, so it has no lesion results from those bundles."
            roll.missing.append(Problem(label, f"{message} {_RERUN} To choose among bundles, give --bundles.", 0))
        elif "lesions" in settings.analyses and "lesions" in record["files"]:
            sources[label] = bool(record["settings"].get("lesions", {}).get("tracts"))
        roll.members.append(with_warnings(member))
        roll.bases[label] = member_basis(record)
        fingerprints[label] = record.get("fingerprints", {})
    if not roll.members:
        reasons = "".join(f" {one.what}: {one.message}" for one in roll.missing[:3] if "not run" not in one.message)
        raise InputError(
            f"{out}: holds no finished subject. Run the participant level first, with the same folder.{reasons}"
        )
    seen = {visit for member in roll.members for visit in member.days}
    if unseen := [one for one in settings.selection.session_label if f"ses-{one.removeprefix('ses-')}" not in seen]:
        raise InputError(f"{out}: no subject has results of the visit {unseen[0]}. Check --session-label.")
    roll.missing.extend(Problem.of(_copies(fingerprints)))
    if len(set(sources.values())) > 1:
        theirs = ", ".join(label for label, own in sources.items() if own)
        message = (
            f"Only {theirs} had --tracts, so the results mix two kinds of tracking. Give it here to use just those."
        )
        roll.missing.append(Problem("Lesions", message, 0))
    columns = (name for one in roll.members for row in (one.attributes, *one.visit_attributes.values()) for name in row)
    if private := identifying(columns):
        message = f"These columns can identify a person, and no output holds them: {', '.join(private)}."
        roll.missing.append(Problem("Privacy", message, 0))
    if assumed := [member.label for member in roll.members if member.order_assumed]:
        message = f"It was assumed for {', '.join(assumed)}, and sets the sign of every change. See --session-order."
        roll.missing.append(Problem(VISIT_ORDER, message, 0))
    return roll


def _has_other_volumes(label: str, record: Mapping[str, Any], exclusions: Sequence[Exclusion]) -> bool:
    used = record.get("excluded_volumes", {})
    return any(volumes_of(exclusions, label, visit) != used.get(visit, []) for visit in record.get("visits", ()))


def _damaged(out: Path, label: str, current: Sequence[str]) -> list[str]:
    return [name for ledger in ledgers_of(out, safe_name(label)) for name in ledger.damaged() if name in current]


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
