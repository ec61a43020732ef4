from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume, transform
from tractlapse.core.masking import find_head
from tractlapse.core.subjects import Source, Subject, Visit
from tractlapse.io.imaging.masks import find_mask, find_seeds, find_tissue, marked, read_mask
from tractlapse.lesions.placing import misplacement
from tractlapse.lesions.tract_files import find_subject_tracts
from tractlapse.registration.multimodal import register_anatomy
from tractlapse.simulate.acquisition import Acquisition, pose
from tractlapse.simulate.lesions import PLAQUE_SITES, T1_POSE, Plaque, simulate_lesions
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import single_shell

BALLS = np.zeros((30, 30, 30), bool)
BALLS[8, 9, 10] = BALLS[21, 20, 19] = True
BALLS = ndimage.distance_transform_edt(~BALLS) <= 5
LIKELY = ndimage.gaussian_filter(BALLS.astype(np.float32), 1)
VISIT = Visit("ses-1", ())
SUBJECT = Subject("sub-1", (VISIT,), "ses-1")


def save(root, name, data=BALLS, affine=None):
    path = root / "sub-1/ses-1" / name.replace("/", "/sub-1_ses-1_")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data.astype(np.float32), np.eye(4) if affine is None else affine), path)
    return path


@given(st.lists(st.integers(1, 3000), min_size=2, max_size=2), st.floats(0, 1e-4))
def test_every_label_is_read_despite_rounding(labels, noise):
    image = np.r_[0, labels][ndimage.label(BALLS)[0]] + noise * np.random.default_rng(0).normal(size=BALLS.shape)
    np.testing.assert_array_equal(marked(image.astype(np.float32)), BALLS)


@pytest.mark.parametrize("count", [100, 255])
def test_many_numbered_lesions_are_not_probabilities(count):
    image = np.zeros((3 * count, 2, 2), np.float32)
    image[::3] = image[1::3] = np.arange(1, count + 1)[:, None, None]
    np.testing.assert_array_equal(marked(image), image > 0)


@pytest.mark.parametrize(("scale", "peak"), [(1, 1), (1, 0.7), (1, 0.4), (100, 1), (100, 0.8), (255, 1), (255, 0.8)])
def test_probabilities_are_cut_at_one_half(scale, peak):
    image = LIKELY * peak if scale == 1 else np.rint(LIKELY * peak * scale)
    np.testing.assert_array_equal(marked(image), image >= scale / 2)


def test_a_mask_keeps_its_place_when_cropped(tmp_path):
    affine = pose((10, 20, 30), (4, 5, 6)) @ np.diag([-1.0, 2, 3, 1])
    save(tmp_path, "dwi/label-lesion_mask.nii", np.where(BALLS, 1, np.nan)[..., None], affine)
    mask = read_mask(find_mask(tmp_path, SUBJECT, VISIT, "lesion"))
    np.testing.assert_allclose(mask.grid.points(mask.data), transform(affine, np.argwhere(BALLS)), atol=1e-4)


def test_a_mask_goes_through_the_image_it_was_drawn_on(tmp_path):
    tilted = pose((10, 0, 0))
    t1w, flair = Source(save(tmp_path, "anat/T1w.nii")), Source(save(tmp_path, "anat/FLAIR.nii", affine=tilted))
    both = replace(VISIT, t1w=t1w, flair=flair)
    for name, affine, kind in [("", None, "T1w"), ("", tilted, "FLAIR"), ("space-FLAIR_", None, "FLAIR")]:
        path = save(tmp_path, f"anat/{name}label-lesion_mask.nii.gz", affine=affine)
        assert find_mask(tmp_path, SUBJECT, both, "lesion").drawn_on == kind
        with pytest.raises(InputError, match="needs the visit's"):
            find_mask(tmp_path, SUBJECT, VISIT, "lesion")
        path.unlink()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["space-MNI152NLin2009cAsym_label-lesion_mask.nii"], "template's space"),
        (["desc-a_label-lesion_mask.nii", "desc-b_label-lesion_mask.nii.gz"], "Keep one"),
    ],
)
def test_doubtful_masks_are_refused(tmp_path, names, message):
    for name in names:
        save(tmp_path, f"dwi/{name}")
    with pytest.raises(InputError, match=message):
        find_mask(tmp_path, SUBJECT, VISIT, "lesion")


