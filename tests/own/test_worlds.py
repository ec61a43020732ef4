"""In whose world a user's file is taken to lie."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Grid
from tractlapse.core.subjects import RunFiles, Source, Subject, Visit
from tractlapse.io.imaging._own import find_outlines, find_own_bundles, find_regions, same_axes, with_surgery
from tractlapse.simulate.acquisition import pose

MNI = np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]])
SCANS, T1W = [pose((5, 0, 3)) @ np.diag([2.0, 2, 2, 1]), pose((0, 4, 0)) @ np.diag([2.0, 2, 2, 1])], pose((1, 2, 3))


def image(path, affine, shape=(6, 6, 6)):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.ones(shape, np.uint8), affine), path)
    return path


def subject(folder, label="", visits=("baseline", "followup")):
    runs = [RunFiles(Source(image(folder / f"{name}.nii", one))) for name, one in zip(visits, SCANS, strict=True)]
    return Subject(label, tuple(Visit(name, (run,)) for name, run in zip(visits, runs, strict=True)), visits[0])


@pytest.mark.parametrize("seed", range(10))
def test_a_cropped_and_reordered_grid_has_the_same_axes_and_a_shifted_one_has_not(seed):
    random, move = np.random.default_rng(seed), np.eye(4)
    move[:3] = np.c_[np.eye(3)[random.permutation(3)] * random.choice([-1, 1], 3), random.integers(-50, 50, 3)]
    grid = Grid((6, 6, 6), SCANS[0])
    assert same_axes(Grid((3, 4, 5), SCANS[0] @ move), grid)
    move[random.integers(3), 3] += 0.5
    assert not same_axes(Grid((3, 4, 5), SCANS[0] @ move), grid)


def test_a_pairs_mask_lies_on_the_image_whose_voxels_it_has_and_takes_that_t1w_along(tmp_path):
    pair, t1w = subject(tmp_path), image(tmp_path / "t1.nii", T1W)
    on_scan, on_t1w = image(tmp_path / "a.nii", SCANS[0]), image(tmp_path / "b.nii", T1W, (3, 3, 3))
    first, second = with_surgery(pair, [t1w], (on_scan, on_t1w)).visits
    assert [(one.outlines[0].drawn_on, bool(one.t1w)) for one in (first, second)] == [(None, False), ("T1w", True)]
    assert [bool(one.t1w) for one in with_surgery(pair, [t1w], (None, None)).visits] == [True, False]
    assert "grid of its own" in with_surgery(pair, [], (None, on_t1w)).skipped[0].reason
    with pytest.raises(InputError, match="template's space"):
        with_surgery(pair, [t1w], (image(tmp_path / "c.nii", MNI, (91, 109, 91)), None))


def test_a_datasets_masks_are_found_by_their_labels(tmp_path):
    visit = replace(subject(tmp_path).visits[0], t1w=Source(image(tmp_path / "anat/x_T1w.nii", T1W)))
    for name in ("anat/x_label-tumor_mask.nii.gz", "dwi/x_label-cavity_mask.nii", "anat/x_label-lesion_mask.nii"):
        image(tmp_path / name, T1W)
    assert [(one.label, one.drawn_on) for one in find_outlines([tmp_path], visit)] == [
        ("cavity", None),
        ("tumor", "T1w"),
    ]


def test_regions_lie_in_mni_space_or_a_visits_and_are_refused_elsewhere(tmp_path):
    pair, study = subject(tmp_path), subject(tmp_path, "sub-1", ("ses-1", "ses-2"))
    assert find_regions(image(tmp_path / "a.nii", MNI, (91, 109, 91)), pair)[0].visit is None
    assert find_regions(image(tmp_path / "b_space-MNI152_mask.nii", T1W), pair)[0].visit is None
    assert find_regions(image(tmp_path / "c.nii", SCANS[1]), pair)[0].visit == "followup"
    with pytest.raises(InputError, match="neither an MNI template's grid"):
        find_regions(image(tmp_path / "d.nii", T1W), pair)
    with pytest.raises(InputError, match="does not say whose"):
        find_regions(tmp_path / "c.nii", study)
    for who in ("sub-1", "sub-2"):
        image(tmp_path / f"rois/{who}/ses-2/{who}_ses-2_label-capsule_mask.nii", SCANS[1])
    assert [(one.name, one.visit) for one in find_regions(tmp_path / "rois", study)] == [("capsule", "ses-2")]


def test_bundles_are_the_baselines_unless_their_path_says_otherwise(tmp_path):
    names = ("sub-1/CST_left.tck", "sub-1/ses-2/AF.trk", "sub-1/ses-2/CST_left.tck", "sub-1/UF_MNI.trx", "sub-2/OR.tck")
    for path in (tmp_path / "own" / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    found = find_own_bundles(tmp_path / "own", subject(tmp_path, "sub-1", ("ses-1", "ses-2")))
    assert {one.name: one.visit for one in found} == {"CST_left": "ses-1", "AF": "ses-2", "UF_MNI": None}
