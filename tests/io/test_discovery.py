import json
import shutil

import numpy as np
import pytest

from tractlapse.core.errors import InputError
from tractlapse.io.imaging.scans import inspect_scan
from tractlapse.io.studies.discovery import find_pair, find_study
from tractlapse.settings import Settings
from tractlapse.settings.inputs import Correcting, Reading, Selection
from tractlapse.simulate.tiny import BVALS, BVECS, add_scan, beside, voxels, write_run

# Visits of each subject in order, with the number of volumes in each.
LAYOUTS = {
    "bids-examples_dwi_deriv": {"sub-01": {"": 38}},
    "bids-examples_genetics_ukbb": {"sub-01": {"": 65}},
    "ds000114": {subject: {"ses-test": 71, "ses-retest": 71} for subject in ("sub-01", "sub-02")},
    "ds000117": {"sub-01": {"ses-mri": 65}},
    "ds001378": {subject: {"ses-01": 16, "ses-02": 16} for subject in ("sub-SCA201", "sub-SCA202")},
    "ds001907": {"sub-RC4101": {"ses-1": 129, "ses-2": 65}, "sub-RC4103": {"ses-1": 65}},
    "ds004737": {subject: {"ses-1": 63 + 61 + 104 + 75} for subject in ("sub-001", "sub-15852")},
}
PREPROCESSED = Settings(correcting=Correcting(preprocessed=True))


def selecting(**options):
    return Settings(selection=Selection(**options))


def names(runs):
    return [run.image.path.name for run in runs]


def volumes(visit):
    return len(inspect_scan(visit.runs, Reading()).gradients)


def only_visit(root, settings=None):
    (subject,) = find_study(root, settings or Settings()).subjects
    return subject.visits[0], " ".join(f"{entry.what}: {entry.reason}" for entry in subject.skipped)


@pytest.fixture(scope="module")
def trees(data, tmp_path_factory):
    """The real trees, with a tiny image for each that is only listed, and pybids' own index of each."""
    from bids import BIDSLayout

    found = {}
    for listing in sorted(data.glob("layouts/*/IMAGES_NOT_INCLUDED.txt")):
        root = tmp_path_factory.mktemp("layout") / listing.parent.name
        shutil.copytree(listing.parent, root, copy_function=shutil.copyfile)
        for folder in (root, *root.rglob("*/")):
            folder.chmod(0o755)
        for name in listing.read_text().split():
            table = next(path for path in (beside(root / name, ".bval"), root / "dwi.bval", listing) if path.exists())
            write_run(root / name, None, data=voxels(1 if table == listing else len(np.loadtxt(table))))
        found[root.name] = root, find_study(root, Settings()), BIDSLayout(root, validate=False)
    assert set(found) == {*LAYOUTS, "ds000031"}
    return found


@pytest.mark.parametrize("name", LAYOUTS)
def test_real_layouts(trees, name):
    found = {s.label: {visit.label: volumes(visit) for visit in s.visits} for s in trees[name][1].subjects}
    assert json.dumps(found) == json.dumps(LAYOUTS[name])


def test_a_real_study_of_many_runs(trees):
    (subject,) = trees["ds000031"][1].subjects
    assert len(subject.visits) == 23 and subject.baseline == "ses-004"
    assert volumes(subject.visit("ses-013")) == 128 and volumes(subject.visit("ses-2015")) == 2 * (81 + 83)
    last = subject.visit("ses-2022")
    assert volumes(last) == 198 and names(last.reversed_runs) == ["sub-01_ses-2022_acq-b0_dir-pe1_dwi.nii.gz"]


def test_every_image_is_used_or_explained_and_inherits_as_in_pybids(trees):
    for root, study, layout in trees.values():
        runs = [run for s in study.subjects for visit in s.visits for run in (*visit.runs, *visit.reversed_runs)]
        skipped = [entry for subject in study.subjects for entry in subject.skipped]
        assert {*names(runs), *(entry.what for entry in skipped)} == {path.name for path in root.rglob("*.nii*")}
        assert not study.skipped and not any(entry.exit_status for entry in skipped)
        for run in runs:
            path = str(run.image.path)
            assert [str(source.path) for source in run.gradients] == [layout.get_bval(path), layout.get_bvec(path)]
            metadata = layout.get_metadata(path)
            direction = metadata.get("PhaseEncodingDirection") or metadata.get("PhaseEncodingAxis", "")
            assert run.echo_time == metadata.get("EchoTime")
            assert (run.phase_encoding or "").rstrip("+") == direction


