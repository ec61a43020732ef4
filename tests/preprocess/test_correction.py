from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tractlapse.core.errors import QualityStop
from tractlapse.core.geometry import inverse, transform
from tractlapse.core.masking import find_head, grown, shrunk
from tractlapse.core.scan import Gradients, Run, Scan
from tractlapse.io.storage import store
from tractlapse.preprocess import splines
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.denoising import clean
from tractlapse.preprocess.drift import steady_gains
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import Target, mean_images, resample_to
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose
from tractlapse.simulate.artefacts import (
    Artefacts,
    eddy_currents,
    head_motion,
    placement_error,
    random_dropouts,
    simulate_artefacts,
    susceptibility,
)
from tractlapse.simulate.phantom import Injury, Phantom
from tractlapse.simulate.schemes import multi_shell, q_space_grid, single_shell

pytestmark = pytest.mark.slow

COARSE = head_grid(4.0)
FEW = single_shell(12, 1500)


def scanned(gradients, artefacts, grid=COARSE, phantom=None, **options):
    return simulate_artefacts(phantom or Phantom(), Acquisition(gradients, grid, **options), artefacts)


def corrected(scan, **options):
    return estimate_correction(scan, scan.gradients, find_head(scan).mask, **options)


def error(scan, correction, artefacts):
    points = scan.grid.points(find_head(scan).mask)[::20]
    errors = placement_error(
        correction.motion.corrected_to_acquired, artefacts.rest_to_acquired(len(scan.data)), points
    )
    return np.sqrt(np.mean(errors**2))


def joined(one, other):
    tables = [np.concatenate([getattr(s.gradients, name) for s in (one, other)]) for name in ("bvals", "directions")]
    return Scan(np.r_[one.data, other.data], one.affine, Gradients(*tables), one.runs + other.runs)


def places(rows):
    return set(map(tuple, rows.tolist()))


@pytest.fixture(scope="module")
def restless():
    """Twelve directions, the hardest case for a prediction: a new pose in every volume, and dropout."""
    artefacts = Artefacts(
        head_motion(13, 3, 3, jerky=True), eddy_currents(FEW, COARSE, 1.5), random_dropouts(FEW, COARSE, 8)
    )
    scan = scanned(FEW, artefacts)
    return scan, artefacts, corrected(scan)


@pytest.fixture(scope="module")
def still():
    return scanned(FEW, Artefacts(), phantom=Phantom(injuries=(Injury("callosum", 0, 110, 1.0),)))


def test_motion_and_eddy_currents_up_to_b_7000():
    gradients, grid = q_space_grid(7000, 3), head_grid(3.0)
    artefacts = Artefacts(head_motion(len(gradients), 3, 3), eddy_currents(gradients, grid, 1.5))
    scan = scanned(gradients, artefacts, grid)
    assert error(scan, corrected(scan, ignore=["dropout"]), artefacts) < 0.3


def test_a_still_head_stays_up_to_b_7000():
    scan = scanned(multi_shell({1000: 12, 7000: 24}, 2), Artefacts(), head_grid(3.0))
    correction = corrected(scan)
    points = scan.grid.points(find_head(scan).mask)[::20]
    moves = [transform(matrix, points) - points for matrix in correction.motion.corrected_to_acquired]
    assert np.sqrt(np.mean(np.sum(np.square(moves), -1))) < 0.1


def test_few_directions(restless):
    scan, artefacts, correction = restless
    assert error(scan, correction, artefacts) < 0.3


def test_b_vectors_turn_with_the_head(restless):
    _, artefacts, correction = restless
    found = correction.corrected_gradients.directions[1:]
    truth = FEW.rotated(inverse(artefacts.motion)[:, :3, :3]).directions[1:]
    # Angles between directions do not depend on which pose counts as the head's place.
    assert (
        np.abs(found @ found.T - truth @ truth.T).max()
        < 0.2 * np.abs(FEW.directions[1:] @ FEW.directions[1:].T - truth @ truth.T).max()
    )


def test_lost_slices_are_found_and_restored(restless):
    scan, artefacts, correction = restless
    assert places(correction.repairs.places) == places(artefacts.dropouts)
    whole = scanned(FEW, replace(artefacts, dropouts=None))
    for volume, index in artefacts.dropouts:
        truth, repaired = whole.data[volume, ..., index], correction.repairs.volume(scan, volume)[..., index]
        assert repaired[truth > 150].mean() == pytest.approx(truth[truth > 150].mean(), rel=0.05)


