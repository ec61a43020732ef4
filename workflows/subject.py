"""A subject's whole graph as a plain Nipype workflow, to nest in a larger one."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, TraitedSpec, traits
from nipype.interfaces.utility import IdentityInterface, Merge
from nipype.pipeline.engine import Node, Workflow

from tractlapse.core._foreign import graph_of
from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import Source, Subject
from tractlapse.interfaces.ports import AnyFile, PublicInputs, gives, settings_of, takes, with_settings
from tractlapse.interfaces.steps.base import default_environment
from tractlapse.interfaces.steps.reading import read
from tractlapse.io.results.dataset import describe_dataset
from tractlapse.io.storage.files import read_record
from tractlapse.io.studies.discovery import find_study
from tractlapse.report._index import write_index
from tractlapse.settings import Settings
from tractlapse.workflows.cohort import Run
from tractlapse.workflows.engine.graph import Folders, SubjectGraph, safe_name
from tractlapse.workflows.engine.provenance import Problem, current_files, mark_running, read_provenance
from tractlapse.workflows.engine.reports import report_path
from tractlapse.workflows.engine.running import StepOutcome

LOG = logging.getLogger("nipype.interface")
PathLike = str | os.PathLike[str]
GROUPS = [name for name in Settings.__annotations__ if name not in ("running", "grouping", "profiles")]
FIELDS = ("in_files", "in_bvals", "in_bvecs")
OUTPUTS = ("out_dir", "out_files", "report", "verdicts")
Options = with_settings(PublicInputs, *GROUPS, "write_corrected", "lesion_masks", "rois")


def init_subject_wf(
    bids_dir: PathLike, participant_label: str, output_dir: PathLike, name: str | None = None, **options: Any
) -> Any:
    """The participant level of one subject. Options are the command's flags with underscores, and `num_threads`.

    `inputnode` lists the subject's runs in `in_files`, `in_bvals` and `in_bvecs`. Connect them to put your own versions
    in their place. `outputnode` has `out_dir`, `out_files`, `report` and `verdicts`.
    """
    if unknown := sorted(set(options) - set(Options.class_trait_names())):
        raise InputError(f"init_subject_wf has no option {unknown[0]}. It takes those of the participant level.")
    given = Options(**options).get_traitsfree()
    settings, out = settings_of(given | {"participant_label": participant_label}), Path(output_dir).resolve()
    if out == Path(bids_dir).resolve():
        raise bad_file(out, "is the input dataset", "Use a folder such as derivatives/tractlapse")
    study = find_study(Path(bids_dir), settings)
    if not study.subjects:
        raise InputError(" ".join(f"{item.what}: {item.reason}" for item in study.skipped))
    job = _Job(study.subjects[0], settings, Folders(out, out / ".work"))
    with default_environment(NIPYPE_NO_ET="1"):
        return _nested(job, name or f"tractlapse_{safe_name(job.subject.label)}", given["num_threads"])


def _nested(job: "_Job", name: str, threads: int) -> Any:
    graph = job.graph(job.subject)[0]
    steps, workflow = graph_of(graph.workflow), Workflow(name)
    last = [node for node in steps if not steps.out_degree(node)]
    inputnode, outputnode = Node(IdentityInterface(FIELDS), "inputnode"), Node(IdentityInterface(OUTPUTS), "outputnode")
    runs = [run for visit in job.subject.visits for run in visit.runs]
    files = zip(*((run.image.path, run.gradients[0].path, run.gradients[-1].path) for run in runs), strict=True)
    inputnode.inputs.trait_set(**{field: list(map(str, paths)) for field, paths in zip(FIELDS, files, strict=True)})
    begin, conclude = Node(_Begin(job=job), "begin"), Node(_Conclude(job=job), "conclude")
    finished = Node(Merge(len(last)), "finished", run_without_submitting=True)
    workflow.add_nodes(list(steps))
    workflow.connect([(early, late, edge["connect"]) for early, late, edge in steps.edges(data=True)])
    workflow.connect([(inputnode, node, [(field, field) for field in FIELDS]) for node in (begin, conclude)])
    workflow.connect([(node, finished, [("result", f"in{n}")]) for n, node in enumerate(last, 1)])
    workflow.connect([(finished, conclude, [("out", "after")]), (conclude, outputnode, [(f, f) for f in OUTPUTS])])
    for node in steps:
        # A step's records lie beside its result, where Nipype would by default delete them.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        node.n_procs = threads if node.interface.cost.threaded else 1
        if isinstance(node.interface, read):
            workflow.connect(begin, ("runs", _of_visit, node.scope), node, "runs")
    return workflow


def _of_visit(runs, label):  # type: ignore[no-untyped-def]  # Nipype runs this source without our imports
    return runs[label]


class _Job:
    """What the first and the last node must know. They see the scans that `inputnode` was given."""

    def __init__(self, subject: Subject, settings: Settings, folders: Folders) -> None:
        self.subject, self.settings, self.folders = subject, settings, folders

    def supplied(self, inputs: Any) -> Subject:
        columns, count = [getattr(inputs, field) for field in FIELDS], sum(len(v.runs) for v in self.subject.visits)
        if {len(column) for column in columns} != {count}:
            raise InputError(f"{self.subject.label} has {count} runs. Give each of {', '.join(FIELDS)} one for each.")
        rows = iter([Source(Path(path)) for path in row] for row in zip(*columns, strict=True))

        def renewed(run: Any) -> Any:
            image, bval, bvec = next(rows)
            return replace(run, image=image, gradients=(bval,) if bval.path == bvec.path else (bval, bvec))

        visits = [replace(visit, runs=tuple(map(renewed, visit.runs))) for visit in self.subject.visits]
        return replace(self.subject, visits=tuple(visits))

    def graph(self, subject: Subject) -> tuple[SubjectGraph, list[Problem]]:
        graph, notes = self._run()._subject_graph(subject)
        if not graph.nodes:
            raise InputError(" ".join(note.message for note in notes))
        return graph, notes

    def conclude(self, subject: Subject) -> None:
        graph, notes = self.graph(subject)
        ran = [StepOutcome(graph.name, node.name, "ran", node.interface.exports) for node in graph.nodes.values()]
        for note in self._run()._conclude(graph, ran, notes).problems:
            LOG.warning("%s: %s", note.what, note.message)

    def _run(self) -> Run:
        return Run(self.settings, self.folders, _Unheard())


class _Unheard:
    def say(self, message: str) -> None: ...
    def expect(self, steps: int) -> None: ...
    def step(self, outcome: StepOutcome) -> None: ...


class _Inputs(BaseInterfaceInputSpec):  # type: ignore[misc]
    in_files, in_bvals, in_bvecs = (takes(list[AnyFile], "one for each run", mandatory=True) for _ in FIELDS)
    job = traits.Any(nohash=True)
    after = traits.Any(nohash=True)


class _Runs(TraitedSpec):  # type: ignore[misc]
    runs = traits.Any(desc="each visit's files, known by their content")


class _Begin(SimpleInterface):  # type: ignore[misc]
    """Until the workflow ends, the group level must not use the subject's outputs."""

    input_spec, output_spec, _always_run = _Inputs, _Runs, True

    def _run_interface(self, runtime: Any) -> Any:
        job: _Job = self.inputs.job
        subject = job.supplied(self.inputs)
        mark_running(job.folders.out, subject.label)
        describe_dataset(job.folders.out)
        graph = SubjectGraph(subject, job.settings, job.folders)
        self._results["runs"] = {visit.label: graph.identified(visit.runs) for visit in subject.visits}
        return runtime


class _Results(TraitedSpec):  # type: ignore[misc]
    out_dir = gives(Path, "the output folder, on which the group level can be run")
    out_files = gives(list[AnyFile], "the subject's results")
    report = gives(AnyFile, "the subject's report")
    verdicts = traits.Dict(traits.Str, traits.Str, desc="by follow-up")


class _Conclude(SimpleInterface):  # type: ignore[misc]
    """Write the provenance and the report."""

    input_spec, output_spec, _always_run = _Inputs, _Results, True

    def _run_interface(self, runtime: Any) -> Any:
        job: _Job = self.inputs.job
        job.conclude(job.supplied(self.inputs))
        out, label = job.folders.out, job.subject.label
        write_index(out)
        files = [out / name for name in current_files(read_provenance(out, label))]
        self._results.update(out_dir=str(out), out_files=list(map(str, files)), report=str(report_path(out, label)))
        self._results["verdicts"] = _verdicts(files)
        return runtime


def _verdicts(files: Sequence[Path]) -> dict[str, str]:
    summaries = [read_record(path) for path in files if path.name.endswith("desc-differential_summary.json")]
    return {summary["followup"]: summary["verdict"] for summary in summaries}
