"""`run_study`, and that the nested workflow and the interfaces give its numbers."""

import json
import shutil
from pathlib import Path

import pytest
from nipype import Function, Node, Workflow

from tests.interfaces.files import several, visits
from tractlapse import InputError, interfaces, read_study, run_study

pytestmark = pytest.mark.slow
OPTIONS = {"analyses": ["differential"], "seeds": 20000, "preprocessed": True}
SUMMARY = "sub-01/ses-10/dwi/sub-01_ses-10_desc-differential_summary.json"


@pytest.fixture(scope="module")
def study(bids, tmp_path_factory):
    """One subject's scans are cut short."""
    root = tmp_path_factory.mktemp("study")
    shutil.copytree(bids, root / "bids")
    for scan in visits(root / "bids", "sub-02"):
        scan.write_bytes(scan.read_bytes()[:5000])
    with pytest.warns(UserWarning, match="(?s)sub-02.*truncated"):
        return run_study(root / "bids", root / "out", nprocs=1, **OPTIONS)


def test_tables_are_data_frames_and_a_failure_costs_only_its_subject(study):
    assert study.subjects == {"sub-01": "done", "sub-02": "failed"}
    assert any("sub-02: Left out" in note for note in study.notes)
    table = study.table("differential")
    assert table[["participant_id", "verdict"]].to_numpy().tolist() == [["sub-01", "change"]]
    assert table.decrease_volume_mm3.dtype.kind in "if"
    (study.folder / "group/stale.tsv").write_text("a\n1\n")
    assert read_study(study.folder).tables.keys() == study.tables.keys()
    with pytest.raises(InputError, match="It has differential"):
        study.table("bundles")


def test_a_run_that_is_refused_never_returns_the_earlier_tables(study, tmp_path):
    with pytest.raises(InputError, match="no visit ses-99"):
        run_study(study.folder.parent / "bids", study.folder, baseline="99", **OPTIONS)
    with pytest.raises(InputError, match="group level"):
        read_study(tmp_path)


def test_the_interfaces_give_the_commands_numbers(study, bids):
    pair = several(*visits(bids)) | {"preprocessed": True}
    space = interfaces.RegisterVisits(**{key: value[::-1] if "in_" in key else value for key, value in pair.items()})
    found = interfaces.TrackDifference(**pair, seeds=20000, space_files=space.run().outputs.space_files).run().outputs
    ours, theirs = (json.loads(Path(path).read_text()) for path in (found.out_summary, study.folder / SUMMARY))
    for key in ("test", "decrease", "increase", "fdr", "median_change", "pathways"):
        assert ours[key] == theirs[key]
    assert (found.verdict, found.p_value) == ("change", theirs["test"]["p"])
    # No regions, masks or T1w were given, and this head is too unlike the template to be mapped to it.
    absent = {"out_own", "out_near_mask", "out_on_t1w", "out_to_mni"}
    assert {name for name, value in found.get().items() if not value} == absent


def test_a_nested_workflow_takes_its_scans_from_upstream_and_resumes(study, bids, tmp_path):
    """The control's graph is given the patient's scans."""

    def run():
        subject = interfaces.init_subject_wf(bids, "02", tmp_path / "out", **OPTIONS)
        assert type(subject) is Workflow
        fetch = Node(Function(["paths"], ["scans"], "def fetch(paths): return paths"), "fetch")
        fetch.inputs.paths = [str(path) for path in visits(bids)]
        tell = Node(Function(["verdicts"], ["told"], "def tell(verdicts): return verdicts"), "tell")
        lab = Workflow("lab", base_dir=str(tmp_path))
        lab.connect(fetch, "scans", subject, "inputnode.in_files")
        lab.connect(subject, "outputnode.verdicts", tell, "verdicts")
        return {node.name: node.result for node in lab.run("Linear")}

    first, second = run(), run()
    assert first["tell"].outputs.told == {"ses-10": "change"}
    assert {name for name in first if first[name].runtime.startTime != second[name].runtime.startTime} <= {
        *("begin", "conclude", "finished")
    }
    ours = tmp_path / "out" / SUMMARY.replace("sub-01", "sub-02")
    assert ours.read_bytes() == (study.folder / SUMMARY).read_bytes()
    assert json.loads((tmp_path / "out/sub-02/sub-02_provenance.json").read_text())["state"] == "done"
    assert "sub-02" in Path(first["conclude"].outputs.report).read_text()
