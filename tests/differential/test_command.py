"""The test's files from the command line: for each comparison, for the trend, and gathered for the group."""

import json

import nibabel as nib
import numpy as np
import pytest

from tractlapse.io.results.naming import Naming
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.phantom import Injury, Phantom
from tractlapse.simulate.samples import scan_of
from tractlapse.simulate.schemes import single_shell
from validation.common.running import table, tractlapse

pytestmark = pytest.mark.slow

DAYS, LOSSES = {"ses-a": 0, "ses-b": 20, "ses-c": 400}, (0.0, 0.0, 0.3)
POSES = (pose((4, 0, -6), (12, -9, 6)), pose(), pose((-3, 2, 0)))


def phantom(loss):
    return Phantom(injuries=(Injury("arcuate_left", 25, 75, loss),))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    root = tmp_path_factory.mktemp("trend")
    for seed, (session, loss, lying) in enumerate(zip(DAYS, LOSSES, POSES, strict=True)):
        scan = scan_of(phantom(loss), single_shell(12, 1500), 3.5, snr=50, seed=seed, head_to_scanner=lying)
        write_visit(root / "bids", Naming("sub-01", session), scan)
    write_study(root / "bids", {"sub-01": "patient"}, DAYS)
    for level in ("participant", "group"):
        options = ("--analyses", "differential", "--preprocessed", "--seeds", 20_000)
        done = tractlapse(root / "bids", root / "out", level, *options)
        assert level == "group" or "ses-b: no-change, p" in done.stdout
    return root / "out"


def of_visit(out, session, ending):
    return out / f"sub-01/{session}/dwi/sub-01_{session}_{ending}"


def test_the_test_finds_what_the_thresholds_miss_and_the_trend_has_the_same_keys(out):
    pair = json.loads(of_visit(out, "ses-c", "desc-differential_summary.json").read_text())
    trend = json.loads((out / "sub-01/sub-01_desc-trend_summary.json").read_text())
    assert (pair["verdict"], pair["threshold_verdict"], trend["verdict"]) == ("change", "no-change", "change")
    assert pair.keys() <= trend.keys() and pair["test"].keys() == trend["test"].keys()
    assert trend["interval_days"] == 400
    first, second, third = trend["test"]["regions"][0]["course"]
    assert first == 0 and abs(second) < 3 and -30 < third < -15


def test_regions_lie_in_the_baselines_world_and_are_written_when_empty(out):
    empty, found = (nib.load(of_visit(out, session, "desc-regions_dseg.nii.gz")) for session in ("ses-b", "ses-c"))
    assert not empty.get_fdata().any() and table(of_visit(out, "ses-b", "desc-regions_stats.tsv")) == []
    voxels = np.argwhere(found.get_fdata() == 1)
    lines = nib.streamlines.load(of_visit(out, "ses-c", "desc-regions_tractogram.tck")).streamlines.get_data()
    for points in (nib.affines.apply_affine(found.affine, voxels), lines):
        assert np.mean(phantom(1).injured(nib.affines.apply_affine(np.linalg.inv(POSES[0]), points)) > 0.05) > 0.8
    z = nib.load(of_visit(out, "ses-c", "desc-anisotropy_stat-z_statmap.nii.gz")).get_fdata()
    assert np.median(z[tuple(voxels.T)]) < -5


def test_the_group_gathers_regions_limits_and_trends(out):
    assert [row["session_id"] for row in table(out / "group/differential_regions.tsv")] == ["ses-c", "trend"]
    assert [(row["regions"], float(row["p"]) < 0.05) for row in table(out / "group/differential.tsv")] == [
        ("0", False),
        ("1", True),
    ]
    assert table(out / "group/differential_trend.tsv")[0]["verdict"] == "change"
    assert "No change was found, down to a loss of about" in (out / "sub-01.html").read_text()
