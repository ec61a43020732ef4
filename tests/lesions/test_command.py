"""The lesions analysis from the command line, on a simulated head that remyelinates between two visits."""

import shutil

import numpy as np
import pytest

from tractlapse.core.geometry import Volume, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.scans import write_scan
from tractlapse.io.results.derivatives import write_tracts, write_volume
from tractlapse.simulate.acquisition import Acquisition, pose
from tractlapse.simulate.lesions import PLAQUE_SITES, Plaque, simulate_lesions
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import single_shell
from validation.common.running import steps, table, tractlapse

pytestmark = pytest.mark.slow

POSES = {"ses-1": pose(), "ses-2": pose((6, -4, 9), (3, 2, -4))}
MASK = "masks/sub-01/{0}/anat/sub-01_{0}_label-lesion_mask.nii.gz"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("lesions")
    for seed, (visit, demyelination) in enumerate(zip(POSES, (1.0, 0.0), strict=True)):
        acquisition = Acquisition(single_shell(20), snr=60, head_to_scanner=POSES[visit], seed=seed)
        planted = simulate_lesions(Phantom(), acquisition, [Plaque(at, 5, 0.3, demyelination) for at in PLAQUE_SITES])
        write_scan(root / f"bids/sub-01/{visit}/dwi/sub-01_{visit}_dwi.nii.gz", planted.scan)
        write_volume(root / f"bids/sub-01/{visit}/anat/sub-01_{visit}_T1w.nii.gz", planted.t1w)
        write_volume(root / MASK.format(visit), planted.mask)
    write_scan(root / "bids/sub-02/ses-1/dwi/sub-02_ses-1_dwi.nii.gz", planted.scan)
    (root / "bids/dataset_description.json").write_text('{"Name": "lesions", "BIDSVersion": "1.10.0"}')
    for level in ("participant", "group"):
        run(root, root / "out", level)
    return root


def run(root, out, level="participant", *options, masks=None, expect=0):
    common = ("--analyses", "lesions", "--preprocessed", "--nprocs", 1, "-w", root / "work")
    return tractlapse(
        root / "bids", out, level, *common, "--lesion-masks", masks or root / "masks", *options, expect=expect
    )


def test_the_group_table_shows_loss_remyelination_and_a_subject_without_masks(study):
    rows = table(study / "out/group/lesions.tsv")
    first, second, control = (row for row in rows if row["position"] == "core")
    assert len(rows) == 21 and first["fibres"] == second["fibres"] and first["lesions"] == "2"
    for row in (first, second):
        assert float(row["axonal_loss_t1"]) == pytest.approx(30, abs=5)
        assert float(row["axonal_loss"]) == pytest.approx(30, abs=8)  # 3 mm voxels
    assert float(second["change_rd_myelin"]) == pytest.approx(-0.14, abs=0.04)
    assert control["delta_rd"] == "n/a" and "no lesion mask" in control["note"]
    for page in ("sub-01.html", "group.html"):
        assert "Lesion profiles" in (study / "out" / page).read_text()


def test_lesions_keep_their_numbers_and_lie_where_they_were_planted(study):
    rows = table(study / "out/group/lesions_each.tsv")
    assert len(rows) == 4
    for visit in POSES:
        drawn = np.count_nonzero(read_volume(study / MASK.format(visit)).data)
        assert sum(float(row["drawn_mm3"]) for row in rows if row["session_id"] == visit) == drawn
        assert f"{drawn:,} mm³ as drawn" in (study / "out/sub-01.html").read_text()
    for row in rows:
        visit, centre = row["session_id"], np.array([[float(row[axis]) for axis in "xyz"]])
        assert np.linalg.norm(centre - transform(POSES[visit], np.array(PLAQUE_SITES[int(row["lesion"]) - 1]))) < 2
        numbers = read_volume(study / f"out/sub-01/{visit}/dwi/sub-01_{visit}_desc-lesions_dseg.nii.gz")
        assert numbers.sample(centre, 0) == int(row["lesion"])


def test_a_users_bundle_is_the_only_source_of_fibres(study, tmp_path):
    line = Phantom().bundle("corticospinal_left").centreline()[0][::10]
    lines = Streamlines.from_list(line + np.random.default_rng(0).uniform(-8, 8, (2000, 1, 3)))
    grid = read_volume(study / MASK.format("ses-1")).grid
    folder = tmp_path / "tracts/sub-01/ses-2/TOM_trackings"
    write_tracts(folder / "CST_left", lines.transformed(POSES["ses-2"]), grid, ["trk"])
    write_tracts(folder / "CA", Streamlines.from_list([]), grid, ["tck"])
    run(study, tmp_path / "out", "participant", "--tracts", tmp_path / "tracts", "--participant-label", "01")
    crossed, missed = table(tmp_path / "out/sub-01/ses-1/dwi/sub-01_ses-1_desc-each_lesions.tsv")
    assert float(crossed["axonal_loss"]) == pytest.approx(30, abs=10)
    assert missed["delta_ad"] == "n/a" and "no streamline crosses" in missed["note"]
    assert not [name for name in steps(tmp_path / "out") if "tensors" in name or "anatomy" in name]


def test_a_mask_that_misses_the_brain_is_an_error(study, tmp_path):
    shutil.copytree(study / "masks", tmp_path / "masks")
    mask = read_volume(path := tmp_path / MASK.format("ses-1"))
    write_volume(path, Volume(mask.data, pose(shift_mm=(0, 300, 0)) @ mask.affine))
    done = run(study, tmp_path / "out", "participant", "--participant-label", "01", masks=tmp_path / "masks", expect=2)
    message = "".join((done.stdout + done.stderr).split())
    assert "missesthebrain" in message and path.name in message


def test_a_folder_without_masks_is_an_error(study, tmp_path):
    done = run(study, tmp_path / "out", masks=study / "bids", expect=2)
    assert "holdsnomasks" in "".join((done.stdout + done.stderr).split())
