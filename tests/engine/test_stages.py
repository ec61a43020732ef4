"""A graph holds each step once, and each of its stages is a Nipype workflow."""

import importlib
import pkgutil
from pathlib import Path

import pytest
from nipype import Workflow

from tractlapse import workflows
from tractlapse.core.subjects import RunFiles, Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.studies.discovery import find_study
from tractlapse.profiles.files import BrainFiles
from tractlapse.settings import Settings
from tractlapse.settings.lesions import Lesions
from tractlapse.simulate.tiny import add_scan, write_run
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import Folders, Graph, GroupGraph, SubjectGraph


@step()
def read_text(run: RunFiles, times: int = 1) -> str:
    return run.image.path.read_text() * times


@export
def copy_out(folder: Path, text: str) -> None:
    (folder / "copy.txt").write_text(text)


@pytest.fixture
def graph(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(name)
    return Graph("toy", Settings(), Folders(tmp_path / "out", tmp_path / "work"))


def test_a_name_that_comes_with_other_inputs_is_refused(graph, tmp_path):
    a, b = (RunFiles(Source(tmp_path / name)) for name in "ab")
    first = graph.add(read_text, run=a, times=2)
    assert graph.add(read_text, times=2, run=RunFiles(Source(tmp_path / "a"))) is first
    for inputs in ({"run": a, "times": 3}, {"run": a}, {"run": b, "times": 2}):
        with pytest.raises(ValueError, match="read_text, with other inputs"):
            graph.add(read_text, **inputs)
    graph.add(copy_out, text=first)
    with pytest.raises(ValueError, match="other inputs"):
        graph.add(copy_out, text=graph.add(read_text, "other", run=a, times=2))


@pytest.mark.slow
def test_a_stage_runs_nested_on_the_files_that_it_is_given(graph, tmp_path):
    @Stage
    def init_toy_wf(graph):
        graph.add(copy_out, text=text)

    text = graph.add(read_text, run=RunFiles(Source(tmp_path / "a")), times=2)
    graph.add(read_text, "unwanted", run=RunFiles(Source(tmp_path / "b")))
    stage, lab = init_toy_wf(graph), Workflow("lab", base_dir=str(tmp_path / "lab"))
    lab.add_nodes([stage])
    assert stage.get_node("inputnode").inputs.in_files == [str(tmp_path / "a")]
    for name in "ab":
        stage.get_node("inputnode").inputs.in_files = [str(tmp_path / name)]
        (files,) = (node.result.outputs.out_files for node in lab.run("Linear") if node.name == "list_files")
        assert [Path(file).read_text() for file in files] == [2 * name]


@pytest.mark.slow
def test_every_factory_returns_a_workflow_with_both_ends(tmp_path):
    for session in ("ses-1", "ses-2"):
        add_scan(tmp_path / "bids", "sub-01", session)
    mask = write_run(tmp_path / "masks/sub-01/ses-1/dwi/sub-01_ses-1_label-lesion_mask.nii.gz", bvals=None)
    settings = Settings(lesions=Lesions(tmp_path / "masks"))
    (subject,), folders = find_study(tmp_path / "bids", settings).subjects, Folders(tmp_path / "out", tmp_path / "work")
    more = {"init_visit_wf": [subject.visits[0]], "init_atlas_wf": [{"a": BrainFiles(*[Source(mask)] * 4)}]}
    names = [one.name for one in pkgutil.iter_modules(workflows.__path__) if one.name != "subject"]
    modules = [importlib.import_module(f"tractlapse.workflows.{name}") for name in names]
    factories = {name: item for module in modules for name, item in vars(module).items() if name.startswith("init_")}
    assert len(factories) >= 14
    for name, factory in factories.items():
        of_group = "group" in name or "atlas" in name
        graph = GroupGraph([], settings, folders) if of_group else SubjectGraph(subject, settings, folders)
        workflow = factory(graph, *more.get(name, ()))
        assert isinstance(workflow, Workflow), name
        assert {"inputnode", "outputnode", *graph.nodes} <= set(workflow.list_node_names()), name
