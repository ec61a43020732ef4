from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tractlapse.core.geometry import Grid, Volume, inverse, transform
from tractlapse.core.scan import Head, Scan
from tractlapse.preprocess import splines
from tractlapse.preprocess.confounds import confounds
from tractlapse.preprocess.correction import Correction, Distortion, Motion, Repairs
from tractlapse.preprocess.resample import Target, resample_to
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.phantom import CENTRE
from tractlapse.simulate.schemes import single_shell

GRADIENTS = single_shell(6)
AFFINE = np.c_[np.r_[np.diag([-2.0, 2, 2.5]), np.zeros((1, 3))], np.r_[CENTRE + np.array([23, -25, -26.25]), 1]]
GRID = Grid((24, 26, 22), pose((10, 0, 20)) @ AFFINE)
WHOLE = Target.own(GRID, np.ones(GRID.shape, bool))


def blob(points):
    return 1000 * np.exp(-((points - CENTRE - 2) ** 2 / [60, 90, 70]).sum(1))


def noise(shape):
    return np.random.default_rng(0).integers(0, 30000, shape).astype(np.int16)


def moved(heads):
    return replace(Correction.none(GRADIENTS), motion=Motion(np.array(heads), Motion.still(7).eddy))


@given(st.tuples(*[st.integers(1, 30)] * 3), st.integers(0, 99))
def test_splines_are_scipys(shape, seed):
    volume = noise(shape)
    points = np.random.default_rng(seed).uniform(-0.5, np.array(shape) - 0.5, (200, 3)).astype(np.float32)
    mirrored = np.pad(volume.astype(float), 20, mode="symmetric")
    expected = ndimage.map_coordinates(mirrored, points.T.astype(float) + 20)
    np.testing.assert_allclose(splines.sample(splines.coefficients(volume), np.eye(4), points), expected, atol=0.1)


def test_slopes_are_the_derivatives():
    spline, points = splines.coefficients(blob(GRID.points()).reshape(GRID.shape)), CENTRE + noise((50, 3)) / 3000
    rows = splines.sample_with_slopes(spline, inverse(GRID.affine), points)
    np.testing.assert_allclose(rows[0], blob(points), atol=1)
    np.testing.assert_allclose(
        rows[1:], [(blob(points + h) - blob(points - h)) / 0.02 for h in 0.01 * np.eye(3)], atol=1
    )


def test_wild_positions_stay_within_the_image():
    points = np.array([[np.nan, 0, 0], [1e30, -1e30, 0], [np.inf, 1, 1]])
    np.testing.assert_allclose(
        splines.sample(splines.coefficients(np.ones((3, 3, 3))), np.eye(4), points), 1, atol=1e-5
    )


