"""Old results never stand for new inputs, and shared tables identify nobody. The outputs here are stand-ins."""

import gzip
import hashlib
import json
import shutil

import pytest

from tractlapse.cli.commands import run_level
from tractlapse.cli.main import main
from tractlapse.io.results.ledger import Ledger
from tractlapse.io.storage.files import read_record, write_json
from tractlapse.io.tabular._identifying import identifying
from tractlapse.profiles.tables import write_afq
from tractlapse.settings import Settings
from tractlapse.simulate.tiny import add_scan, voxels
from tractlapse.workflows.design import visit_rows
from tractlapse.workflows.engine.graph import Folders, GroupGraph
from tractlapse.workflows.engine.members import call_roll
from tractlapse.workflows.engine.provenance import record_path

OUTPUTS = {
    "summary.json": b'{"verdict": "no-change"}',
    "sweep.tsv": b"a\tb\n1\t2\n3\t4\n",
    "mask.nii.gz": gzip.compress(bytes(range(256))),
}


def finish(out, label, scan):
    with Ledger(out, f"{label or 'pair'}/export").publishing("key") as folder:
        for name, content in OUTPUTS.items():
            (folder / f"{label}{name}").write_bytes(content)
    record = {"state": "done", "problems": [], "versions": {}, "settings": {}, "visits": {"ses-1": 0}}
    inputs = [{"file": scan.name, "sha256": hashlib.sha256(scan.read_bytes()).hexdigest()}]
    files = {"differential": [f"{label}{name}" for name in OUTPUTS]}
    write_json(record_path(out, label), record | {"inputs": inputs, "files": files})


@pytest.fixture
def study(tmp_path):
    for label in ("sub-1", "sub-2"):
        finish(tmp_path / "out", label, add_scan(tmp_path / "bids", label, "ses-1"))
    return tmp_path / "bids", tmp_path / "out"


def is_marked(out, label):
    page = (out / f"{label or 'report'}.html").read_text()
    rewritten = not Ledger(out, f"{label or 'pair'}/export").is_current("key")
    return "stale" in read_record(out / f"{label}summary.json") and "results are stale" in page and rewritten


@pytest.mark.parametrize(
    ("edit", "state"),
    [
        (lambda bids: shutil.rmtree(bids / "sub-1"), "removed"),
        (lambda bids: shutil.rmtree(bids / "sub-1/ses-1"), "stale"),
        (lambda bids: add_scan(bids, "sub-1", "ses-1", data=voxels() + 1), "stale"),
        (lambda bids: next(bids.glob("sub-1/*/*/*.gz")).touch(), "done"),
    ],
)
def test_the_group_level_follows_the_dataset(study, edit, state):
    edit(study[0])
    roll = call_roll(*study, Settings())
    assert roll.states == {"sub-1": state, "sub-2": "done"} and len(roll.members) == 1 + (state == "done")


def test_a_refused_rerun_of_one_subject_marks_its_verdict(study):
    bids, out = study
    next(bids.glob("sub-1/*/*/*.bvec")).write_text("1 0")
    assert main([str(bids), str(out), "participant", "--participant-label", "1"]) == 2
    assert is_marked(out, "sub-1") and [one.label for one in call_roll(*study, Settings()).members] == ["sub-2"]


def test_a_killed_rerun_marks_its_verdict(study, monkeypatch):
    bids, out = study
    monkeypatch.setattr("tractlapse.workflows.engine.session.Session.execute", lambda *_: pytest.exit("killed"))
    with pytest.raises(pytest.exit.Exception):
        run_level(bids, out, "participant", Settings())
    assert is_marked(out, "sub-1")


def test_a_refused_pair_marks_the_earlier_verdict(tmp_path):
    finish(tmp_path / "out", "", scan := add_scan(tmp_path, "sub-1", "ses-1"))
    assert main(["pair", str(scan), str(tmp_path / "absent.nii"), "-o", str(tmp_path / "out")]) == 2
    assert is_marked(tmp_path / "out", "")


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_truncated_output_is_named_and_written_again(study, name):
    (study[1] / f"sub-1{name}").write_bytes(OUTPUTS[name][:8])
    said = [one.message for one in call_roll(*study, Settings()).missing if one.what == "sub-1"]
    assert f"sub-1{name} is cut short. Run the participant level" in said[0]
    assert not Ledger(study[1], "sub-1/export").is_current("key")


def test_identifying_columns_are_told_from_the_others():
    private = [
        "name",
        "First Name",
        "patient_name",
        "DOB",
        "date_of_birth",
        "birthdate",
        "MRN",
        "record_number",
        "e-mail",
    ]
    others = [
        "participant_id",
        "age",
        "sex",
        "site_name",
        "birth_weight",
        "age_at_birth",
        "group",
        "scan_date",
        "number",
    ]
    assert identifying(private + others) == private


def test_shared_tables_lack_them_and_the_run_says_which(study):
    bids, out = study
    (bids / "participants.tsv").write_text("participant_id\tname\tage\nsub-1\tSECRET\t40\nsub-2\tSECRET\t41\n")
    roll = call_roll(bids, out, Settings())
    assert any(one.what == "Privacy" and "name" in one.message for one in roll.missing)
    rows = visit_rows(GroupGraph(roll.members, Settings(), Folders(out, out)))
    assert "SECRET" not in json.dumps(rows) and rows[0]["age"] == "40"
    write_afq(out, [], {}, {one.label: one.attributes for one in roll.members})
    assert (out / "subjects.csv").read_text() == "subjectID,age\n"
    assert read_record(out / "nodes.json")["dti_md"] == {"Units": "um^2/ms"}
