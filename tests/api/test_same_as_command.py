"""The functions start no process, write no file, and give the command's numbers."""

import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import tractlapse
from tractlapse.io.imaging.scans import write_scan
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import ARCUATE, scan_of, small_scan
from tractlapse.simulate.schemes import multi_shell

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_memory_only")]


@pytest.fixture
def in_memory_only(tmp_path, monkeypatch):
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
    assert result.p == pytest.approx(command.summary["test"]["p"], rel=1e-5)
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