@pytest.mark.parametrize("slices", [2, 22])
def test_without_correction_the_own_grid_gives_the_scan_back(slices):
    scan = Scan(noise((7, 24, 26, slices)) // 8, GRID.affine, GRADIENTS)
    aligned = resample_to(scan, Correction.none(GRADIENTS), Target.own(scan.grid, np.ones(scan.grid.shape, bool)))
    assert aligned.mask.all()
    np.testing.assert_allclose(aligned.signal().T.reshape(scan.data.shape), scan.data, atol=0.13)


def test_one_wild_voxel_does_not_cost_the_rest_their_precision():
    data = noise((7, *GRID.shape)).astype(np.float32) / 30
    data[3, 0, 0, 0] = 1e8
    aligned = resample_to(Scan(data, GRID.affine, GRADIENTS), Correction.none(GRADIENTS), WHOLE)
    np.testing.assert_allclose(aligned.signal()[-100:], data.reshape(7, -1).T[-100:], atol=1)


def test_all_transforms_compose():
    """A linear field makes the distortion affine, so that the acquired image can be written down."""
    heads = np.array([pose((k, -k, 2), (0.5 * k, 1, -1)) for k in range(7)])
    eddy, phase, slope = np.tile(np.eye(4), (7, 1, 1)), GRID.affine[:3, 1] / 2, np.array([0.02, 0.15, -0.03])
    eddy[:, :3] += np.outer(phase, [0.02, -0.03, 0.01, 0.5])
    field, signs, gains = np.r_[slope, -slope @ CENTRE], np.array([1, 1, 1, -1, -1, 0.5, 1]), np.linspace(1, 1.2, 7)
    total = eddy @ heads + signs[:, None, None] * np.outer(np.r_[phase, 0], field)
    data = [
        blob(transform(inverse(m), GRID.points())) / np.linalg.det(m) / g for m, g in zip(total, gains, strict=True)
    ]
    scan = Scan(np.reshape(data, (7, *GRID.shape)).astype(np.float32), GRID.affine, GRADIENTS)
    shifts = Volume((GRID.points() @ slope + field[3]).reshape(GRID.shape), GRID.affine)
    distortion = Distortion(shifts, np.outer(signs, phase), (0, 0))
    correction = Correction(GRADIENTS, Motion(heads, eddy), gains, distortion=distortion)
    to_scan = pose((30, 0, 0), (1, 2, 3))
    target = replace(WHOLE, points=transform(to_scan, GRID.points()), rotation=to_scan[:3, :3].T)
    aligned = resample_to(scan, correction, target)
    expected = blob(transform(to_scan, GRID.points(aligned.mask)))
    np.testing.assert_allclose(aligned.signal(), np.tile(expected[:, None], 7), atol=2)
    # A fibre along the gradient in the scanner is along the returned gradient on the target.
    in_scanner = aligned.gradients.rotated(heads[:, :3, :3] @ to_scan[:3, :3])
    np.testing.assert_allclose(in_scanner.directions, GRADIENTS.directions, atol=1e-6)
    np.testing.assert_array_equal(resample_to(scan, correction, target, threads=3).packed, aligned.packed)


@given(st.tuples(*[st.floats(-8, 8)] * 3), st.tuples(*[st.floats(-6, 6)] * 3))
def test_only_what_every_volume_covers_stays(degrees, shift):
    heads, scan = [np.eye(4)] * 6 + [pose(degrees, shift)], Scan(noise((7, *GRID.shape)), GRID.affine, GRADIENTS)
    jacobians = np.arange(len(WHOLE.points), dtype=np.float32)[:, None, None] * np.ones((3, 3))
    aligned = resample_to(scan, moved(heads), replace(WHOLE, jacobians=jacobians))
    kept, placed = aligned.mask.ravel(), transform(heads[-1], GRID.points())
    assert kept[GRID.contains(placed, 0.49)].all() and GRID.contains(placed[kept], 0.51).all()
    np.testing.assert_array_equal(aligned.jacobians[:, 0, 0], np.flatnonzero(kept))


@pytest.mark.parametrize("axis", range(3))
def test_repairs_replace_their_slice_and_leave_the_scan_alone(axis):
    scan = Scan(np.ones((7, *GRID.shape), np.int16), GRID.affine, GRADIENTS, slice_axis=axis)
    repairs = Repairs(np.array([[2, 5]]), np.full((1, *np.delete(GRID.shape, axis)), 0.25, np.float32))
    signal = resample_to(scan, replace(Correction.none(GRADIENTS), repairs=repairs), WHOLE).signal()
    np.testing.assert_allclose(signal[:, 2], np.where(np.indices(GRID.shape)[axis].ravel() == 5, 0.25, 1), atol=1e-3)
    assert (scan.data == 1).all()


def test_confounds_are_the_heads_movement():
    head = Head(GRID.affine, WHOLE.mask, None, None)
    found = confounds(moved([np.eye(4)] * 6 + [pose((0, 0, 2), (1, -2, 0))]), head)
    np.testing.assert_allclose(found.shifts[6], (1, -2, 0), atol=1e-6)
    np.testing.assert_allclose(found.rotations[6], (0, 0, np.radians(2)), atol=1e-6)
    np.testing.assert_allclose(found.framewise, [np.nan, 0, 0, 0, 0, 0, 3 + 50 * np.radians(2)], atol=1e-6)
