import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tractlapse.core.geometry import Volume, grid_around, inverse, transform
from tractlapse.core.masking import find_head
from tractlapse.core.scan import Head
from tractlapse.registration.heads import Likeness, register_heads
from tractlapse.registration.space import subject_space
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.phantom import CENTRE
from tractlapse.simulate.samples import scan_of
from tractlapse.simulate.schemes import single_shell
from validation.common.simulated import real_scan, rescan


def head(**acquisition):
    return find_head(scan_of(gradients=single_shell(12), **acquisition))


def errors(found, truth, centre=CENTRE):
    """Degrees, and mm at the head's centre."""
    angle = Rotation.from_matrix(found[:3, :3] @ truth[:3, :3].T).magnitude()
    return np.degrees(angle), np.linalg.norm(transform(found, centre) - transform(truth, centre))


@pytest.fixture(scope="module")
def still():
    return head()


@pytest.mark.parametrize("move", [pose((2, -3, 1), (1.3, -0.6, 2.2)), pose((5, 0, 45), (4, -3, 1)), pose((-40, 6, 0))])
def test_a_rigid_move_is_recovered(still, move):
    moved = head(head_to_scanner=move, gain=2, gain_ripple=0.2, seed=1)
    assert max(errors(register_heads(Likeness.of(still), Likeness.of(moved)), move)) < 0.2


def test_the_order_of_visits_does_not_matter(still):
    heads = {
        "a": still,
        "b": head(head_to_scanner=pose((6, 0, -8)), seed=1),
        "c": head(head_to_scanner=pose((0, 7, 3)), seed=2),
    }
    one, other = subject_space(heads), subject_space(dict(reversed(heads.items())))
    for label in heads:
        np.testing.assert_array_equal(one.placements[label].space_to_scan, other.placements[label].space_to_scan)
    b_to_c = one.placements["c"].space_to_scan @ inverse(one.placements["b"].space_to_scan)
    assert max(errors(b_to_c, pose((0, 7, 3)) @ inverse(pose((6, 0, -8))))) < 0.2


def test_a_real_head_gets_the_same_space_however_it_lay(data):
    plain = find_head(real_scan(data / "awkward/philips_32dir.nii.gz"))
    move = pose((25, -15, 40), (30, -50, 80))
    turned = Head(move @ plain.affine, plain.mask, plain.b0, plain.dwi)
    one, other = (subject_space({"": head}) for head in (plain, turned))
    assert max(errors(other.placements[""].space_to_scan, move @ one.placements[""].space_to_scan)) < 1
    assert one.mni_correlation > 0.7


@pytest.mark.parametrize("visit", [1, 3])
def test_the_brain_mask_agrees_with_fsl(data, visit):
    ours = find_head(real_scan(rescan(data, "prisma", visit))).mask
    theirs = nib.load(data / f"fsl_dtifit/ses-{visit}_mask.nii.gz").get_fdata() > 0
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.9


def test_the_brain_mask_has_a_brains_volume_on_every_whole_scan(data):
    for image in [*data.glob("rescans/**/*.nii.gz"), *data.glob("awkward/*.nii.gz")]:
        found = find_head(real_scan(image))
        assert 1.0e6 < found.mask.sum() * found.grid.voxel_volume < 1.6e6, image


@given(st.integers(0, 10**6), st.floats(0.7, 4))
def test_resampling_a_ramp_is_exact_on_any_oblique_or_mirrored_grid(seed, voxel_mm):
    random = np.random.default_rng(seed)
    affine = np.eye(4)
    affine[:3] = np.c_[
        Rotation.random(rng=random).as_matrix() * random.choice([-3, -1, 1, 2], 3), random.normal(size=3)
    ]
    slope, grid = random.normal(size=3), Volume(np.zeros((6, 7, 8)), affine).grid
    around = grid_around(grid.points(), voxel_mm, 0)
    assert around.contains(grid.points(), 1e-9).all()
    moved = Volume((grid.points() @ slope).reshape(grid.shape), affine).resampled(around)
    inside = grid.contains(around.points(), 0)
    np.testing.assert_allclose(moved.data.ravel()[inside], around.points()[inside] @ slope, atol=1e-3)
