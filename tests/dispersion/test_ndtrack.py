from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from tractlapse.core.arrays import unit
from tractlapse.core.geometry import Grid, Volume
from tractlapse.dispersion.pico import pico_field
from tractlapse.dispersion.tracks import Seeding, ball, bingham_field, visitation
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.lesions.visit import lookup
from tractlapse.models.bingham import bingham_matrices, sample_bingham
from tractlapse.models.noddi import fit_noddi
from tractlapse.settings.dispersion import Dispersion
from tractlapse.simulate import atlas, fan
from tractlapse.simulate.neurites import bingham_weights, neurite_signal, noisy_scan, paper_protocol, spiral
from tractlapse.tracking.core import Walk
from tractlapse.tracking.ndtrack import PAPER_CANDIDATES, BinghamField, track_dispersion

pytestmark = pytest.mark.slow

PRIOR = Dispersion().ndtrack_prior
AXES = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()  # rows: fanning, minor, main


def matrix(kappa, beta):
    return bingham_matrices(np.array([kappa]), np.array([beta]), AXES[2:], AXES[:1])[0]


def goodness_of_fit(samples, kappa, beta):
    """χ² over 8 × 8 cells of equal chance. The minor coordinate and the angle about it are uniform in area."""
    heights = np.linspace(0, min(1, 6 / np.sqrt(kappa + 1e-9)), 801)
    angles = np.linspace(0, min(np.pi / 2, 7 / np.sqrt(kappa - beta + 1e-9)), 801)
    h, a = np.meshgrid((heights[1:] + heights[:-1]) / 2, (angles[1:] + angles[:-1]) / 2, indexing="ij")
    density = np.exp(-kappa * h**2 - (kappa - beta) * (1 - h**2) * np.sin(a) ** 2)
    density /= density.sum()
    cuts = [np.r_[0, np.searchsorted(density.sum(1 - axis).cumsum(), np.arange(1, 8) / 8)] for axis in (0, 1)]
    expected = np.add.reduceat(np.add.reduceat(density, cuts[0], 0), cuts[1], 1)
    fanning, minor, main = np.abs(samples @ AXES.T).T
    edges = [np.r_[heights[cuts[0]], 2], np.r_[angles[cuts[1]], 2]]
    observed = np.histogram2d(minor, np.arctan2(fanning, main), edges)[0]
    return stats.chisquare(observed.ravel(), len(samples) * expected.ravel()).pvalue


@pytest.mark.parametrize(
    ("kappa", "beta"), [(0, 0), (0.1, 0.05), (3, 1), (16, 0), (16, 12), (64, 64), (1e3, 990), (1e5, 0), (1e6, 5e5)]
)
def test_samples_follow_the_exact_density(kappa, beta):
    samples = sample_bingham(matrix(kappa, beta), 100_000)
    np.testing.assert_allclose(np.linalg.norm(samples, axis=1), 1)
    assert goodness_of_fit(samples, kappa, beta) > 1e-3
    assert goodness_of_fit(samples, 1.05 * kappa + 0.1, 1.05 * beta) < 1e-4  # the test has the power to fail


def uniform_field(kappa, beta, **options):
    grid = Grid((15, 15, 15), np.diag([2.0, 2, 2, 1]))
    return BinghamField(grid, np.ones(grid.shape, bool), np.tile(matrix(kappa, beta), (15**3, 1)), **options)


@pytest.mark.parametrize(("kappa", "beta"), [(20, 5), (8, 6)])
def test_the_direct_draw_matches_500_candidates(kappa, beta):
    def last_steps(candidates):
        field = uniform_field(kappa, beta, prior=PRIOR, candidates=candidates)
        walk = Walk(min_length_mm=1, max_length_mm=5, random_seed=candidates)
        lines = track_dispersion(field, np.full((3000, 3), 14.0), walk).points.reshape(3000, -1, 3)
        before, last = np.moveaxis(unit(np.diff(lines[:, -3:], axis=1)), 1, 0)
        return (before * last).sum(1), np.abs(last @ AXES[2]), np.abs(last @ AXES[0])

    for direct, published in zip(last_steps(0), last_steps(PAPER_CANDIDATES), strict=True):
        assert stats.ks_2samp(direct, published).pvalue > 1e-3