def test_the_nearest_applicable_sidecar_wins(tmp_path):
    add_scan(tmp_path, "sub-1", "ses-1", "acq-a", EchoTime=0.08)
    (tmp_path / "dwi.json").write_text('{"EchoTime": 0.1, "TotalReadoutTime": 0.05, "PhaseEncodingDirection": "i"}')
    (tmp_path / "sub-1/sub-1_acq-a_dwi.json").write_text('{"PhaseEncodingDirection": "j-"}', encoding="utf-16")
    (tmp_path / "sub-1/sub-1_acq-b_dwi.json").write_text('{"TotalReadoutTime": 9}')
    (run,) = only_visit(tmp_path)[0].runs
    assert (run.echo_time, run.readout_time, run.phase_encoding) == (0.08, 0.05, "j-")


def test_linked_files_in_a_path_with_spaces_and_accents(tmp_path):
    root = tmp_path / "données sub-9_run-2 [x]"
    image = add_scan(root, "sub-1", "ses-1")
    image.symlink_to(image.rename(tmp_path / "MD5E-s1--abc"))
    absent = add_scan(root, "sub-1", "ses-2")
    absent.unlink()
    absent.symlink_to(tmp_path / "never-fetched")
    beside(image, ".x").with_name("._" + image.name).write_bytes(b"a Mac's resource fork")
    visit, skipped = only_visit(root)
    assert visit.runs[0].image.path == image and "sub-1/ses-2" in skipped and "datalad get" in skipped


def test_what_is_bad_costs_only_itself(tmp_path):
    for subject in ("sub-1", "sub-2", "sub-3"):
        for session in ("ses-1", "ses-2"):
            image = add_scan(tmp_path, subject, session)
    beside(image, ".json").write_text("{broken")
    (tmp_path / "sub-2/sub-2_sessions.tsv").write_text("session_id\tacq_time\nses-1\tspring\nses-2\tautumn\n")
    (tmp_path / "sub-4/ses-1/anat").mkdir(parents=True)
    study = find_study(tmp_path, Settings())
    assert {subject.label: len(subject.visits) for subject in study.subjects} == {"sub-1": 2, "sub-3": 1}
    assert [(entry.what, entry.exit_status) for entry in study.subjects[1].skipped] == [("sub-3/ses-2", 2)]
    assert {entry.what: entry.exit_status for entry in study.skipped} == {"sub-2": 2, "sub-4/ses-1": 0, "sub-4": 0}


@pytest.mark.parametrize(
    ("entities", "options", "reason"),
    [
        ("part-phase", {}, "not the magnitude"),
        ("run-2", {"ImageType": ["DERIVED", "PRIMARY", "TRACEW"]}, "derived by the scanner"),
        ("run-2", {"EchoTime": 0.12}, "echo time differs"),
        ("run-2", {"data": voxels(9, (4, 5, 4))}, "grid differs"),
        ("run-2", {"PhaseEncodingDirection": "i"}, "another axis"),
        ("rec-norm", {}, "another version"),
        ("dir-PA", {}, "no opposite PhaseEncodingDirection"),
    ],
)
def test_runs_that_do_not_belong_are_left_out(tmp_path, entities, options, reason):
    main = add_scan(tmp_path, "sub-1", "", "dir-AP", EchoTime=0.08, PhaseEncodingDirection="j-")
    add_scan(tmp_path, "sub-1", "", entities, **options)
    visit, skipped = only_visit(tmp_path)
    assert names(visit.runs) == [main.name] and not visit.reversed_runs and reason in skipped


def test_opposite_runs_are_merged_only_when_distortion_is_corrected(tmp_path):
    add_scan(tmp_path, "sub-1", "", "dir-AP", PhaseEncodingDirection="j-")
    add_scan(tmp_path, "sub-1", "", "dir-PA", PhaseEncodingDirection="j")
    assert len(only_visit(tmp_path)[0].runs) == 2
    visit, skipped = only_visit(tmp_path, Settings(correcting=Correcting(ignore=("fieldmaps",))))
    assert len(visit.runs) == 1 and "--ignore fieldmaps" in skipped