def test_seed_masks_are_found_by_name(tmp_path):
    for label in ("seed", "seedCC", "lesion"):
        save(tmp_path, f"dwi/label-{label}_mask.nii")
    assert [file.label for file in find_seeds(tmp_path, SUBJECT, VISIT)] == ["seed", "seedCC"]


def test_a_freesurfer_parcellation_gives_grey_matter_and_csf(tmp_path):
    labels = np.array([2, 41, 77, 251, 16, 3001, 1024, 2035, 10, 4, 43], np.int32)[:, None, None] * np.ones((1, 2, 2))
    (tmp_path / "sub-1_ses-1/mri").mkdir(parents=True)
    nib.save(nib.MGHImage(labels.astype(np.int32), np.eye(4)), tmp_path / "sub-1_ses-1/mri/aparc+aseg.mgz")
    visit = replace(VISIT, t1w=Source(save(tmp_path, "anat/T1w.nii")))
    for label, expected in (("GM", {6, 7, 8}), ("CSF", {9, 10})):
        mask = read_mask(find_tissue(tmp_path, SUBJECT, visit, label))
        assert set(mask.grid.points(mask.data)[:, 0]) == expected


def test_one_folder_of_bundles_never_serves_several_subjects(tmp_path):
    (tmp_path / "TOM_trackings").mkdir()
    (tmp_path / "TOM_trackings/CST_left.tck").touch()
    assert find_subject_tracts(tmp_path, SUBJECT, only_subject=True)[0] == "ses-1"
    with pytest.raises(InputError, match="no bundles for sub-1"):
        find_subject_tracts(tmp_path, SUBJECT, only_subject=False)


@pytest.fixture(scope="module")
def planted():
    planted = simulate_lesions(Phantom(), Acquisition(single_shell(12)), [Plaque(site) for site in PLAQUE_SITES])
    return planted, find_head(planted.scan)


@pytest.mark.slow
@pytest.mark.parametrize("contrast", ["T1w", "FLAIR", "stripped"])
def test_an_anatomical_image_is_registered_from_far_away(planted, contrast):
    (planted, head), far = planted, pose((20, 5, -10), (40, -60, 90))
    data = planted.t1w.data.astype(np.float32)
    if contrast == "FLAIR":
        data = np.interp(data, [863, 2300, 3326, 4500], [50, 1000, 750, 900]) + 900 * planted.mask.data
    if contrast == "stripped":
        data *= ndimage.binary_opening(ndimage.binary_fill_holes(data > 1200), iterations=6)
    anatomy = register_anatomy(head, Volume(data, far @ planted.t1w.affine))
    points = head.grid.points(head.mask)
    assert anatomy.trusted
    assert np.linalg.norm(transform(anatomy.to_scan @ far @ T1_POSE, points) - points, axis=1).mean() < 1


@pytest.mark.parametrize("content", ["noise", "blank", "speck"])
def test_an_image_of_no_head_is_not_trusted(planted, content):
    data = np.random.default_rng(0).random((80, 90, 80), np.float32) * (content == "noise")
    data[40:50, 40:50, 40:50] += content == "speck"
    assert not register_anatomy(planted[1], Volume(data, pose(shift_mm=(-80, -110, -70)) * [2, 2, 2, 1])).trusted


def test_masks_that_cannot_be_right_are_told_apart(planted):
    planted, head = planted
    assert not misplacement(planted.mask, head, "lesion")
    for shift in ((0, 500, 0), (0, 85, 45)):
        elsewhere = Volume(planted.mask.data, pose(shift_mm=shift) @ planted.mask.affine)
        assert "misses the brain" in misplacement(elsewhere, head, "lesion")
    assert "of the brain" in misplacement(Volume(head.mask, head.affine), head, "lesion")
