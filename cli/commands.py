"""What each form of the command does."""

import argparse
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from tractlapse.cli.terminal import Terminal, print_endings, print_plan
from tractlapse.core.errors import _RECEIPT, InputError, bad_file
from tractlapse.core.subjects import Study
from tractlapse.io.imaging._own import with_surgery
from tractlapse.io.storage.files import read_record
from tractlapse.io.studies._exclusions import table_in_force
from tractlapse.io.studies.discovery import find_study
from tractlapse.io.studies.pairs import PairExtras, find_pair
from tractlapse.io.tools.dicom import conversion_folder
from tractlapse.report._index import write_index
from tractlapse.settings import Settings
from tractlapse.workflows.cohort import Ending, Run, _foreseen
from tractlapse.workflows.engine._stale import mark_stale
from tractlapse.workflows.engine.graph import Folders
from tractlapse.workflows.engine.members import call_roll, subject_labels
from tractlapse.workflows.engine.preflight import _copies, plan_subject
from tractlapse.workflows.engine.provenance import Problem, read_provenance, worst_status
from tractlapse.workflows.engine.reports import GROUP, write_report


def dispatch(given: argparse.Namespace, settings: Settings) -> int:
    out = given.out.resolve()
    if given.form == "demo":
        from tractlapse.cli.demo import run_demo

        return run_demo(out, settings)
    if settings.running.reports_only:
        labels = [""] if given.form == "pair" else subject_labels(out, settings.selection.participant_label)
        return rebuild_reports(out, [GROUP] if given.form == "bids" and given.level == "group" else labels)
    if given.form == "pair":
        return _run_pair(given, out, settings)
    return run_level(given.bids_dir, out, given.level, settings)


def _run_pair(given: argparse.Namespace, out: Path, settings: Settings) -> int:
    scans, dry = (given.baseline_scan, given.followup_scan, given.sham), settings.running.dry_run
    with ExitStack() as stack:
        scratch = work = None
        if any(scan and scan.is_dir() for scan in scans):
            # In the work folder, which a cluster's other nodes see. Steps know files by content, so they stay cached.
            work = None if dry else _folders(out, settings).work
            scratch = stack.enter_context(conversion_folder(work))
        try:
            subject = find_pair(
                *scans, settings, PairExtras(given.reversed, given.series, scratch, field_maps=given.field_maps)
            )
            subject = with_surgery(subject, given.t1w, (given.baseline_mask, given.followup_mask))
            status = run_participants(Study((subject,)), out, settings)
        except InputError as error:
            if not dry:
                mark_stale(out, "", f"A later run into this folder was refused. {error}")
            raise
        if work and scratch and any(scratch.iterdir()) and not settings.running.clean_workdir:
            print(
                f"note: The converted DICOM is deleted, but {work} keeps its voxels for a rerun; see --clean-workdir."
            )
        return status


def run_level(bids: Path, out: Path, level: str, settings: Settings) -> int:
    if not bids.is_dir():
        raise bad_file(bids, "is not a folder", "Give the root of a BIDS dataset, or use `tractlapse pair`")
    for folder in (out, (settings.running.work_dir or out).resolve()):
        inside = folder.is_relative_to(bids.resolve()) and folder.relative_to(bids.resolve()).parts
        if folder == bids.resolve() or (inside and inside[0].startswith("sub-")):
            raise bad_file(folder, "is part of the input dataset", "Use a folder such as derivatives/tractlapse")
    settings = _with_exclusions(bids, out, settings)
    if level == "participant":
        return run_participants(find_study(bids, settings), out, settings)
    try:
        roll = call_roll(bids, out, settings)
    except InputError as error:
        if not settings.running.dry_run:
            mark_stale(out, GROUP, f"A later run of the group level was refused. {error}")
        raise
    if settings.running.dry_run:
        print(*(f"{label}: {state}" for label, state in roll.states.items()), sep="\n")
        return 0
    for label, why in roll.stale.items():
        mark_stale(out, label, why)
    with _started(out, settings, 1) as run:
        ending = run.group(roll)
    return _finish(out, [ending], [])


