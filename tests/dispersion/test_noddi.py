from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from tractlapse.core.scan import Gradients
from tractlapse.models import noddi_signal as model
from tractlapse.models.noddi import Fitter, fit_noddi, unsuitable
from tractlapse.models.noddi_solver import HIGH, LOW
from tractlapse.simulate.neurites import Truths, degrees_between, noisy_scan, paper_protocol
from tractlapse.simulate.schemes import multi_shell, q_space_grid, single_shell
from validation.common.amico_oracle import amico_maps, real_white_matter

PAPER = paper_protocol()


def jittered(gradients):
    bvals = gradients.bvals * np.random.default_rng(0).uniform(0.97, 1.03, len(gradients))
    return Gradients(bvals, gradients.directions)


def as_values(truths):
    indices = model.dispersion_index(np.c_[truths.kappa - truths.beta, truths.kappa])
    frames = np.stack([truths.fanning, np.cross(truths.main, truths.fanning), truths.main], 1)
    return np.c_[np.ones(len(indices)), truths.ndi, truths.fwf, indices], frames


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradients", "tolerance"), [(PAPER, 5e-4), (q_space_grid(10_000, 4), 2e-3), (jittered(PAPER), 2.5e-3)]
)
def test_the_signal_matches_brute_force_integration(gradients, tolerance):
    truths = Truths.grid(1)
    kappa = np.resize([0.0, 0.5, 3, 12, 63], len(truths.ndi))
    truths = replace(truths, kappa=kappa, beta=kappa * np.resize([0, 0.5, 0.9, 1], len(kappa)))
    predicted = model.predict(model.Protocol.of(gradients), *as_values(truths))
    np.testing.assert_allclose(predicted, truths.signal(gradients, 20_000), atol=tolerance)


def test_the_rician_mean_matches_simulated_noise():
    protocol, (values, frames) = model.Protocol.of(PAPER), as_values(Truths.grid(1))
    clean = model.predict(protocol, values[-1:], frames[-1:])
    noise = 0.05 * np.random.default_rng(0).standard_normal((2, 20_000, 1))
    noise = np.concatenate([noise, -noise], 1)
    measured = np.hypot(clean + noise[0], noise[1]).mean(0)
    np.testing.assert_allclose(model.predict(protocol, values[-1:], frames[-1:], 0.05)[0], measured, atol=1e-3)
    assert (measured - clean).max() > 0.02


def test_free_water_at_high_b_stays_finite():
    gradients = multi_shell({3000.0: 30, 10_000.0: 30})
    values = np.array([[1, 1, 0.0, 0.01, 0.01], [1, 0.5, 1, 0.3, 0.3]])
    frames = np.array([np.linalg.svd(gradients.directions[-1:])[2][::-1]] * 2)
    signal = model.predict(model.Protocol.of(gradients), values, frames)
    assert (signal >= 0).all()


@pytest.mark.slow
def test_noiseless_truths_come_back():
    truths = Truths.grid(2)
    fit = fit_noddi(noisy_scan(truths.signal(PAPER), PAPER, np.inf), noise=0.0)
    for name in ("ndi", "fwf", "odi"):
        np.testing.assert_allclose(getattr(fit, name), getattr(truths, name), atol=0.005)
    assert degrees_between(fit.main, truths.main).max() < 0.5
    assert degrees_between(fit.fanning, truths.fanning)[truths.beta > 0].max() < 3
    maps = {name: image.data.ravel() for name, image in fit.maps().items()}
    narrow = truths.kappa - truths.beta
    np.testing.assert_allclose(maps["odip"], 2 / np.pi * np.arctan(1 / narrow), atol=0.005)
    np.testing.assert_allclose(maps["odis"], 2 / np.pi * np.arctan(1 / truths.kappa), atol=0.005)
    np.testing.assert_allclose(maps["dai"], 2 / np.pi * np.arctan(truths.beta / narrow), atol=0.03)


@pytest.fixture(scope="module")
def noisy():
    truths = Truths.grid(12)
    scan = noisy_scan(truths.signal(PAPER), PAPER, 20)
    return truths, scan, fit_noddi(scan)


