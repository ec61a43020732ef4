"""Correction as users meet it: through the command."""

import json

import nibabel as nib
import numpy as np
import pytest

from tractlapse.core.masking import find_head
from tractlapse.io.imaging.scans import read_scan, write_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.acquisition import Acquisition, head_grid
from tractlapse.simulate.artefacts import Artefacts, eddy_currents, head_motion, random_dropouts, simulate_artefacts
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import ARCUATE
from tractlapse.simulate.schemes import single_shell
from validation.common.running import steps, table, tractlapse

pytestmark = pytest.mark.slow

GRADIENTS, GRID = single_shell(20, 1500), head_grid(4.0)
RESTLESS = Artefacts(
    head_motion(21, 3, 3), eddy_currents(GRADIENTS, GRID, 1.5), random_dropouts(GRADIENTS, GRID, 12), distortion_mm=8
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A still visit, a restless one, and a restless one with an injury; each with a reversed baseline in fmap/."""
    root = tmp_path_factory.mktemp("étude avec espaces")
    reverse = Acquisition(GRADIENTS.select([0, 0]), GRID, 60)
    epi = simulate_artefacts(Phantom(), reverse, Artefacts(distortion_mm=8, phase_sign=1))
    visits = (Phantom(), Artefacts(distortion_mm=8)), (Phantom(), RESTLESS), (Phantom(injuries=(ARCUATE,)), RESTLESS)
    for number, (phantom, artefacts) in enumerate(visits, 1):
        folder, name = root / f"bids/sub-1/ses-{number}", f"sub-1_ses-{number}"
        scan = simulate_artefacts(phantom, Acquisition(GRADIENTS, GRID, 60, seed=number), artefacts)
        write_scan(folder / f"dwi/{name}_dwi.nii.gz", scan)
        write_scan(folder / f"fmap/{name}_dir-PA_epi.nii.gz", epi)
    (root / "bids/dwi.json").write_text('{"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}')
    (root / "bids/dir-PA_epi.json").write_text('{"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}')
    (root / "bids/dataset_description.json").write_text('{"Name": "restless", "BIDSVersion": "1.10.0"}')
    options = "--analyses", "differential", "--seeds", 300_000, "--nprocs", 1, "--write-corrected"
    tractlapse(root / "bids", root / "out", "participant", *options)
    return root / "out"


def test_motion_and_dropout_give_no_finding_while_an_injury_stays(study):
    healthy, injured = (json.loads(next(study.glob(f"sub-1/ses-{n}/dwi/*summary.json")).read_text()) for n in (2, 3))
    assert (healthy["verdict"], healthy["decrease"]["count"]) == ("no-change", 0)
    assert injured["verdict"] == "change"


def test_confounds_hold_the_true_motion(study):
    rows = table(study / "sub-1/ses-2/dwi/sub-1_ses-2_desc-confounds_timeseries.tsv")
    yaw = np.arctan2(RESTLESS.motion[:, 1, 0], RESTLESS.motion[:, 0, 0])
    assert np.std([float(row["rot_z"]) for row in rows] - yaw) < 0.2 * np.std(yaw)
    assert [int(row["repaired_slices"]) for row in rows] == np.bincount(RESTLESS.dropouts[:, 0], minlength=21).tolist()
    assert rows[0]["framewise_displacement"] == "n/a"


def test_the_corrected_series_is_still_and_its_table_is_fsls(study):
    image = study / "sub-1/ses-2/dwi/sub-1_ses-2_desc-preproc_dwi.nii.gz"
    scan = read_scan([run_beside(image)], Reading())
    left = estimate_correction(scan, scan.gradients, find_head(scan).mask, ignore=["dropout"]).motion.head
    assert np.abs(left[:, :3, 3]).max() < 0.4
    assert nib.aff2axcodes(nib.load(image).affine) == ("L", "A", "S")
    written = np.loadtxt(str(image).replace("nii.gz", "bvec")).T * [-1, 1, 1]
    truth = GRADIENTS.rotated(RESTLESS.motion[:, :3, :3].swapaxes(1, 2)).directions
    assert np.abs(written - truth).max() < 0.3 * np.abs(GRADIENTS.directions - truth).max()
    assert "distortion" in json.loads(image.with_name(image.name.replace("nii.gz", "json")).read_text())["Corrections"]


def test_the_corrected_series_can_be_analysed_as_preprocessed(study, tmp_path):
    images = [study / f"sub-1/ses-{n}/dwi/sub-1_ses-{n}_desc-preproc_dwi.nii.gz" for n in (1, 3)]
    tractlapse("pair", *images, "-o", tmp_path, "--preprocessed", "--seeds", 300_000, "--nprocs", 1)
    assert json.loads((tmp_path / "summary.json").read_text())["verdict"] == "change"
    assert not any("fit_correction" in step for step in steps(tmp_path))
