import json
import shutil
import struct

import nibabel as nib
import numpy as np
import pytest

from tractlapse.core.errors import InputError
from tractlapse.io.imaging.images import read_header
from tractlapse.io.imaging.scans import inspect_scan, read_b0s, read_scan
from tractlapse.io.studies.discovery import find_study
from tractlapse.io.studies.pairs import PairExtras, find_pair
from tractlapse.io.tools.qsiprep import require_realigned
from tractlapse.settings import Settings
from tractlapse.settings.inputs import Correcting, Reading
from tractlapse.simulate.tiny import BVALS, BVECS, LAS, add_scan, beside, files, voxels, write_run

PREPROCESSED = Settings(correcting=Correcting(preprocessed=True))
LPS = np.diag([-2.0, -2, 2, 1])
FORWARD, BACKWARD = {"PhaseEncodingDirection": "j"}, {"PhaseEncodingDirection": "j-"}


def only_visit(root, settings=None):
    (subject,) = find_study(root, settings or Settings()).subjects
    return subject.visits[0], {entry.what: entry.reason for entry in subject.skipped}


def names(runs):
    return [run.image.path.name for run in runs]


def directions(visit):
    return inspect_scan(visit.runs, Reading()).gradients.directions


def qsiprep(root, maker="qsiprep"):
    image = add_scan(root, "sub-1", "ses-1", "space-ACPC_desc-preproc", affine=LPS)
    (root / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": maker, "Version": "1.0.1"}]}))
    return image


def test_qsipreps_table_is_read_in_its_own_axes_and_another_tools_in_fsls(tmp_path):
    world = BVECS * [-1, -1, 1]
    image = qsiprep(tmp_path)
    for visit in (only_visit(tmp_path, PREPROCESSED)[0], find_pair(image, image, None, PREPROCESSED).visits[0]):
        np.testing.assert_allclose(directions(visit), world, atol=1e-5)
    qsiprep(tmp_path, "other")
    np.testing.assert_allclose(directions(only_visit(tmp_path, PREPROCESSED)[0]), world * [-1, 1, 1], atol=1e-5)
    np.savetxt(beside(image, ".b"), np.c_[BVECS[:, ::-1], BVALS])
    np.testing.assert_allclose(directions(only_visit(tmp_path, PREPROCESSED)[0]), BVECS[:, ::-1], atol=1e-5)


def test_qsipreps_anatomy_is_found_and_a_mask_from_before_it_moved_is_refused(tmp_path):
    qsiprep(tmp_path)
    t1w = add_scan(tmp_path, "sub-1", "", "space-ACPC_desc-preproc", "anat", "T1w", bvals=None, affine=LPS)
    visit = only_visit(tmp_path, PREPROCESSED)[0]
    assert visit.t1w.path == t1w
    require_realigned(write_run(tmp_path / "m_mask.nii.gz", None, affine=LPS), visit)
    with pytest.raises(InputError, match=r"n_mask.nii.gz: is not on the grid of QSIPrep"):
        require_realigned(write_run(tmp_path / "n_mask.nii.gz", None), visit)


def test_eddys_rotated_table_wins_and_an_hcp_folder_is_a_scan(tmp_path):
    image = write_run(tmp_path / "data.nii.gz")
    mask = write_run(tmp_path / "nodif_brain_mask.nii.gz", None, data=voxels(1))
    write_run(tmp_path / "grad_dev.nii.gz", None, data=voxels(9))
    for ending in ("bval", "bvec"):
        beside(image, f".{ending}").rename(tmp_path / f"{ending}s")
    visit = find_pair(tmp_path, tmp_path, None, PREPROCESSED).visits[0]
    assert (visit.runs[0].image.path, visit.mask.path) == (image, mask)
    np.savetxt(tmp_path / "data.eddy_rotated_bvecs", BVECS[:, ::-1].T)
    rotated = find_pair(image, tmp_path, None, PREPROCESSED).visits
    np.testing.assert_allclose([directions(one) for one in rotated], [BVECS[:, ::-1] * [-1, 1, 1]] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("levels", "baselines"), [((3.0, 3.0), 2), ((3.0, 0.95), 1), ((0.95, 3.0), 1), ((0.95, 0.95), 0)]
)
def test_a_nominal_b_without_a_direction_is_told_by_its_signal(tmp_path, levels, baselines):
    data = voxels(10, (8, 8, 8)) * np.r_[levels[0], np.ones(8), levels[1]].astype(np.float32)
    runs = files(tmp_path / "ge.nii", bvals=np.full(10, 1000), bvecs=np.r_[BVECS, BVECS[:1]], data=data)
    if not baselines:
        with pytest.raises(InputError, match="no b = 0 volume"):
            read_scan(runs, Reading())
    else:
        assert np.bincount(read_scan(runs, Reading()).gradients.weighted).tolist() == [baselines, 8]


def test_a_bright_adc_map_is_no_baseline(tmp_path):
    data = voxels(10, (8, 8, 8)) * np.r_[3, np.ones(8), 8].astype(np.float32)
    runs = files(tmp_path / "adc.nii", bvals=np.r_[BVALS, 1000], bvecs=np.r_[BVECS, BVECS[:1]], data=data)
    assert len(read_scan(runs, Reading()).data) == 9


@pytest.mark.parametrize(("unit", "size"), [("meter", 0.002), ("micron", 2000), ("mm", 2), ("meter", 2), ("micron", 2)])
def test_lengths_are_mm_whatever_the_unit(tmp_path, unit, size):
    image = nib.Nifti1Image(voxels(), np.diag([size, size, size, 1]) @ nib.affines.from_matvec(np.eye(3), [5, 0, 0]))
    image.header.set_xyzt_units(unit, "sec")
    np.testing.assert_allclose(
        read_header(write_run(tmp_path / "a.nii", data=image)).grid.affine[0], [2, 0, 0, 10], 1e-6
    )


def test_runs_named_as_opposite_are_not_merged_as_alike(tmp_path):
    for way in ("AP", "PA"):
        add_scan(tmp_path / "axis", "sub-1", "", f"acq-{way}", PhaseEncodingAxis="j")
        add_scan(tmp_path / "nothing", "sub-1", "", f"acq-b1000{way}")
    header = inspect_scan(only_visit(tmp_path / "axis")[0].runs, Reading())
    assert [run.phase_sign for run in header.runs] == [1, -1] and "reverse of" in " ".join(header.notes)
    visit, skipped = only_visit(tmp_path / "nothing")
    assert len(visit.runs) == 1 and "named PA" in skipped["sub-1_acq-b1000PA_dwi.nii.gz"]


def test_only_the_named_field_is_used_and_the_others_are_listed(tmp_path):
    add_scan(tmp_path, "sub-1", "", B0FieldSource="mine", **BACKWARD)
    unused = [
        add_scan(tmp_path, "sub-1", "", "acq-loose", "fmap", "epi", bvals=None, **FORWARD),
        add_scan(tmp_path, "sub-1", "", "run-2", B0FieldSource="other", **FORWARD),
        add_scan(tmp_path, "sub-1", "", "", "fmap", "phasediff", bvals=None),
        add_scan(tmp_path, "sub-1", "", "chunk-2", **BACKWARD),
    ]
    own = add_scan(tmp_path, "sub-1", "", "acq-own", "fmap", "epi", bvals=None, B0FieldIdentifier="mine", **FORWARD)
    (tmp_path / "sub-1/dwi/sub-1_chunk-2_dwi.bval").write_text("0 0 1000 1000 1000 1000 1000 1000 1000")
    (tmp_path / "dwi.json").write_text('{"B0FieldSource": "mine"}')
    visit, skipped = only_visit(tmp_path)
    assert names(visit.runs) == ["sub-1_dwi.nii.gz"] and names(visit.reversed_runs) == [own.name]
    assert set(skipped) == {path.name for path in unused}


def test_multipart_id_decides_what_is_merged(tmp_path):
    images = [add_scan(tmp_path, "sub-1", "", f"run-{n}", MultipartID=part) for n, part in enumerate("abb")]
    visit, skipped = only_visit(tmp_path)
    assert names(visit.runs) == [images[1].name, images[2].name] and "MultipartID" in skipped[images[0].name]


def test_a_plain_t1w_and_the_mask_of_a_magnitude_image_are_found(tmp_path):
    add_scan(tmp_path, "sub-1", "", "part-mag_desc-preproc")
    mask = add_scan(tmp_path, "sub-1", "", "part-mag_desc-brain", suffix="mask", bvals=None)
    _, plain = (add_scan(tmp_path, "sub-1", "", name, "anat", "T1w", bvals=None) for name in ("ce-gad", "run-2"))
    visit = only_visit(tmp_path, PREPROCESSED)[0]
    assert (visit.mask.path, visit.t1w.path) == (mask, plain)


def test_a_field_map_with_only_b_values_gives_only_its_baselines(tmp_path):
    add_scan(tmp_path, "sub-1", "", **BACKWARD)
    image = add_scan(tmp_path, "sub-1", "", "dir-PA", "fmap", "epi", bvals=None, data=voxels(3), **FORWARD)
    beside(image, ".bval").write_text("1000 0 1000")
    (run,) = only_visit(tmp_path)[0].reversed_runs
    np.testing.assert_array_equal(read_b0s(run, Reading()).data, [voxels(3)[..., 1]])


@pytest.mark.parametrize(
    ("affine", "code", "used"),
    [(LPS, "j-", True), (LPS, "j", False), (LAS[:, [1, 0, 2, 3]], "i", True), (LAS[:, [1, 0, 2, 3]], "j", False)],
)
def test_phase_encoding_is_reversed_in_the_world_whatever_the_order_of_axes(tmp_path, affine, code, used):
    add_scan(tmp_path, "sub-1", "", **BACKWARD)
    add_scan(tmp_path, "sub-1", "", "dir-x", "fmap", "epi", bvals=None, affine=affine, PhaseEncodingDirection=code)
    assert len(only_visit(tmp_path)[0].reversed_runs) == used


def test_a_pair_takes_reversed_images_unless_the_sidecars_object(tmp_path):
    scan = write_run(tmp_path / "scan.nii", **BACKWARD)
    bare, same = write_run(tmp_path / "bare.nii", None), write_run(tmp_path / "same.nii", None, **BACKWARD)
    found = find_pair(scan, scan, None, Settings(), PairExtras([bare, bare]))
    assert [names(visit.reversed_runs) for visit in found.visits] == [["bare.nii"]] * 2
    for given, cause in (([bare], "one for each"), ([bare, same], "not the reverse")):
        with pytest.raises(InputError, match=cause):
            find_pair(scan, scan, None, Settings(), PairExtras(given))


def test_a_pair_given_against_its_dates_is_warned_of(tmp_path):
    late, early = (write_run(tmp_path / f"{y}.nii", AcquisitionDateTime=f"{y}-03-01T09:00") for y in (2022, 2021))
    assert "before the baseline" in find_pair(late, early, None, Settings()).skipped[0].reason
    assert not find_pair(early, late, None, Settings()).skipped


def test_dicom_gives_the_converted_scan_and_no_free_text(data, tmp_path):
    folder, scratch = shutil.copytree(data / "clinical/uih_PA_dicom", tmp_path / "in"), tmp_path / "scratch"
    scratch.mkdir()
    folder.chmod(0o755)
    found = find_pair(folder, folder, None, Settings(), PairExtras(scratch=scratch))
    ours = read_scan(found.visits[0].runs, Reading())
    known = read_scan(find_pair(*[data / "clinical/uih_PA.nii.gz"] * 2, None, Settings()).visits[0].runs, Reading())
    np.testing.assert_array_equal(ours.data, known.data)
    np.testing.assert_allclose(ours.gradients.directions, known.gradients.directions, atol=1e-4)
    assert "series 6" in found.skipped[0].reason and found.visits[0].scanner["model"] == "uMR 770"
    assert {path.suffix for path in scratch.iterdir()} == {".nii", ".bval", ".bvec"}
    header = nib.load(found.visits[0].runs[0].image.path).header
    assert not any(header[name].item() for name in ("descrip", "aux_file", "db_name", "intent_name"))

    shutil.copytree(data / "clinical/uih_PA_again_dicom", folder / "more")
    with pytest.raises(InputError, match=r"several diffusion series: series 6 .*; series \d+ .*--series"):
        find_pair(folder, folder, None, Settings(), PairExtras(scratch=scratch))
    chosen = find_pair(folder, folder, None, Settings(), PairExtras(series=(6, 6), scratch=scratch))
    np.testing.assert_array_equal(read_scan(chosen.visits[1].runs, Reading()).data, known.data)


def test_a_folder_without_a_scan_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("nothing")
    with pytest.raises(InputError, match="no DICOM"):
        find_pair(tmp_path, tmp_path, None, Settings(), PairExtras(scratch=tmp_path))


def with_text(dicom, group, element, kind, text):
    """The file with one of its elements, in explicit little-endian form, set to `text`."""
    start = dicom.index(struct.pack("<HH2s", group, element, kind)) + 6
    return dicom[:start] + struct.pack("<H", len(text)) + text + dicom[start + 2 + dicom[start] :]


def test_dicom_finds_the_reversed_partner_and_passes_on_no_name(data, tmp_path, capsys):
    for source in data.glob("clinical/uih_PA*_dicom/*"):
        dicom = with_text(source.read_bytes(), 0x10, 0x10, b"PN", b"SECRET^NAME ")
        dicom = with_text(dicom, 0x10, 0x20, b"LO", b"SECRETID")
        dicom = with_text(dicom, 0x08, 0x103E, b"LO", b"SECRET_AP " if "again" in str(source) else b"SECRET_PA ")
        (tmp_path / "in").mkdir(exist_ok=True)
        (tmp_path / "in" / f"{source.parent.name}{source.name}").write_bytes(dicom)
    found = find_pair(tmp_path / "in", tmp_path / "in", None, Settings(), PairExtras(scratch=tmp_path))
    assert len(found.visits[0].runs + found.visits[0].reversed_runs) == 2
    assert "as its reverse" in found.skipped[0].reason
    kept = b"".join(path.name.encode() + path.read_bytes() for path in tmp_path.glob("*.*"))
    assert b"SECRET" not in kept and "SECRET" not in repr(found) + "".join(capsys.readouterr())