def test_a_scan_with_fine_pixels_is_judged_on_some_and_repaired_on_all():
    def with_fine_pixels(coarse):
        data = ndimage.zoom(coarse.data, (1, 3, 3, 1), order=1)
        return Scan(data, coarse.affine @ np.diag([1 / 3, 1 / 3, 1, 1]), coarse.gradients, coarse.runs)

    artefacts = Artefacts(head_motion(13, 3, 3, jerky=True), None, random_dropouts(FEW, COARSE, 8))
    scan, whole = (with_fine_pixels(scanned(FEW, one)) for one in (artefacts, replace(artefacts, dropouts=None)))
    repairs = corrected(scan).repairs
    assert places(repairs.places) == places(artefacts.dropouts)
    for volume, index in artefacts.dropouts:
        truth, repaired = whole.data[volume, ..., index], repairs.volume(scan, volume)[..., index]
        assert repaired[truth > 150].mean() == pytest.approx(truth[truth > 150].mean(), rel=0.05)


def test_a_long_scans_mean_has_all_volumes_around_the_brain_and_the_same_level_beyond():
    scan = scanned(multi_shell({1000: 30, 3000: 30}), Artefacts())
    head = find_head(scan)
    b0, dwi = mean_images(scan, Correction.none(scan.gradients), brain=head.mask)
    near = grown(head.mask, scan.grid, 10.0)
    np.testing.assert_allclose(b0, head.b0, atol=0.05)
    np.testing.assert_allclose(dwi[near], head.dwi[near], atol=0.05)
    assert dwi[~near].mean() == pytest.approx(head.dwi[~near].mean(), rel=0.02)


def test_threads_change_nothing(restless, tmp_path):
    store.save(tmp_path / "one", restless[2])
    store.save(tmp_path / "three", corrected(restless[0], threads=3))
    assert (tmp_path / "one").read_bytes() == (tmp_path / "three").read_bytes()


def test_the_order_of_storage_changes_nothing(restless):
    scan, artefacts, _ = restless
    turned = replace(
        scan,
        data=np.ascontiguousarray(scan.data.transpose(0, 2, 3, 1)),
        affine=scan.affine[:, [1, 2, 0, 3]],
        runs=(),
        slice_axis=1,
    )
    correction = corrected(turned)
    assert error(turned, correction, artefacts) < 0.3 and "not recorded" in correction.notes[0]
    assert places(correction.repairs.places) == places(artefacts.dropouts)


def test_an_injury_is_not_repaired(still):
    """The whole callosum, which lies in a few slices, has lost its fibres."""
    assert not len(corrected(still).repairs.places)


@pytest.mark.parametrize("every", [1, 2, 3])
def test_a_volume_may_lose_most_of_its_slices(still, every):
    data = still.data.copy()
    data[5, ..., ::every] //= 2
    repairs = corrected(replace(still, data=data)).repairs
    judged = np.flatnonzero(np.isfinite(repairs.signal[5]))
    assert len(judged) > 24 and places(repairs.places) == {(5, index) for index in judged if index % every == 0}


def test_a_blank_volume_is_replaced_and_moves_nothing(still):
    data = still.data.copy()
    data[5] = 0
    correction = corrected(replace(still, data=data))
    assert set(correction.repairs.places[:, 0]) == {5}
    assert error(still, correction, Artefacts()) < 0.15


def test_a_blank_image_samples_as_exactly_zero():
    """Later steps tell a blank volume, or a masked background, by its zeros."""
    spline, points = splines.coefficients(np.zeros((9, 8, 7))), np.random.default_rng(0).uniform(-1, 9, (300, 3))
    assert not splines.sample(spline, np.eye(4), points).any()
    assert not splines.sample_with_slopes(spline, np.eye(4), points).any()


def test_what_is_ignored_or_cannot_be_estimated_is_left(still):
    assert corrected(still, ignore=["motion", "dropout"]).applied == ()
    thin = corrected(replace(still, data=still.data[..., 18:20]))
    assert thin.applied == () and "fewer than 8 slices" in thin.notes[0]