def _with_exclusions(bids: Path, out: Path, settings: Settings) -> Settings:
    given, keep = settings.selection.exclude, not settings.running.dry_run
    if given and keep:
        _folders(out, settings)
    table = table_in_force(given, bids, out, keep=keep)
    if table and not given:
        print(f"note: The exclusions in {table} still hold. Delete that file to lift them.")
    return replace(settings, selection=replace(settings.selection, exclude=table))


def run_participants(study: Study, out: Path, settings: Settings) -> int:
    left_out = Problem.of(study.skipped)
    # The table of a run's endings tells of the unusable subjects.
    told_later = {subject.label for subject in study.unusable if study.subjects and not settings.running.dry_run}
    for problem in (problem for problem in left_out if problem.what.split("/")[0] not in told_later):
        print(f"skip {problem.what}: {problem.message}", file=sys.stderr if problem.exit_status else sys.stdout)
    if not study.subjects and left_out and all(one.message.startswith("excluded: ") for one in left_out):
        return 0  # one job of many, whose subject is left out on purpose
    if not study.subjects:
        for subject in () if settings.running.dry_run else study.unusable:
            mark_stale(out, subject.label, f"A later run refused this subject. {subject.skipped[0].reason}")
        raise InputError("No subject has a usable diffusion scan. Check the dataset and the labels that you gave.")
    if not settings.running.dry_run:
        with _started(out, settings, len(study.subjects)) as run:
            endings = run.participants([*study.subjects, *study.unusable])
        _warn_of_copies({one.label: read_provenance(out, one.label).get("fingerprints", {}) for one in endings})
        return _finish(out, endings, left_out)
    print(f"Analyses: {', '.join(settings.analyses)}")
    fingerprints = {}
    for plan in (_foreseen(plan_subject(subject, settings), settings, out) for subject in study.subjects):
        print_plan(plan, settings)
        left_out += Problem.of(plan.subject.skipped)
        fingerprints[plan.subject.label] = {visit.label: visit.fingerprint for visit in plan.subject.visits}
    _warn_of_copies(fingerprints)
    return worst_status(left_out)


def _warn_of_copies(fingerprints: Mapping[str, Mapping[str, str]]) -> None:
    for note in _copies(fingerprints):
        print(f"warning: {note.what}: {note.reason}", file=sys.stderr)


def rebuild_reports(out: Path, labels: Sequence[str]) -> int:
    finished = [label for label in labels if "files" in read_provenance(out, label)]
    if not finished:
        raise bad_file(out, "holds no results to report", "Run the same command without --reports-only first")
    for label in finished:
        print(f"Report: {write_report(out, label)}")
    write_index(out)
    return 0


@contextmanager
def _started(out: Path, settings: Settings, subjects: int) -> Iterator[Run]:
    with closing(Terminal(verbose=settings.running.verbose, subjects=subjects)) as terminal:
        yield Run(settings, _folders(out, settings), terminal)


def _folders(out: Path, settings: Settings) -> Folders:
    folders = Folders(out, (settings.running.work_dir or out / ".work").resolve())
    for folder in (folders.out, folders.work):
        existing = next(path for path in (folder, *folder.parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise bad_file(existing, "is not a folder that can be written to", "Choose another place")
    other = read_record(out / "dataset_description.json")
    if other and not any(maker.get("Name") == "tractlapse" for maker in other.get("GeneratedBy", [])):
        raise bad_file(out, "holds another dataset", "Give tractlapse an output folder of its own")
    return folders


def _finish(out: Path, endings: Sequence[Ending], left_out: Sequence[Problem]) -> int:
    write_index(out)
    print_endings(out, endings)
    if receipt := os.environ.get(_RECEIPT):
        Path(receipt).touch()
    return worst_status([*left_out, *(problem for ending in endings for problem in ending.problems)])