@pytest.mark.parametrize(
    ("sidecar", "used"),
    [
        ({}, True),
        ({"IntendedFor": "bids::sub-1/ses-1/dwi/sub-1_ses-1_dwi.nii.gz"}, True),
        ({"IntendedFor": ["ses-1/func/sub-1_ses-1_task-rest_bold.nii.gz"]}, False),
        ({"B0FieldIdentifier": ["pepolar"]}, True),
        ({"B0FieldIdentifier": "other"}, False),
        ({"PhaseEncodingDirection": "j-"}, False),
    ],
)
def test_field_maps_are_used_when_meant_for_the_scan(tmp_path, sidecar, used):
    add_scan(tmp_path, "sub-1", "ses-1", PhaseEncodingDirection="j-", B0FieldSource="pepolar")
    sidecar = {"PhaseEncodingDirection": "j"} | sidecar
    add_scan(tmp_path, "sub-1", "ses-1", "dir-x", "fmap", "epi", bvals=None, **sidecar)
    assert len(only_visit(tmp_path)[0].reversed_runs) == used


def test_qsiprep_derivatives(tmp_path):
    image = add_scan(tmp_path, "sub-1", "ses-1", "space-ACPC_desc-preproc")
    mask = add_scan(tmp_path, "sub-1", "ses-1", "space-ACPC_desc-brain", suffix="mask", bvals=None)
    add_scan(tmp_path, "sub-1", "ses-1", "space-ACPC", suffix="dwiref", bvals=None)
    add_scan(tmp_path, "sub-1", "ses-1", "space-MNI152NLin2009cAsym_desc-preproc", "anat", "T1w", bvals=None)
    t1w = add_scan(tmp_path, "sub-1", "ses-1", "space-T1w_desc-preproc", "anat", "T1w", bvals=None)
    visit = only_visit(tmp_path, PREPROCESSED)[0]
    assert (visit.runs[0].image.path, visit.mask.path, visit.t1w.path) == (image, mask, t1w)
    assert find_pair(image, image, None, PREPROCESSED).visits[0].mask.path == mask
    assert find_pair(image, image, None, Settings()).visits[0].mask is None
    assert "Add --preprocessed" in find_study(tmp_path, Settings()).skipped[0].reason


def test_selection(tmp_path):
    for session in ("ses-1", "ses-2", "ses-10"):
        add_scan(tmp_path, "sub-1", session, "acq-lo_run-01")
        add_scan(tmp_path, "sub-1", session, "acq-hi", bvals=2 * BVALS, bvecs=BVECS)
    add_scan(tmp_path, "sub-2", "ses-2")
    (tmp_path / "filter.json").write_text('{"dwi": {"acquisition": ["lo", null], "run": 1}}')
    settings = selecting(participant_label=("1",), bids_filter_file=tmp_path / "filter.json", sham_session="1")
    (subject,) = find_study(tmp_path, settings).subjects
    assert (subject.baseline, subject.sham, [v.label for v in subject.followups]) == ("ses-2", "ses-1", ["ses-10"])
    assert names(subject.visits[0].runs) == ["sub-1_ses-1_acq-lo_run-01_dwi.nii.gz"]
    study = find_study(tmp_path, selecting(session_label=("2",), baseline="ses-10"))
    assert [[visit.label for visit in subject.visits] for subject in study.subjects] == [["ses-2", "ses-10"]]
    assert "no usable scan at ses-10" in study.skipped[-1].reason
    for slip in ({"participant_label": ("3",)}, {"baseline": "4"}, {"baseline": "1", "sham_session": "ses-1"}):
        with pytest.raises(InputError, match="--"):
            find_study(tmp_path, selecting(**slip))


def test_scans_tsv_gives_intervals(tmp_path):
    for session, day in (("ses-a", "1925-03-01"), ("ses-b", "1925-01-01")):
        image = add_scan(tmp_path, "sub-1", session)
        (image.parent.parent / f"sub-1_{session}_scans.tsv").write_text(
            f"filename\tacq_time\ndwi/{image.name}\t{day}\n"
        )
    (subject,) = find_study(tmp_path, Settings()).subjects
    assert [(visit.label, visit.days) for visit in subject.visits] == [("ses-b", 0), ("ses-a", 59)]
