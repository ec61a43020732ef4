import dataclasses

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.io.imaging.gradients import bvec_to_world
from tractlapse.models.restore import design_matrix, fit_restore, tensor_volumes
from tractlapse.simulate.neurites import degrees_between
from tractlapse.simulate.schemes import multi_shell, q_space_grid, single_shell
from validation.common.simulated import rescan
from validation.common.tensor_cases import dipy_restore, on_own_grid, thinned

TRUTH = np.array([1.2, 0.7, 0.4, 0.4, 0.1, -0.05])
GRID = Grid((17, 17, 17), np.diag([2.0, 2, 2, 1]))


def scan_of(gradients, noise=0.0, spoil=lambda signal: None):
    signal = 1000 * np.exp(design_matrix(gradients)[:, :6] @ TRUTH)
    signal = signal + noise * np.random.default_rng(0).normal(size=(17**3, len(gradients)))
    spoil(signal)
    return AlignedScan.from_signal(GRID, np.ones(GRID.shape, bool), signal, gradients)


def error(scan):
    return np.sqrt(np.mean((fit_restore(scan).components - TRUTH) ** 2))


@pytest.mark.parametrize(
    "gradients", [single_shell(6), single_shell(12, 1500), multi_shell({1000: 30, 3000: 30}, 3), q_space_grid()]
)
def test_a_tensor_is_recovered_from_every_kind_of_scheme(gradients):
    assert error(scan_of(gradients)) < 1e-3


@pytest.mark.parametrize(
    ("gradients", "highest"),
    [
        (multi_shell({700: 20, 1400: 20, 3000: 60}), 1400),
        (multi_shell({1000: 6, 2000: 30, 3000: 30}), 2000),
        (multi_shell({300: 30, 2000: 30}), 2000),
        (single_shell(30, 3000), 3000),
        (q_space_grid(), 1400),
    ],
)
def test_high_shells_serve_only_at_need(gradients, highest):
    assert gradients.bvals[tensor_volumes(gradients)].max() == highest


def test_directions_in_one_plane_are_refused():
    angles = np.linspace(0, np.pi, 12, endpoint=False)
    flat = Gradients(
        np.r_[0, np.full(12, 1000.0)], np.r_[[[0, 0, 0]], np.c_[np.cos(angles), np.sin(angles), 0 * angles]]
    )
    with pytest.raises(InputError, match="six gradient directions"):
        tensor_volumes(flat)


def test_outliers_are_left_out():
    def drop(signal):
        signal[:, [3, 11, 20]] *= 0.3

    gradients = single_shell(30)
    spoilt = scan_of(gradients, 15, drop)
    plain = np.log(spoilt.signal()) @ np.linalg.pinv(design_matrix(gradients)).T
    assert error(spoilt) < 1.4 * error(scan_of(gradients, 15)) < 0.25 * np.sqrt(np.mean((plain[:, :6] - TRUTH) ** 2))


def test_lost_signal_gives_physical_tensors():
    def lose(signal):
        signal[:100], signal[100:200, 1:], signal[200:300, 0], signal[300:400, 1:5] = 0, 0, 0, 0

    values = fit_restore(scan_of(single_shell(12, 1500), 10, lose)).eigen[0]
    assert values.min() > -0.001 and values.max() < 4.001


def test_jacobians_turn_the_tensor_into_the_grid():
    scan, turn = scan_of(single_shell(20)), Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()
    warped = dataclasses.replace(scan, jacobians=np.tile(1.2 * turn, (len(scan.packed), 1, 1)))
    assert degrees_between(fit_restore(warped).v1.data @ turn.T, fit_restore(scan).v1.data).max() < 0.1


def test_threads_do_not_matter():
    scan = scan_of(single_shell(20), 40)
    assert np.array_equal(fit_restore(scan).components, fit_restore(scan, 3).components)


@pytest.mark.parametrize("visit", [1, 3])
def test_agreement_with_fsl(data, visit):
    fa, md, v1, mask = (
        nib.load(data / f"fsl_dtifit/ses-{visit}_{name}.nii.gz").get_fdata() for name in ("FA", "MD", "V1", "mask")
    )
    field = fit_restore(on_own_grid(rescan(data, "prisma", visit), mask > 0))
    brain, white = mask > 0, (fa > 0.3) & (fa < 1)
    figures = [
        np.median(np.abs(field.fa.data - fa)[brain]),
        np.median(np.abs(field.md.data[brain] / (1000 * md[brain]) - 1)),
        np.median(degrees_between(field.v1.data, v1 @ bvec_to_world(field.grid.affine).T)[white]),
    ]
    print("FA, relative MD, degrees:", figures)
    assert np.all(np.array(figures) < [0.01, 0.01, 2])


def test_agreement_with_dipy(data):
    scan = on_own_grid(rescan(data, "prisma", 1))
    field, few = fit_restore(scan), thinned(scan, 40)
    theirs = dipy_restore(few)
    assert np.percentile(np.abs(field.fa.data[few.mask] - theirs.fa), 75) < 0.005
    assert np.percentile(np.abs(field.md.data[few.mask] - 1000 * theirs.md), 75) < 0.005
    assert np.percentile(degrees_between(field.v1.data[few.mask], theirs.evecs[..., 0])[theirs.fa > 0.3], 75) < 2
