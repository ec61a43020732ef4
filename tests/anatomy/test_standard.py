from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from tractlapse.anatomy._files import write_pathways, write_warps
from tractlapse.anatomy._standard import plain_tensors
from tractlapse.core.geometry import Volume
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.naming import Naming
from tractlapse.io.tabular.tables import read_table
from tractlapse.registration.space import Placement
from tractlapse.registration.standard import register_to_mni
from tractlapse.simulate.acquisition import pose

BASELINE = Placement(pose((10, -20, 5), (30, 8, -12)))


@pytest.mark.parametrize("lost", ["lobe", "cerebellum"])
def test_missing_tissue_does_not_drag_the_map(head, anatomy, lost):
    field = plain_tensors(head[0])
    points = field.grid.points(field.mask)
    beyond = np.linalg.norm(points - (38, 50, 10), axis=1) - 45 if lost == "lobe" else points[:, 2] + 15
    mask = field.mask.copy()
    mask[field.mask] = beyond > 0
    found = register_to_mni(field.within(mask), np.ones(mask.shape, bool), np.eye(4))
    white = (beyond > 0) & (field.fa.data[field.mask] > 0.3)
    error = np.linalg.norm(found.to_mni(points[white]) - anatomy.mni.to_mni(points[white]), axis=1)
    assert not found.doubt
    assert np.median(error) < 1 and np.median(error[beyond[white] < 15]) < 3


def through(path, points):
    """As ITK applies a displacement field, which works in LPS."""
    image = nib.load(path)
    assert image.shape[3:] == (1, 3) and image.header.get_intent()[0] == "vector"
    voxels = nib.affines.apply_affine(np.linalg.inv(image.affine), points).T
    moves = np.stack([map_coordinates(image.get_fdata()[..., 0, axis], voxels, order=1) for axis in range(3)], 1)
    return (points * (-1, -1, 1) + moves) * (-1, -1, 1), int(image.header["sform_code"])


def test_the_written_map_leads_both_ways_between_mni_space_and_the_scan(head, anatomy, tmp_path):
    write_warps(tmp_path, Naming(""), anatomy.mni, BASELINE, head[1].grid.points(head[1].mask))
    in_mni = np.random.default_rng(0).uniform((-40, -60, 0), (40, 30, 40), (200, 3))
    in_scan, code = through(tmp_path / "baseline_to_mni_warp.nii.gz", in_mni)
    assert code == 4 and in_scan == pytest.approx(BASELINE.to_scan(anatomy.mni.warp.apply(in_mni)), abs=0.6)
    back, code = through(tmp_path / "mni_to_baseline_warp.nii.gz", in_scan)
    assert code == 1 and back == pytest.approx(in_mni, abs=0.8)


def test_the_table_says_which_streamlines_are_whose_and_no_expected_course_is_among_them(head, anatomy, tmp_path):
    write_pathways(tmp_path, Naming(""), anatomy, BASELINE, head[0].grid, ["tck"])
    rows, lines = read_table(tmp_path / "anatomy.tsv"), read_tracts(tmp_path / "anatomy.tck")
    assert {(row["basis"], row["streamlines"] > 0) for row in rows} == {("tracked", True), ("expected", False)}
    owners = np.repeat([row["name"] for row in rows], [row["streamlines"] for row in rows])
    index = [one.name for one in anatomy.pathways].index("CorticospinalLeft")
    image = anatomy.image(anatomy.pathways[index])
    points = BASELINE.from_scan(lines.keep(owners == "CorticospinalLeft").points)
    assert Volume(image.data, image.affine).sample(points).mean() > 0.5
    write_pathways(tmp_path, Naming("sub-1"), replace(anatomy, pathways=()), BASELINE, head[0].grid, ["tck"])
    assert read_table(tmp_path / "sub-1/dwi/sub-1_desc-anatomy_pathways.tsv") == []
