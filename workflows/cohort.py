"""Running subjects, and then the group. Jobs with different subjects may share the folders."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import VISIT_ORDER, Skipped, Source, Subject, Visit
from tractlapse.io.results.dataset import describe_dataset
from tractlapse.moved import moved_names
from tractlapse.settings import Settings
from tractlapse.stats.scanners import scanner_warning
from tractlapse.workflows.engine import provenance
from tractlapse.workflows.engine._stale import mark_stale
from tractlapse.workflows.engine.graph import Folders, GroupGraph, SubjectGraph
from tractlapse.workflows.engine.members import Roll
from tractlapse.workflows.engine.preflight import Plan, plan_subject
from tractlapse.workflows.engine.provenance import Problem
from tractlapse.workflows.engine.reports import GROUP, write_report
from tractlapse.workflows.engine.running import STEPS_FOLDER, StepOutcome
from tractlapse.workflows.engine.session import Progress, Session
from tractlapse.workflows.registry import init_group_wf, init_subject_wf

__getattr__ = moved_names(__name__)


@dataclass(frozen=True)
class Ending:
    label: str
    problems: Sequence[Problem]


class Run:
    def __init__(self, settings: Settings, folders: Folders, progress: Progress) -> None:
        self._settings, self._folders, self._progress = settings, folders, progress
        self._session = Session(settings, folders, progress)

    def participants(self, subjects: Sequence[Subject]) -> list[Ending]:
        size = self._session.wave_size
        # One order of locking for every job, so that two cannot wait for each other.
        ordered = sorted(subjects, key=lambda subject: subject.label)
        return [
            ending for start in range(0, len(ordered), size) for ending in self._wave(ordered[start : start + size])
        ]

    def group(self, roll: Roll) -> Ending:
        with ExitStack() as locks:
            self._session.lock(GROUP, locks)
            graph = GroupGraph(roll.members, self._settings, self._folders, roll.left_out)
            init_group_wf.add_to(graph)
            provenance.mark_running(self._folders.out, GROUP)
            outcomes = self._session.execute([graph])
            facts = {"basis": provenance.basis_of(roll.bases, self._settings), "members": roll.bases}
            problems = provenance.conclude(graph, GROUP, outcomes, roll.missing, facts | {"subjects": roll.states})
            for label in (*roll.bases, GROUP):
                write_report(self._folders.out, label)
        return Ending(GROUP, problems)

    def _wave(self, subjects: Sequence[Subject]) -> list[Ending]:
        self._session.digest_ahead([run.image.path for one in subjects for visit in one.visits for run in visit.runs])
        planned = [self._subject_graph(subject) for subject in subjects]
        with ExitStack() as locks:
            for graph, _ in planned:
                self._session.lock(graph.name, locks)
                label = graph.subject.label
                if provenance.read_provenance(self._folders.out, label).get("basis") != self._basis(graph):
                    mark_stale(self._folders.out, label, "A later run was given other scans, or other corrections.")
                provenance.mark_running(self._folders.out, label)
            if subjects[0].label:
                describe_dataset(self._folders.out)
            outcomes = self._session.execute([graph for graph, _ in planned if graph.nodes])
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
            init_subject_wf.add_to(graph)
        except InputError as error:
            if not subject.label:
                raise
            empty = Subject(subject.label, (), subject.baseline)
            return SubjectGraph(empty, self._settings, self._folders), [Problem("", str(error), error.exit_status)]
        subject = plan.subject
        if subject.label and subject.baseline:
            order = ", ".join(visit.label for visit in subject.visits)
            self._progress.say(f"{subject.label}: {order} (by {subject.ordered_by}); baseline {subject.baseline}")
        # A pair's verdict tells of a changed scanner itself.
        scanner = scanner_warning({visit.label: visit.scanner for visit in subject.visits}) if subject.label else ""
        doubts = [
            Problem(what, text, 0) for what, text in ((VISIT_ORDER, subject.order_doubt), ("Scanner", scanner)) if text
        ]
        return graph, doubts + Problem.of(plan.subject.skipped)

    def _basis(self, graph: SubjectGraph) -> str:
        visits = graph.subject.visits
        scans = [(visit.label, graph.identified(_corrected_from(visit))) for visit in visits]
        return provenance.basis_of(scans, self._settings)

    def _conclude(self, graph: SubjectGraph, outcomes: Sequence[StepOutcome], notes: Sequence[Problem]) -> Ending:
        subject = graph.subject
        facts = {
            "basis": self._basis(graph),
            "visits": {visit.label: visit.days for visit in subject.visits},
            "sham": subject.sham,
            "ordered_by": subject.ordered_by,
            "order_assumed": bool(subject.order_doubt),
            "nominal_days": subject.nominal_days,
            "scanners": {visit.label: visit.scanner for visit in subject.visits},
            "fingerprints": {visit.label: visit.fingerprint for visit in subject.visits},
            "excluded_volumes": {visit.label: visit.excluded for visit in subject.visits if visit.excluded},
            "inputs": provenance.input_digests(graph),
        }
        problems = provenance.conclude(graph, subject.label, outcomes, notes, facts)
        write_report(self._folders.out, subject.label)
        if self._settings.running.clean_workdir and provenance.worst_status(problems) != 1:
            shutil.rmtree(self._folders.work / STEPS_FOLDER / graph.name, ignore_errors=True)
        return Ending(subject.label, problems)


def _corrected_from(visit: Visit) -> tuple[object, ...]:
    """What a release did not have counts only if it is there, so that its results stay current."""
    return visit.runs, visit.reversed_runs, visit.mask, *filter(None, (visit.field_map, visit.opposite, visit.grad_dev))


class _Rehearsal(SubjectGraph):
    """A graph that is built and never run, so no file needs to be read for its digest."""

    def _fingerprinted(self, source: Source) -> Source:
        return source


def _foreseen(plan: Plan, settings: Settings, out: Path) -> Plan:
    """The plan with the refusal, if any, that building the subject's graph meets, as for a mask that is not found."""
    try:
        init_subject_wf.add_to(_Rehearsal(plan.subject, settings, Folders(out, out)))
    except InputError as error:
        refusal = Skipped(plan.subject.label or "pair", str(error), error.exit_status)
        return replace(plan, subject=replace(plan.subject, skipped=(*plan.subject.skipped, refusal)))
    return plan