def test_tracks_step_one_millimetre_and_ignore_the_thread_count():
    field, seeds = uniform_field(10, 5, prior=PRIOR), np.random.default_rng(0).uniform(0, 28, (9000, 3))
    one, two = (track_dispersion(field, seeds, Walk(), threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.points, two.points)
    np.testing.assert_allclose(np.linalg.norm(np.diff(one[0], axis=0), axis=1), 1, atol=1e-4)
    assert not np.array_equal(one.counts, track_dispersion(field, seeds, Walk(random_seed=1)).counts)


def test_tracks_stop_in_derived_grey_matter_and_fluid_or_in_the_users_mask():
    grid, sticks, along = Grid((6, 30, 6), np.diag([2.0, 2, 2, 1])), spiral(500), np.tile([0.0, 1, 0], (3, 1))
    weights = bingham_weights(sticks, np.array([0.5, 12, 12]), np.zeros(3), along, along)
    kinds = neurite_signal(paper_protocol(), sticks, weights, np.array([0.35, 0.6, 0.6]), np.array([0, 0, 0.95]))
    layer = np.indices(grid.shape)[1]
    fit = fit_noddi(noisy_scan(kinds[np.digitize(layer, (5, 25)).ravel()], paper_protocol(), 30, grid))
    seeding = Seeding("", "", ball(np.array([5.0, 30, 5])), 500, 0)
    for grey, reach in ((None, (9, 49)), (layer < 10, (19, 49))):
        field = bingham_field(fit, PRIOR, grey)
        lines = seeding.track(field)
        np.testing.assert_allclose([lines.points[:, 1].min(), lines.points[:, 1].max()], reach, atol=0.2)
        assert lookup(Volume(field.white, grid.affine), lines.points).all()
        np.testing.assert_array_equal(visitation(field, seeding).counts.data, lines.density(grid).data)


def test_the_fan_is_covered_where_pico_stays_narrow():
    scan, truth = fan.fan_scan(), fan.true_fan()
    fit = fit_noddi(scan)
    field = bingham_field(fit, PRIOR, grey=np.zeros(fit.mask.shape, bool))
    ours, pico = (
        fan.score(track_dispersion(one, fan.seeds(5000), Walk()), truth) for one in (field, pico_field(scan, fit.noise))
    )
    assert ours.coverage >= max(0.8, 2 * pico.coverage)
    assert ours.overreach < 0.1
    scattered = replace(field, matrices=0 * field.matrices)
    assert fan.score(track_dispersion(scattered, fan.seeds(500), Walk()), truth).overreach > 0.5


def test_association_bundles_are_recovered_from_the_atlas(data):
    peaks = atlas.read_peaks(data / "atlas/peaks_world_2mm.nii.gz")
    left = peaks.grid.points()[:, 0].reshape(peaks.grid.shape) < 0
    field = bingham_field(fit_noddi(atlas.atlas_scan(peaks, left)), PRIOR)
    shuffled = replace(field, matrices=np.random.default_rng(0).permutation(field.matrices))
    for name in atlas.BUNDLES.values():
        bundle = read_tracts(data / f"atlas/bundles/{name.format('L')}.tck")
        seeding = Seeding("", "", atlas.waist(bundle, field.grid), 40_000, 0)
        found, chance = (atlas.recovery(seeding.track(one), bundle, field.grid) for one in (field, shuffled))
        assert found.coverage >= 0.3 and found.precision >= 0.75, name
        assert found.streamlines >= max(3 * chance.streamlines, 50), name
