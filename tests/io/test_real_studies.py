"""Layouts of real studies and other tools, which once cost usable visits or gave wrong partners."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from tests.io.test_other_tools import BACKWARD, FORWARD, LPS, PREPROCESSED, names, only_visit, qsiprep, with_text
from tractlapse.cli.main import main
from tractlapse.core.errors import InputError
from tractlapse.io.imaging.masks import find_mask
from tractlapse.io.studies.discovery import find_study
from tractlapse.io.studies.pairs import PairExtras, find_pair
from tractlapse.io.studies.runs import describe_series
from tractlapse.io.tools import dicom
from tractlapse.settings import Settings
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.tiny import BVALS, BVECS, LAS, add_scan, voxels, write_run
from tractlapse.workflows import masks
from tractlapse.workflows.engine.graph import Folders, SubjectGraph
from tractlapse.workflows.engine.preflight import plan_subject


def planned(root):
    return plan_subject(find_study(root, Settings()).subjects[0], Settings())


def dry_run(root, capsys, *options):
    status = main([str(root), str(root / "out"), "participant", "--dry-run", *map(str, options)])
    assert not (root / "out").exists()
    return status, "".join(capsys.readouterr())


@pytest.mark.parametrize("bvals", [[0, 5, 5, 5], [0] + [5] * 8, [0, 10, 10]])
def test_an_extra_run_of_low_b_values_is_b0_volumes(tmp_path, bvals):
    add_scan(tmp_path, "sub-1", "ses-1", "run-1")
    add_scan(tmp_path, "sub-1", "ses-1", "run-2", bvals=bvals, bvecs=BVECS[: len(bvals)])
    visit, skipped = only_visit(tmp_path)
    assert len(visit.runs) == 2 and not skipped


def test_a_broken_extra_run_costs_only_itself(tmp_path):
    add_scan(tmp_path, "sub-1", "ses-1", "run-1")
    add_scan(tmp_path, "sub-1", "ses-1", "run-2").write_bytes(b"broken")
    visit, skipped = only_visit(tmp_path)
    assert names(visit.runs) == ["sub-1_ses-1_run-1_dwi.nii.gz"] and list(skipped) == ["sub-1_ses-1_run-2_dwi.nii.gz"]


@pytest.mark.parametrize(("bval", "affine"), [(2000, np.diag([-1.5, 1.5, 1.5, 1])), (1000, np.diag([-3.0, 3, 3, 1]))])
def test_each_visit_takes_the_runs_that_the_others_have(tmp_path, bval, affine):
    for session in ("ses-1", "ses-2"):
        add_scan(tmp_path, "sub-1", session, "acq-old")
    longer = {"bvals": np.tile(BVALS, 2) * bval / 1000, "bvecs": np.tile(BVECS, (2, 1))}
    add_scan(tmp_path, "sub-1", "ses-2", "acq-new", affine=affine, **longer)
    plan = planned(tmp_path)
    assert names(plan.subject.visits[1].runs) == ["sub-1_ses-2_acq-old_dwi.nii.gz"]
    assert not plan.refusal("ses-2", Settings())


def test_a_reversed_run_is_given_up_only_if_more_visits_can_then_be_compared(tmp_path):
    for session in ("ses-1", "ses-2"):
        add_scan(tmp_path, "sub-1", session, "dir-AP", **FORWARD)
    add_scan(tmp_path, "sub-1", "ses-2", "dir-PA", **BACKWARD)
    subject = planned(tmp_path).subject
    assert [len(visit.runs + visit.reversed_runs) for visit in subject.visits] == [1, 1]
    assert any("uncorrected" in note.reason for note in subject.skipped)
    add_scan(tmp_path, "sub-1", "ses-1", "dir-PA", **BACKWARD)
    assert [len(visit.runs) for visit in planned(tmp_path).subject.visits] == [2, 2]


@pytest.mark.parametrize(
    ("old", "kept"), [({"bvals": 0.7 * BVALS}, 2), ({"affine": np.diag([-3.0, 3, 3, 1])}, 3)], ids=["b", "voxels"]
)
def test_an_old_protocol_at_the_first_visit_does_not_block_the_later_ones(tmp_path, old, kept):
    for number in (1, 2, 3):
        add_scan(tmp_path, "sub-1", f"ses-{number}", **(old if number == 1 else {}))
    plan = planned(tmp_path)
    assert (plan.subject.baseline, len(plan.subject.visits)) == ("ses-2", kept)
    assert not plan.refusal("ses-3", Settings()) and "baseline" in plan.subject.skipped[0].reason


def test_the_dry_run_foresees_a_mask_that_the_run_would_refuse(tmp_path, capsys):
    bids, drawn = tmp_path / "bids", tmp_path / "masks"
    add_scan(bids, "sub-1", "ses-1")
    add_scan(bids, "sub-1", "ses-1", folder="anat", suffix="T1w", bvals=None)
    add_scan(drawn, "sub-1", "ses-1", "T2w_desc-lesion", folder="anat", suffix="mask", bvals=None)
    options = "--analyses", "lesions", "--lesion-masks", drawn
    status, text = dry_run(bids, capsys, *options)
    assert status == 2 and "needs the visit's T2w" in text
    add_scan(bids, "sub-1", "ses-1", folder="anat", suffix="T2w", bvals=None)
    assert dry_run(bids, capsys, *options)[0] == 0
    subject = planned(bids).subject
    assert find_mask(drawn, subject, subject.visits[0], "lesion").drawn_on == "T2w"


def test_a_scan_that_two_subjects_share_is_named(tmp_path, capsys):
    for number, values in enumerate([voxels(), voxels() // 2 + 7, voxels()[::-1]]):
        add_scan(tmp_path, f"sub-{number}", "ses-1", data=values)
    assert "sub-0/ses-1, sub-2/ses-1 hold identical" in dry_run(tmp_path, capsys, "--analyses", "differential")[1]


@pytest.mark.parametrize("times", [("acq_time", "2021-03-01", "2202-03-01"), ("days", "0", "-999")])
def test_an_impossible_time_does_not_order_the_visits(tmp_path, times):
    for session in ("ses-1", "ses-2"):
        add_scan(tmp_path, "sub-1", session)
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\t{}\nses-1\t{}\nses-2\t{}\n".format(*times))
    (refusal,) = find_study(tmp_path, Settings()).skipped
    assert "sessions.tsv" in refusal.reason and refusal.exit_status == 2


def test_a_reversed_run_that_only_asks_for_the_field_is_kept(tmp_path):
    add_scan(tmp_path, "sub-1", "ses-1", "dir-AP", B0FieldIdentifier="pepolar", B0FieldSource="pepolar", **FORWARD)
    add_scan(tmp_path, "sub-1", "ses-1", "dir-PA", B0FieldSource="pepolar", **BACKWARD)
    assert len(only_visit(tmp_path)[0].runs) == 2


def test_qsipreps_segmentation_gives_the_tissues(tmp_path):
    qsiprep(tmp_path)
    (tmp_path / "sub-1/anat").mkdir()
    for space in ("MNI152NLin2009cAsym", "ACPC"):
        nib.save(
            nib.Nifti1Image(voxels(1), LPS), aseg := tmp_path / f"sub-1/anat/sub-1_space-{space}_desc-aseg_dseg.nii"
        )
    (subject,) = find_study(tmp_path, PREPROCESSED).subjects
    graph = SubjectGraph(subject, PREPROCESSED, Folders(tmp_path / "out", tmp_path / "work"))
    file = masks.tissue(graph, subject.visits[0], "GM").inputs.file
    assert (file.source.path, file.parcellation, file.drawn_on) == (aseg, True, None)


@pytest.mark.parametrize(
    ("sidecar", "partner"),
    [
        ({"ScanningSequence": "SE\\IR", "BidsGuess": ["anat", "_acq-tir2_run-4_FLAIR"]}, False),
        ({"ScanningSequence": "SE", "SequenceName": "*tse2d1_15"}, False),
        ({"ScanningSequence": "EP", "BidsGuess": ["func", "_acq-epfid2_dir-PA_run-5_bold"]}, False),
        ({"ScanningSequence": "EP\\GR"}, False),
        ({"ScanningSequence": "EP", "BidsGuess": ["fmap", "_acq-epse2_dir-PA_run-6_epi"]}, True),
        ({"ScanningSequence": "EP", "SequenceName": "epse2d1_104"}, True),
        ({"ScanningSequence": "EP\\SE"}, True),
    ],
)
def test_only_a_spin_echo_epi_is_a_reversed_partner(tmp_path, sidecar, partner):
    scan = describe_series(write_run(tmp_path / "1.nii"), [], FORWARD, Reading())
    other = describe_series(write_run(tmp_path / "2.nii", bvals=None), [], BACKWARD | sidecar, Reading())
    assert bool(dicom._partners(scan, [other])) == partner


def test_an_anatomical_image_is_refused_as_the_reversed_one(tmp_path):
    scan, flair = write_run(tmp_path / "a.nii", affine=LAS), write_run(tmp_path / "a_FLAIR.nii", bvals=None)
    with pytest.raises(InputError, match="anatomical"):
        find_pair(scan, scan, None, Settings(), PairExtras([flair, flair]))


def test_two_patients_in_one_folder_are_refused_unnamed(data, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for source in data.glob("clinical/uih_PA*_dicom/*"):
        who = b"SECRET01" if "again" in str(source) else b"SECRET02"
        (folder / f"{source.parent.name}{source.name}").write_bytes(with_text(source.read_bytes(), 16, 32, b"LO", who))
    with pytest.raises(InputError, match="several people") as refusal:
        dicom.convert_dicom(folder, tmp_path, "scan", Reading(), wanted=6)
    assert "SECRET" not in str(refusal.value) and list(tmp_path.iterdir()) == [folder]


def test_a_partly_failed_conversion_is_said(data, tmp_path, monkeypatch):
    run = subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: subprocess.CompletedProcess(run(*a, **k).args, 8))
    folder = data / "clinical/uih_PA_dicom"
    found = find_pair(folder, folder, None, Settings(), PairExtras(scratch=tmp_path))
    assert "some series failed" in json.dumps([note.reason for note in found.skipped])


def test_what_a_killed_run_converted_is_removed_and_a_live_ones_is_not(tmp_path):
    script = "import os, sys, pathlib; from tractlapse.io.tools.dicom import conversion_folder as made\n"
    subprocess.run([sys.executable, "-c", script + "with made(pathlib.Path(sys.argv[1])): os._exit(0)", tmp_path])
    assert len(list(tmp_path.iterdir())) == 1
    with dicom.conversion_folder(tmp_path) as first, dicom.conversion_folder(tmp_path) as second:
        assert set(tmp_path.iterdir()) == {first, second}
    assert not any(tmp_path.iterdir())


def test_the_dry_run_foresees_a_baseline_that_alone_is_uncorrected(tmp_path):
    for number in (1, 2, 3):
        add_scan(tmp_path, "sub-1", f"ses-{number}", "dir-AP", **FORWARD)
    for number in (2, 3):
        add_scan(tmp_path, "sub-1", f"ses-{number}", "dir-PA", **BACKWARD)
    plan = planned(tmp_path)
    assert plan.subject.baseline == "ses-2" and "Only one scan is corrected" in plan.refusal("ses-1", Settings())
