from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.core.sphere import Sphere
from dipy.data import get_fnames
from dipy.reconst.gqi import GeneralizedQSamplingModel
from scipy.spatial.transform import Rotation

from tractlapse.core.arrays import unit
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.models.gqi import SpinModel, find_peaks, is_q_space_grid
from tractlapse.models.sphere import even_harmonics, half_sphere
from tractlapse.simulate.neurites import degrees_between
from tractlapse.simulate.schemes import multi_shell, q_space_grid, single_shell

SPHERE = half_sphere()


def voxels(signal, gradients):
    return AlignedScan.from_signal(
        Grid((len(signal), 1, 1), np.eye(4)), np.ones((len(signal), 1, 1), bool), signal, gradients
    )


def anisotropy(scan, balanced=True):
    count = len(scan.packed)
    return SpinModel.of(scan, SPHERE, balanced=balanced).anisotropy(np.arange(count), np.ones(count))


def sticks(directions, gradients):
    return np.exp(-1e-3 * gradients.bvals * (0.2 + 1.5 * (directions @ gradients.directions.T) ** 2))


def test_agrees_with_dipy_on_its_real_q_space_patch():
    image, bval, bvec = get_fnames(name="small_101D")
    signal, bvals, bvecs = nib.load(image).get_fdata().reshape(-1, 102), np.loadtxt(bval), unit(np.loadtxt(bvec).T)
    model = GeneralizedQSamplingModel(
        gradient_table(bvals, bvecs=bvecs, b0_threshold=0), method="standard", sampling_length=1.25
    )
    expected = model.fit(signal).odf(Sphere(xyz=SPHERE.axes))
    expected -= expected.min(1, keepdims=True)
    np.testing.assert_allclose(
        anisotropy(voxels(signal, Gradients(bvals, bvecs))).T, expected, atol=1e-3 * expected.max()
    )


def test_the_sphere_has_321_distinct_axes_on_which_harmonics_are_orthonormal():
    cosines = np.abs(SPHERE.axes @ SPHERE.axes.T) - np.eye(321)
    assert cosines.max() < np.cos(np.radians(7))
    assert degrees_between(SPHERE.axes[SPHERE.neighbours], SPHERE.axes[:, None]).max() < 10
    basis = even_harmonics(SPHERE.axes, 4)[0]
    np.testing.assert_allclose(4 * np.pi * basis.T @ basis / 321, np.eye(15), atol=0.05)


@pytest.mark.parametrize("gradients", [single_shell(12, 1500), multi_shell({1000: 30, 3000: 60}), q_space_grid()])
def test_peaks_find_a_fibre_between_the_spheres_axes(gradients):
    truth = unit(np.random.default_rng(0).normal(size=(200, 3)))
    found = find_peaks(anisotropy(voxels(sticks(truth, gradients), gradients)), SPHERE)[1]
    assert np.median(degrees_between(found[:, 0], truth)) < 2  # the nearest axis alone is 3° off


def test_crossing_fibres_come_strongest_first():
    gradients, truth = q_space_grid(), Rotation.random(rng=1).as_matrix()[:2]
    signal = np.array([[0.4, 0.6]]) @ sticks(truth, gradients)
    found = find_peaks(anisotropy(voxels(signal, gradients)), SPHERE)[1]
    assert degrees_between(found[0, :2], truth[::-1]).max() < 3


def test_balancing_keeps_uneven_sampling_from_reading_as_anisotropy():
    gradients = Gradients(np.full(12, 1500.0), unit(np.random.default_rng(0).normal(size=(12, 3))))
    water = voxels(np.ones((1, 12)), gradients)
    assert anisotropy(water).max() < 1e-3 * anisotropy(water, balanced=False).max()


def test_qsdr_turns_each_voxel_by_its_own_jacobian():
    gradients, random = q_space_grid(), np.random.default_rng(0)
    wanted = unit(random.normal(size=(50, 3)))
    jacobians = Rotation.random(50, rng=random).as_matrix() @ np.diag([1.1, 1, 0.9])
    scan = voxels(sticks(unit(np.einsum("nij,nj->ni", jacobians, wanted)), gradients), gradients)
    found = find_peaks(anisotropy(replace(scan, jacobians=jacobians)), SPHERE)[1]
    assert degrees_between(found[:, 0], wanted).max() < 4


def test_grids_are_told_from_shells():
    grid = q_space_grid()
    assert (len(grid), len(grid.shells())) == (258, 22)
    assert is_q_space_grid(grid)
    assert is_q_space_grid(grid.select(grid.bvals <= 2000))
    assert not is_q_space_grid(multi_shell({500: 6, 1000: 15, 2000: 15, 3000: 60}))
