"""The dispersion analysis from the command line, on the real slices and on a simulated head."""

import shutil

import numpy as np
import pytest

from tractlapse.core.geometry import Volume
from tractlapse.dispersion.tracks import ball
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.scans import write_scan
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.derivatives import write_volume
from tractlapse.simulate.acquisition import Acquisition, head_grid, simulate
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import multi_shell, single_shell
from validation.common.running import steps, table, tractlapse

pytestmark = pytest.mark.slow

STEM = "sub-01/dwi/sub-01_"
CALLOSUM = np.array([0.0, -14, 26])


def dataset(root, gradients=None):
    (root / "bids/sub-01/dwi").mkdir(parents=True)
    (root / "bids/dataset_description.json").write_text('{"Name": "dispersion", "BIDSVersion": "1.10.0"}')
    if gradients:
        write_scan(root / f"bids/{STEM}dwi.nii.gz", simulate(Phantom(), Acquisition(gradients, head_grid(4.0))))


def run(root, *options, level="participant", expect=0):
    common = ("--analyses", "dispersion", "--preprocessed", "--nprocs", 1, "--tract-format", "tck")
    return tractlapse(root / "bids", root / "out", level, *common, *options, expect=expect)


def test_real_slices_are_fitted_on_their_own_grid(data, tmp_path):
    dataset(tmp_path)
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copyfile(data / f"multishell/b1k_b2k.{ending}", tmp_path / f"bids/{STEM}dwi.{ending}")
    shutil.copyfile(data / "multishell/b1k_b2k_mask.nii.gz", tmp_path / f"bids/{STEM}desc-brain_mask.nii.gz")
    run(tmp_path, "--qc-policy", "warn")
    assert not [name for name in steps(tmp_path / "out") if "space" in name]
    density = read_volume(tmp_path / f"out/{STEM}model-noddibingham_param-ndi_dwimap.nii.gz")
    np.testing.assert_allclose(density.affine, read_volume(data / "multishell/b1k_b2k_mask.nii.gz").affine, atol=1e-3)
    run(tmp_path, "--qc-policy", "warn", level="group")
    (row,) = table(tmp_path / "out/group/dispersion.tsv")
    assert 0.45 < float(row["ndi"]) < 0.7 and 0.1 < float(row["odi"]) < 0.35


def test_seeds_come_from_masks_and_mni_points_and_stop_at_the_users_grey_matter(tmp_path):
    dataset(tmp_path, multi_shell({1000.0: 16, 2000.0: 24}, 2))
    grid, masks = head_grid(4.0), tmp_path / "masks"
    write_volume(masks / f"{STEM}label-seedCC_mask.nii.gz", ball(CALLOSUM))
    write_volume(
        masks / f"{STEM}label-GM_mask.nii.gz", Volume((grid.points()[:, 0] > 12).reshape(grid.shape), grid.affine)
    )
    run(tmp_path, "--seed-masks", masks, "--tissue-masks", masks, "--seed-points", -24, -18, 8, 0, 0, 110)
    stem = f"{tmp_path}/out/{STEM}track-ndtrack_desc-"
    crossing, rising, outside = (
        read_tracts(tmp_path / f"{stem}{name}_tractogram.tck") for name in ("seedCC", "point1", "point2")
    )
    assert crossing.points[:, 0].min() < -35 and 10 < crossing.points[:, 0].max() <= 14.01
    visits = read_volume(tmp_path / f"{stem}seedCC_visitation.nii.gz")
    stored = crossing.density(grid).data  # of every other step, which misses a line that only cuts a voxel's corner
    assert 0.85 < stored.sum() / visits.data.sum() <= 1.01 and np.corrcoef(stored.flat, visits.data.flat)[0, 1] > 0.99
    assert (
        np.median(rising.points[:, 0]) == pytest.approx(-22, abs=6) and np.abs(rising.tangents()).mean(0).argmax() == 2
    )
    assert len(outside) == 0
    assert "No streamline starts from MNI (0, 0, 110)" in (tmp_path / "out/sub-01.html").read_text()


def test_single_shell_data_is_refused_with_the_reason(tmp_path):
    dataset(tmp_path, single_shell(30))
    done = run(tmp_path, expect=2)
    assert "single-shell" in "".join((done.stdout + done.stderr).split())
    assert not list((tmp_path / "out").glob("sub-01/dwi/*noddi*"))
    assert "single-shell" in table(tmp_path / f"out/{STEM}dispersion.tsv")[0]["note"]


def test_visits_share_a_mask_without_the_users_csf_and_share_their_shells(tmp_path):
    dataset(tmp_path)
    grid, masks = head_grid(5.0), tmp_path / "masks"
    right = Volume((grid.points()[:, 0] > 0).reshape(grid.shape), grid.affine)
    for visit, outer in (("ses-1", {}), ("ses-2", {3000.0: 12})):
        scan = simulate(Phantom(), Acquisition(multi_shell({1000.0: 16, 2000.0: 24} | outer, 2), grid))
        write_scan(tmp_path / f"bids/sub-01/{visit}/dwi/sub-01_{visit}_dwi.nii.gz", scan)
        write_volume(masks / f"sub-01/{visit}/dwi/sub-01_{visit}_label-CSF_mask.nii.gz", right)
    (tmp_path / "bids/sub-01/dwi").rmdir()
    for level in ("participant", "group"):
        options = ("--tissue-masks", masks, "--ndtrack-seeds", 50, "--ndtrack-form", "paper", "--qc-policy", "warn")
        run(tmp_path, *options, level=level)
    first, second = table(tmp_path / "out/group/dispersion.tsv")
    assert float(first["mask_mm3"]) == pytest.approx(float(second["mask_mm3"]), rel=0.02)
    assert first["shells"] == second["shells"] == "1000 2000"
    lines = read_tracts(next((tmp_path / "out/sub-01/ses-1").rglob("*.tck")))
    assert len(lines) and lines.points[:, 0].max() <= 2.51
    assert (tmp_path / "out/group/dispersion_change.tsv").is_file()