def test_accuracy_at_the_papers_snr(noisy):
    truths, _, fit = noisy
    assert fit.noise == pytest.approx(1000 / 20, rel=0.03)
    assert np.median(np.abs(fit.ndi - truths.ndi)) <= 0.05
    assert np.median(np.abs(fit.odi - truths.odi)) <= 0.05
    assert np.median(degrees_between(fit.main, truths.main)) <= 5
    assert np.median(degrees_between(fit.fanning, truths.fanning)[truths.beta > 0.5 * truths.kappa]) <= 10
    assert (fit.kappa >= fit.beta).all() and (fit.beta >= 0).all()


def test_ignoring_the_floor_would_bias_density(noisy):
    truths, scan, fit = noisy
    wet = truths.fwf > 0
    assert abs(np.median((fit.ndi - truths.ndi)[wet])) < 0.01
    assert np.median((fit_noddi(scan, noise=0.0).ndi - truths.ndi)[wet]) > 0.02


def test_threads_change_nothing(noisy):
    _, scan, fit = noisy
    np.testing.assert_array_equal(fit_noddi(scan, threads=2).main, fit.main)


def test_the_solver_reaches_the_minimum_that_scipy_finds_from_the_truth(noisy):
    truths, scan, _ = noisy
    fitter, rows = Fitter(PAPER), np.arange(0, len(truths.ndi), 55)
    signal, (starts, frames) = scan.signal(rows) / 1000, as_values(truths)
    values, _, error = fitter.fit(signal, 0.05)
    for measured, start, frame, ours in zip(signal, starts[rows], frames[rows], error * values[:, 0], strict=True):

        def residual(x, measured=measured, frame=frame):
            turned = Rotation.from_rotvec(x[5:]).as_matrix() @ frame
            return model.predict(fitter.protocol, x[None, :5], turned[None], 0.05)[0] - measured

        best = least_squares(residual, np.r_[start, 0, 0, 0], bounds=(np.r_[LOW, -9, -9, -9], np.r_[HIGH, 9, 9, 9]))
        assert ours <= 1.005 * np.sqrt(np.mean(best.fun**2))


def test_empty_and_fluid_voxels_claim_no_neurites():
    signal = np.array([np.zeros(len(PAPER)), np.exp(-3e-3 * PAPER.bvals), Truths.grid(1).signal(PAPER)[60]])
    fit = fit_noddi(noisy_scan(signal, PAPER, np.inf), noise=1.0)
    maps = {name: image.data[:, 0, 0] for name, image in fit.maps().items()}
    assert all(np.isfinite(values).all() for values in maps.values())
    assert maps["fwf"][1] > 0.98
    assert all(not maps[name][:2].any() and maps[name][2].any() for name in ("ndi", "odi", "kappa", "direction"))


@pytest.mark.parametrize(
    ("gradients", "reason"),
    [
        (single_shell(64, 2000), "single-shell"),
        (jittered(single_shell(64, 3000)), "single-shell"),
        (multi_shell({100.0: 12, 2000.0: 40}), "single-shell"),
        (multi_shell({1000.0: 2, 2000.0: 40}), "single-shell"),
        (multi_shell({500.0: 20, 1000.0: 20}), "highest is b = 1000"),
        (multi_shell({1000.0: 6, 2000.0: 6}), "24 weighted volumes"),
    ],
)
def test_tables_that_cannot_support_the_model_are_refused(gradients, reason):
    assert reason in unsuitable(gradients)
    with pytest.raises(ValueError, match=reason):
        fit_noddi(noisy_scan(np.ones((2, len(gradients))), gradients, 20))


@pytest.mark.parametrize("gradients", [PAPER, q_space_grid(), multi_shell({700.0: 12, 2850.0: 24})])
def test_usual_tables_are_accepted(gradients):
    assert not unsuitable(gradients)


@pytest.mark.slow
def test_real_white_matter_agrees_with_amico(data, tmp_path):
    scan = real_white_matter(data)
    fit, theirs = fit_noddi(scan), amico_maps(scan, tmp_path)
    for name in ("ndi", "fwf"):
        assert np.corrcoef(getattr(fit, name), theirs[name])[0, 1] >= 0.9, name
