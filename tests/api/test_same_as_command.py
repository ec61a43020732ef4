"""The functions start no process, write no file, and give the command's numbers."""

import platform
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import tractlapse
from tractlapse.core.geometry import transform
from tractlapse.io.imaging.gradients import bvec_to_world
from tractlapse.io.imaging.scans import write_scan
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import ARCUATE, scan_of, small_scan
from tractlapse.simulate.schemes import multi_shell

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_memory_only")]


@pytest.fixture
def in_memory_only(tmp_path, monkeypatch):
    platform.processor()  # dipy imports h5py, which asks this of `uname` once
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a process was started"))
    yield
    assert list(tmp_path.iterdir()) == []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The follow-up has a shell that the others lack, so it is cut down to match them."""
    root = tmp_path_factory.mktemp("pair")
    followup = scan_of(Phantom(injuries=(ARCUATE,)), multi_shell({1500: 12, 3000: 8}), 4.0, snr=60, seed=1)
    for name, scan in {"baseline": small_scan(), "followup": followup, "sham": small_scan(2)}.items():
        write_scan(root / f"{name}.nii.gz", scan)
    return root


@pytest.fixture(scope="module")
def command(folder):
    baseline, followup, sham = (folder / f"{name}.nii.gz" for name in ("baseline", "followup", "sham"))
    return tractlapse.run_pair(baseline, followup, folder / "out", sham=sham, seeds=20_000)


@pytest.fixture(scope="module")
def scans(folder):
    return {name: tractlapse.DWI.load(folder / f"{name}.nii.gz") for name in ("baseline", "followup", "sham")}


def assert_same_table(found, written):
    assert list(found) == list(written) and len(written)
    pd.testing.assert_frame_equal(found, written, check_dtype=False, rtol=1e-4)


def test_detect_change(command, scans):
    result = tractlapse.detect_change(**scans)
    assert (result.verdict, result.reason) == ("change", command.summary["reason"])
    assert list(result.warnings) == command.summary["warnings"] != []
    assert result.p == pytest.approx(command.p, rel=1e-5)
    assert_same_table(result.regions, command.table("regions"))
    for name, image in result.maps.items():
        np.testing.assert_array_equal(image.dataobj, nib.load(command.folder / f"{name}.nii.gz").dataobj)
    assert set(np.unique(result.region_map.dataobj)) == {0, *result.regions.label}
    assert len(result.streamlines) == len(nib.streamlines.load(command.folder / "regions.tck").streamlines) > 0


def test_a_failed_check_stops_the_test_or_marks_it(scans):
    later = scans["sham"]
    flipped = tractlapse.DWI(later.image, later.bvals, later.bvecs * [1, -1, 1], preprocessed=True)
    baseline = tractlapse.DWI(scans["baseline"].image, later.bvals, later.bvecs, preprocessed=True)
    with pytest.raises(tractlapse.QualityStop, match="followup"):
        tractlapse.detect_change(baseline, flipped)
    assert tractlapse.detect_change(baseline, flipped, qc_policy="warn").verdict == "inconclusive"


def test_track_difference_and_the_checks(command, scans):
    corrected = {name: tractlapse.correct(scan) for name, scan in scans.items()}
    found = tractlapse.track_difference(**corrected, seeds=20_000)
    assert (found.fdr, found.fdr_is_upper_bound) == (command.summary["fdr"], False)
    assert_same_table(found.sweep, command.table("sweep"))
    assert_same_table(found.pathways, command.table("pathways"))
    np.testing.assert_array_equal(found.change_map.dataobj, nib.load(command.folder / "change.nii.gz").dataobj)
    ends = [[line[0] for line in lines] for lines in (found.decrease.streamlines, command.streamlines())]
    np.testing.assert_allclose(*ends, atol=0.1)
    assert found.decrease.is_bbox_in_vox_valid() and found.decrease.data_per_point["change"].get_data().mean() < -30
    written = pd.read_csv(command.folder / "baseline_desc-confounds_timeseries.tsv", sep="\t")
    assert_same_table(corrected["baseline"].confounds, written)
    checks = tractlapse.check_quality(corrected["baseline"], corrected["sham"])
    assert set(checks.scan) == {"baseline", "followup", "pair"} and set(checks.status) == {"pass"}


def test_a_turned_head_is_registered_and_its_peaks_turn_with_it():
    turn, callosum = pose((10, 0, 25), (3, -2, 4)), np.array([[0.0, -14, 26]])  # its fibres run from left to right
    scan = small_scan()
    table = scan.gradients.bvals, scan.gradients.directions @ bvec_to_world(scan.affine)
    straight, tilted = (
        tractlapse.DWI(nib.Nifti1Image(np.moveaxis(scan.data, 0, 3), move @ scan.affine), *table, preprocessed=True)
        for move in (np.eye(4), turn)
    )
    space = tractlapse.register({"a": straight, "b": tilted})
    moved = space.to_scan("b", space.from_scan("a", callosum))
    np.testing.assert_allclose(moved, transform(turn, callosum), atol=0.5)
    one, other = (space.resample(name, dwi.image.slicer[..., 0]) for name, dwi in (("a", straight), ("b", tilted)))
    assert np.corrcoef(one.get_fdata().ravel(), other.get_fdata().ravel())[0, 1] > 0.99
    spins = tractlapse.reconstruct(tilted)
    voxel = np.rint(transform(np.linalg.inv(spins.peaks.affine), moved)[0]).astype(int)
    inside, outside = spins.at([voxel, (0, 0, 0)])
    for peak in (spins.peaks.dataobj[tuple(voxel)][:3], spins.directions[inside.argmax()]):
        assert abs(peak @ turn[:3, 0]) > np.cos(np.radians(15))
    assert inside.max() == pytest.approx(spins.anisotropy.dataobj[tuple(voxel)][0]) and np.isnan(outside).all()
    with pytest.raises(tractlapse.InputError, match="shell"):
        tractlapse.fit_noddi(straight)