def test_drift_is_removed():
    gradients = single_shell(12, 1000, 4).select(np.r_[0, 4:8, 1, 8:12, 2, 12:16, 3])
    correction = corrected(scanned(gradients, Artefacts(head_motion(16, 2, 2), drift=0.1)))
    np.testing.assert_allclose(correction.gains, 1 / np.linspace(1, 0.9, 16), rtol=0.005)


def test_bunched_baselines_give_a_runs_gain_but_no_drift():
    levels = np.r_[100, 99, 98, np.full(7, np.nan), 198, np.full(9, np.nan)]
    gains, drifted = steady_gains(
        Scan(np.zeros((20, 1, 1, 1)), np.eye(4), None, (Run(10), Run(10))), levels, drift=True
    )
    assert not drifted
    np.testing.assert_allclose(gains, np.repeat([1, 0.5], 10), rtol=1e-3)


@pytest.fixture(scope="module")
def opposed():
    """Two runs of opposite phase encoding, with another gain and a move between them, and the undistorted truth."""
    forward = scanned(FEW, Artefacts(distortion_mm=10))
    move = pose((2, 0, -1), (1.5, 0, -2))
    backward = scanned(FEW, Artefacts(distortion_mm=10, phase_sign=1), head_to_scanner=move, gain=1.2, seed=1)
    return forward, backward, scanned(FEW, Artefacts(), snr=np.inf)


def test_a_reversed_baseline_gives_the_field(opposed):
    forward, backward, truth = opposed
    reverse = replace(backward, data=backward.data[[0, 0]], gradients=FEW.select([0, 0]), runs=backward.runs)
    distortion = corrected(forward, reverse=[reverse]).distortion
    points = truth.grid.points(shrunk(find_head(truth).mask, COARSE, 6))
    found = distortion.field.sample(points)[:, None] * distortion.directions[0]
    expected = susceptibility(points, 10)[:, None] * [0, -1, 0]
    assert np.std(found - expected) < 0.3 * np.std(expected)


def test_opposite_runs_become_one_undistorted_scan(opposed):
    forward, backward, truth = opposed
    scan, target = joined(forward, backward), Target.own(COARSE, find_head(truth).mask)
    correction = corrected(scan)
    aligned = resample_to(scan, correction, target)
    expected = truth.data[0][aligned.mask]
    for volume in (0, 13):
        before = np.std(scan.data[volume][aligned.mask] * correction.gains[volume] - expected)
        assert np.std(aligned.signal()[:, volume] - expected) < 0.4 * before
    assert correction.gains[13] == pytest.approx(1 / 1.2, rel=0.02)


def test_a_reversed_image_of_something_else_is_not_used(opposed):
    forward, backward, _ = opposed
    unrelated = replace(backward, data=np.random.default_rng(0).integers(0, 900, backward.data.shape, np.int16))
    single = replace(unrelated, data=unrelated.data[:1], gradients=FEW.select([0]))
    correction = corrected(forward, reverse=[single], ignore=["motion", "dropout"])
    assert correction.distortion is None and "does not match" in " ".join(correction.notes)
    with pytest.raises(QualityStop, match="does not match"):
        corrected(joined(forward, unrelated), ignore=["motion", "dropout"])


@pytest.mark.parametrize("slices", [2, 8])
def test_denoising_brings_the_scan_nearer_the_truth(opposed, slices):
    truth = opposed[2].data[:, 10:30, 15:35, 16 : 16 + slices]
    noisy = (truth + np.random.default_rng(0).normal(0, 40, truth.shape)).astype(np.float32)
    result = clean(replace(opposed[2], data=noisy), np.ones(truth.shape[1:], bool), denoise=True, unring=False)
    assert np.std(result.data - truth) < 0.8 * 40


@pytest.mark.parametrize("axis", range(3))
def test_ringing_is_removed_within_the_slices(axis):
    sharp = np.zeros((256, 256))
    sharp[70:190, 70:190] = 1000
    spectrum = np.fft.fftshift(np.fft.fft2(sharp))[112:145, 112:145]
    ringing = np.abs(np.fft.ifft2(np.fft.ifftshift(spectrum))) * (33 / 256) ** 2
    data = np.stack([ringing] * 3, axis)[None].astype(np.float32)
    result = clean(Scan(data, np.eye(4), None, slice_axis=axis), None, denoise=False, unring=True)
    assert result.data[0].take(1, axis)[11:23, 11:23].std() < 0.5 * ringing[11:23, 11:23].std()
