import numpy as np
import pytest
from scipy import ndimage

from tractlapse.core.geometry import Grid, Volume, inverse, transform, zoom
from tractlapse.differential.outputs import MNI_GRID, _in_mni
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField
from tractlapse.registration.nonlinear import STIFF, register
from tractlapse.registration.standard import register_to_mni
from tractlapse.registration.warp import Warp
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.samples import random_warp
from validation.common.simulated import align, real_scan
from validation.common.tensor_cases import dipy_syn

GRID = Grid((40, 44, 36), np.array([[-2.0, 0, 0, 40], [0, 2, 0, -44], [0, 0, 2, -36], [0, 0, 0, 1]]))
TEXTURE = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=GRID.shape), 1.5)
MOVING = Volume((TEXTURE / TEXTURE.std() + 4).astype(np.float32), GRID.affine)
TRUTH = random_warp(GRID, 1.5)
FIXED = TRUTH.pull(MOVING, GRID, order=3)
INNER = np.pad(np.ones((28, 32, 24), bool), 6)
POINTS = GRID.points(INNER)[::7]


def errors(moved):
    return np.linalg.norm(moved - TRUTH.apply(POINTS), axis=1)


@pytest.fixture(scope="module")
def warp():
    return register(FIXED, MOVING, fixed_seen=ndimage.binary_dilation(INNER, iterations=3))


def test_a_known_warp_is_recovered_and_dipy_finds_the_same(warp):
    assert errors(POINTS).mean() > 2
    assert errors(warp.apply(POINTS)).mean() < 0.3
    assert np.linalg.norm(warp.apply(POINTS) - dipy_syn(FIXED, MOVING, POINTS), axis=1).mean() < 0.3


def test_the_inverse_and_the_jacobians_belong_to_the_warp():
    warp = Warp(TRUTH.velocity, pose((10, -20, 5), (3, 0, -2)) @ np.diag([1.1, 0.9, 1, 1]))
    assert warp.apply_inverse(warp.apply(POINTS)) == pytest.approx(POINTS, abs=0.01)
    differences = np.stack([(warp.apply(POINTS + axis) - warp.apply(POINTS - axis)) / 2 for axis in np.eye(3)], -1)
    assert warp.jacobians(POINTS) == pytest.approx(differences, abs=0.02)
    assert POINTS + warp.forward(GRID).sample(POINTS) == pytest.approx(warp.apply(POINTS), abs=1e-3)


def test_swapping_the_images_inverts_the_warp_and_threads_do_not_matter():
    one, other = register(FIXED, MOVING), register(MOVING, FIXED)
    assert one.velocity.data == pytest.approx(-other.velocity.data, abs=0.01)
    assert np.array_equal(one.velocity.data, register(FIXED, MOVING, threads=2).velocity.data)


def test_gain_an_affine_start_and_a_cut_field_of_view_do_no_harm():
    affine, gain = pose((15, 0, -10), (5, 5, 0)), np.linspace(0.6, 1.4, GRID.shape[0])[:, None, None]
    slab = Volume((MOVING.data * gain)[:, :, :22], affine @ GRID.affine)
    warp = register(FIXED, slab, start=Warp.linear(affine), fixed_seen=INNER)
    wrong = errors(transform(inverse(affine), warp.apply(POINTS)))
    assert wrong[POINTS[:, 2] < 0].mean() < 0.6
    assert np.linalg.det(warp.jacobians(POINTS)).min() > 0.5


@pytest.fixture(scope="module")
def real(data):
    space, scan = align(real_scan(data / "rescans/sub-prisma/ses-1/dwi/sub-prisma_ses-1_dwi.nii.gz"))
    return space, fit_restore(scan)


def test_a_local_loss_of_anisotropy_is_not_registered_away(real):
    fa = real[1].fa
    centre = np.unravel_index(fa.smoothed(4).data.argmax(), fa.grid.shape)
    ball = np.linalg.norm(np.moveaxis(np.indices(fa.grid.shape), 0, -1) - centre, axis=-1) <= 4
    hurt = Volume(fa.data * np.where(ball, 0.5, 1), fa.affine)
    after = register(fa, hurt, STIFF).pull(hurt, fa.grid).data
    assert (fa.data - after)[ball].mean() > 0.9 * (fa.data - hurt.data)[ball].mean()


def test_a_slab_maps_to_mni_space_as_the_whole_brain_does(real):
    space, field = real
    heights = field.grid.points()[:, 2].reshape(field.grid.shape)
    seen, slab = heights > heights[field.mask].min() + 10, np.abs(heights - 15) < 25
    whole, part = (register_to_mni(field.within(one), one, space.space_to_mni) for one in (seen, slab))
    points = field.grid.points((field.fa.data > 0.4) & (np.abs(heights - 15) < 18))
    assert np.median(np.linalg.norm(whole.to_mni(points) - part.to_mni(points), axis=1)) < 1.5
    assert not whole.doubt and not part.doubt


@pytest.mark.parametrize("degrees", [(0, 180, 0), (0, 0, 180)])
def test_a_head_that_lies_the_wrong_way_is_doubted(real, degrees):
    space, field = real
    flipped = TensorField(Grid(field.grid.shape, pose(degrees) @ field.grid.affine), field.mask, field.components)
    assert register_to_mni(flipped, np.ones_like(field.mask), space.space_to_mni).doubt


@pytest.mark.parametrize("slices", [1, 4])
def test_an_image_too_thin_to_place_in_mni_space_is_doubted(real, slices):
    space, field = real
    seen = np.zeros_like(field.mask)
    seen[:, :, 30 : 30 + slices] = True
    assert register_to_mni(field.within(seen), seen, space.space_to_mni).doubt


@pytest.mark.parametrize("scale", [0.5, 0.8, 1.0])
def test_a_mask_goes_to_mni_space_as_if_every_voxel_had_been_followed(scale):
    random = np.random.default_rng(0)
    velocity = Volume(random.normal(0, 40, (24, 28, 24, 3)), MNI_GRID.affine @ zoom(4)).smoothed(12.0)
    from_mni = Warp(velocity, zoom(0.8 * scale))
    grid = Grid((60, 70, 60), zoom(scale) @ MNI_GRID.affine @ zoom(1.5), scale)
    mask = Volume(random.random(grid.shape) < 0.003, grid.affine)
    expected = from_mni.pull(mask, MNI_GRID).data > 0.5
    assert expected.sum() > 300
    np.testing.assert_array_equal(_in_mni(mask, None, from_mni).data, expected)
