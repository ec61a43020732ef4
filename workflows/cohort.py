"""Running subjects, and then the group. Jobs with different subjects may share the folders."""

import shutil
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Protocol

from filelock import FileLock, Timeout

from tractlapse.errors import InputError
from tractlapse.io.dataset import describe_dataset
from tractlapse.io.files import write_text
from tractlapse.io.outputs import RECORDS
from tractlapse.io.tables import Column, write_table
from tractlapse.settings import Settings
from tractlapse.study import Subject
from tractlapse.workflows import provenance
from tractlapse.workflows.engine import STEPS_FOLDER, Engine, StepOutcome
from tractlapse.workflows.graph import Folders, Graph, GroupGraph, SubjectGraph, safe_name
from tractlapse.workflows.members import Roll
from tractlapse.workflows.preflight import plan_subject
from tractlapse.workflows.provenance import Problem
from tractlapse.workflows.registry import init_group_wf, init_subject_wf
from tractlapse.workflows.reports import GROUP, write_report

SUBJECTS_A_CORE = 3  # subjects join the cohort graph in waves, which keeps Nipype's overhead flat
SUBJECTS_ON_A_CLUSTER = 50
STEP_COLUMNS = {
    "step": Column("Subject, visit and step"),
    "status": Column("ran, cached, failed or skipped"),
    "seconds": Column("Wall time", "s"),
    "peak_mb": Column("Peak resident memory of the step's process", "MB"),
}


class Progress(Protocol):
    def say(self, message: str) -> None: ...
    def expect(self, steps: int) -> None: ...
    def step(self, outcome: StepOutcome) -> None: ...


@dataclass(frozen=True)
class Ending:
    label: str
    problems: Sequence[Problem]


class Run:
    def __init__(self, settings: Settings, folders: Folders, progress: Progress) -> None:
        self._settings, self._folders, self._progress = settings, folders, progress
        self._logs = folders.out / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
        self._engine = Engine(settings.running, folders.work, self._logs, progress.step)
        self._outcomes: list[StepOutcome] = []

    def participants(self, subjects: Sequence[Subject]) -> list[Ending]:
        local = self._engine.plugin in (None, "Linear", "MultiProc")
        size = SUBJECTS_A_CORE * self._engine.resources.cores if local else SUBJECTS_ON_A_CLUSTER
        # One order of locking for every job, so that two cannot wait for each other.
        ordered = sorted(subjects, key=lambda subject: subject.label)
        return [
            ending for start in range(0, len(ordered), size) for ending in self._wave(ordered[start : start + size])
        ]

    def group(self, roll: Roll) -> Ending:
        with ExitStack() as locks:
            self._lock(GROUP, locks)
            graph = GroupGraph(roll.members, self._settings, self._folders)
            init_group_wf(graph)
            provenance.mark_running(self._folders.out, GROUP)
            outcomes = self._execute([graph])
            facts = {"basis": provenance.basis_of(roll.bases, self._settings), "members": roll.bases}
            problems = provenance.conclude(graph, GROUP, outcomes, roll.missing, facts | {"subjects": roll.states})
            for label in (*roll.bases, GROUP):
                write_report(self._folders.out, label)
        return Ending(GROUP, problems)

    def _wave(self, subjects: Sequence[Subject]) -> list[Ending]:
        planned = [self._subject_graph(subject) for subject in subjects]
        with ExitStack() as locks:
            for graph, _ in planned:
                self._lock(graph.name, locks)
                provenance.mark_running(self._folders.out, graph.subject.label)
            if subjects[0].label:
                describe_dataset(self._folders.out)
            outcomes = self._execute([graph for graph, _ in planned if graph.nodes])
            return [
                self._conclude(graph, [outcome for outcome in outcomes if outcome.graph == graph.name], notes)
                for graph, notes in planned
            ]

    def _subject_graph(self, subject: Subject) -> tuple[SubjectGraph, list[Problem]]:
        if not subject.visits:
            return SubjectGraph(subject, self._settings, self._folders), Problem.of(subject.skipped)
        try:
            plan = plan_subject(subject, self._settings)
            graph = SubjectGraph(plan.subject, self._settings, self._folders, plan.scan_gb)
            init_subject_wf(graph)
        except InputError as error:
            if not subject.label:
                raise
            empty = Subject(subject.label, (), subject.baseline)
            return SubjectGraph(empty, self._settings, self._folders), [Problem("", str(error), error.exit_status)]
        if subject.label and subject.baseline:
            order = ", ".join(visit.label for visit in subject.visits)
            self._progress.say(f"{subject.label}: {order} (by {subject.ordered_by}); baseline {subject.baseline}")
        return graph, Problem.of(plan.subject.skipped)

    def _conclude(self, graph: SubjectGraph, outcomes: Sequence[StepOutcome], notes: Sequence[Problem]) -> Ending:
        subject = graph.subject
        scans = [
            (visit.label, graph.identified((visit.runs, visit.reversed_runs, visit.mask))) for visit in subject.visits
        ]
        facts = {
            "basis": provenance.basis_of(scans, self._settings),
            "visits": {visit.label: visit.days for visit in subject.visits},
            "inputs": provenance.input_digests(graph),
        }
        problems = provenance.conclude(graph, subject.label, outcomes, notes, facts)
        write_report(self._folders.out, subject.label)
        if self._settings.running.clean_workdir and provenance.worst_status(problems) != 1:
            shutil.rmtree(self._folders.work / STEPS_FOLDER / graph.name, ignore_errors=True)
        return Ending(subject.label, problems)

    def _lock(self, name: str, locks: ExitStack) -> None:
        """The system frees these locks when a process dies, so a kill leaves none behind."""
        for folder in (self._folders.out / RECORDS, self._folders.work / "locks"):
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / f"{safe_name(name)}.lock")
            try:
                locks.enter_context(lock.acquire(blocking=False))
            except Timeout:
                self._progress.say(f"{name}: waiting for another job that is working on it")
                locks.enter_context(lock.acquire())

    def _execute(self, graphs: Sequence[Graph]) -> list[StepOutcome]:
        self._logs.mkdir(parents=True, exist_ok=True)
        for graph in graphs if self._settings.running.write_graph else ():
            write_text(self._logs / f"{graph.name}.dot", graph.as_dot())
        self._progress.expect(sum(not node.interface.exports for graph in graphs for node in graph.nodes.values()))
        outcomes = list(self._engine.run(graphs).values()) if any(graph.nodes for graph in graphs) else []
        self._outcomes += outcomes
        rows = [
            {"step": f"{one.graph}/{one.step}", "status": one.status, "seconds": one.seconds, "peak_mb": one.peak_mb}
            for one in self._outcomes
            if not one.copies_out or one.status == "failed"
        ]
        write_table(self._logs / "steps.tsv", STEP_COLUMNS, rows)
        if errors := [f"{one.graph}/{one.step}\n{one.traceback}" for one in self._outcomes if one.exit_status == 1]:
            write_text(self._logs / "errors.txt", "\n".join(errors))
        return outcomes
