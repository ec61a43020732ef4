"""Denoising and Gibbs removal, against dipy and LAPACK."""

import numpy as np
import pytest
from dipy.denoise.gibbs import gibbs_removal
from dipy.denoise.localpca import mppca

from tractlapse.preprocess.mppca import denoised, patch_radius
from tractlapse.preprocess.ringing import unringed
from tractlapse.preprocess.spectra import eigenvalues, eigenvectors, padded, tridiagonal


def series(volumes, shape=(9, 10, 11)):
    random = np.random.default_rng(volumes)
    signal = random.normal(0, 1, (volumes, 4)) * [100, 30, 10, 5] @ random.normal(0, 1, (4, np.prod(shape)))
    return (1000 + signal + random.normal(0, 10, signal.shape)).reshape(volumes, *shape).astype(np.float32)


@pytest.mark.parametrize("size", [2, 7, 32, 33, 100])
@pytest.mark.parametrize("repeated", [False, True])
def test_the_leading_eigenvectors_span_lapacks(size, repeated):
    random, count = np.random.default_rng(size), min(5, size - 1)
    values = np.sort(np.r_[random.random(size - count), 50 + 500 * random.random(count) * (not repeated)])
    values, axes = values / values.sum(), np.linalg.qr(random.normal(size=(size, size)))[0]
    matrix = np.pad(axes * values @ axes.T, (0, padded(size) - size)).astype(np.float32)
    bands = tridiagonal(matrix, size)
    found = eigenvalues(*bands)
    assert found == pytest.approx(values, abs=1e-6)
    vectors = eigenvectors(matrix, *bands, found[: -count - 1 : -1].copy())[:, :size]
    assert vectors.T @ vectors == pytest.approx(axes[:, -count:] @ axes[:, -count:].T, abs=1e-4)


@pytest.mark.filterwarnings("ignore:Number of samples")
@pytest.mark.parametrize("volumes", [7, 21, 64, 125, 130])
def test_denoising_gives_dipys_result_on_any_number_of_threads(volumes):
    data = series(volumes)
    region = np.random.default_rng(0).random(data.shape[1:]) < 0.8
    with np.errstate(invalid="ignore"):
        theirs = np.moveaxis(mppca(np.moveaxis(data, 0, -1), mask=region, patch_radius=patch_radius(volumes)), -1, 0)
    ours, done = denoised(data, region), region & np.isfinite(theirs[0])
    assert np.std((ours - theirs)[:, done]) < 0.01 * np.std((data - theirs)[:, done])
    assert np.array_equal(ours[:, ~done], data[:, ~done])
    assert np.array_equal(ours, denoised(data, region, threads=3))


def test_blank_and_noiseless_patches_come_back_as_they_were():
    data = np.zeros((12, 16, 8, 8), np.float32)
    data[:, 8:] = np.arange(1, 13)[:, None, None, None] * np.random.default_rng(0).random((8, 8, 8))
    assert denoised(data, np.ones(data.shape[1:], bool)) == pytest.approx(data, abs=1e-3)


@pytest.mark.parametrize("shape", [(16, 20), (17, 15), (18, 13)])
def test_unringing_gives_dipys_result(shape):
    stack = 100 + 30 * np.random.default_rng(0).normal(size=(3, *shape))
    stack[:, 4:11, 5:9] += 800
    theirs = np.moveaxis(gibbs_removal(np.moveaxis(stack, 0, -1), inplace=False), -1, 0)
    assert unringed(stack) == pytest.approx(theirs, abs=1e-6)
