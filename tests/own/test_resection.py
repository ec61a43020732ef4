"""A resection from the command line, with the user's regions and bundles, and the same in memory."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import tractlapse
from tractlapse.core.geometry import Grid, Volume, inverse, transform
from tractlapse.io.imaging.scans import write_scan
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.derivatives import write_volume
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose, simulate
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.lesions import T1_POSE, simulate_lesions
from tractlapse.simulate.phantom import Injury
from tractlapse.simulate.schemes import single_shell

pytestmark = pytest.mark.slow

CAVITY, RADIUS = np.array([-40.0, 0, 22]), 13  # on the left arcuate fasciculus, 5 mm or more from the injured tract
INJURED, SPARED = (-21, -17, -2), (21, -17, -2)
LYING = pose((4, 0, -6), (12, -9, 6))
HURT = TemplateBrain(injuries=(Injury("corticospinal_left", 25, 65, 0.5),))


def near(grid, to_world, centre, radius):
    return np.linalg.norm(transform(inverse(to_world), grid.points()) - centre, axis=1).reshape(grid.shape) < radius


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root, first = tmp_path_factory.mktemp("resection"), Acquisition(single_shell(20, 1000), head_grid(3.5, 16), 60)
    before = simulate_lesions(TemplateBrain(), first, [])
    after = simulate(HURT, replace(first, head_to_scanner=LYING, seed=1))
    hole = near(after.grid, LYING, CAVITY, RADIUS)
    after.data[:, hole] = 2400 * np.exp(-3e-3 * after.gradients.bvals)[:, None]
    write_scan(root / "before.nii.gz", before.scan)
    write_scan(root / "after.nii.gz", after)
    write_volume(root / "cavity.nii.gz", Volume(hole, after.affine))
    write_volume(root / "t1.nii.gz", before.t1w)
    labels = sum(label * near(first.grid, np.eye(4), at, 7) for label, at in ((1, INJURED), (2, SPARED)))
    write_volume(root / "rois_baseline.nii.gz", Volume(labels.astype(np.int16), first.grid.affine))
    return root


@pytest.fixture(scope="module")
def command(files):
    own = {"t1w": "t1", "followup_mask": "cavity", "regions": "rois_baseline"}
    options = {name: files / f"{stem}.nii.gz" for name, stem in own.items()} | {"tract_format": "tck", "nprocs": 1}
    scans = (files / "before.nii.gz", files / "after.nii.gz")
    return tractlapse.run_pair(*scans, files / "out", preprocessed=True, seeds=20_000, **options)


def test_the_finding_is_the_tract_beyond_the_cavity(command, files):
    regions = nib.load(command.folder / "regions.nii.gz")
    points = nib.affines.apply_affine(regions.affine, np.argwhere(regions.get_fdata()))
    assert command.verdict == "change" and np.linalg.norm(points - CAVITY, axis=1).min() > RADIUS
    assert any("left out of the test" in one for one in command.summary["warnings"])
    drawn = nib.load(files / "cavity.nii.gz").get_fdata().sum() * 3.5**3
    assert (
        command.table("masks").drawn_mm3[0] == round(drawn)
        and f"{round(drawn):,} mm" in (command.folder / "report.html").read_text()
    )


def test_each_pathway_has_its_distance_its_share_and_the_change_of_its_rest(command):
    fa = command.table("near_mask").query("measure == 'fa'").set_index("name")
    assert fa.through.ArcuateLeft > 0.8 and fa.distance_mm.ArcuateLeft == 0 and abs(fa.change.ArcuateLeft) < 3
    assert fa.through.ArcuateRight == 0 and fa.distance_mm.ArcuateRight == pytest.approx(74 - 5 - RADIUS, abs=6)
    assert fa.high.CorticospinalLeft < 0 and fa.low.CorticospinalRight < 0 < fa.high.CorticospinalRight


def test_of_two_regions_the_injured_one_has_changed(command):
    fa = command.table("own").query("measure == 'fa'").set_index("label")
    assert fa.change[1] < -25 and fa.p_corrected[1] < 0.01 and fa.p_corrected[2] > 0.05


def test_findings_and_pathways_lie_on_the_t1w(command, files):
    written, t1w = nib.load(command.folder / "t1w/t1w_regions.nii.gz"), nib.load(files / "t1.nii.gz")
    assert written.shape == t1w.shape and written.affine == pytest.approx(t1w.affine, abs=1e-4)
    in_head = nib.affines.apply_affine(inverse(T1_POSE) @ written.affine, np.argwhere(written.get_fdata() == 1))
    assert np.linalg.norm(in_head - INJURED, axis=1).min() < 2
    tract = transform(inverse(T1_POSE), read_tracts(command.folder / "t1w/t1w_CingulumRight.tck").points)
    rows, lines = pd.read_table(command.folder / "anatomy.tsv"), read_tracts(command.folder / "anatomy.tck")
    in_scan = lines.keep(np.repeat(rows.name, rows.streamlines).to_numpy() == "CingulumRight").points
    assert tract.mean(0) == pytest.approx(in_scan.mean(0), abs=1.5)


def with_map(path, factor):
    """The b = 0 image stands for another sequence's. The injury leaves it alone."""
    image = nib.load(path)
    found = nib.Nifti1Image(factor * np.asarray(image.dataobj[..., 0], np.float32), image.affine)
    return tractlapse.DWI.load(path, preprocessed=True).with_maps(PDmap=found)


def test_in_memory_a_lesion_has_its_map_and_a_cavity_is_no_lesion(files):
    cavity = nib.load(files / "cavity.nii.gz")
    spared = near(Grid(cavity.shape, cavity.affine), LYING, SPARED, 6)
    marked = nib.Nifti1Image(np.uint8(spared | (cavity.get_fdata() > 0)), cavity.affine)
    found = tractlapse.profile_lesions(with_map(files / "after.nii.gz", 2.0), marked, maps=["PDmap"], cavities=cavity)
    true = 2 * nib.load(files / "after.nii.gz").dataobj[..., 0][spared].mean()
    assert list(found.other_maps.PDmap) == pytest.approx([true], rel=0.03)
    assert list(found.lesions.drawn_mm3) == [round(spared.sum() * 3.5**3)]
    assert "meets the mask of a tumour or a cavity" in found.patient.note[0]


def test_the_function_gives_the_commands_tables(command, files):
    scans = (with_map(files / "before.nii.gz", 1.0), with_map(files / "after.nii.gz", 0.9))
    own = {"followup_mask": nib.load(files / "cavity.nii.gz"), "regions": nib.load(files / "rois_baseline.nii.gz")}
    result = tractlapse.detect_change(*scans, **own, own_space="baseline", maps=["PDmap"])
    before, after = result.other_maps.query("label == 1").PDmap
    assert after / before == pytest.approx(0.9, abs=0.03)
    assert result.p == pytest.approx(command.p, rel=1e-4)
    for name in ("own", "near_mask"):
        numbers = [one.select_dtypes("number").dropna(axis=1) for one in (getattr(result, name), command.table(name))]
        pd.testing.assert_frame_equal(*numbers, check_dtype=False, rtol=1e-3)
