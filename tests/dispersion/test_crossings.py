"""Second populations, the test of anisotropy, warps, and what a subject's visits share."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tractlapse.core.geometry import Grid, Volume
from tractlapse.dispersion import tables
from tractlapse.dispersion.over_time import course, shared_white, tissue_classes
from tractlapse.dispersion.tracks import bingham_field
from tractlapse.models.bingham import bingham_matrices
from tractlapse.models.noddi import fit_noddi
from tractlapse.models.noddi_shells import shells_note, shells_of
from tractlapse.registration.space import Placement
from tractlapse.registration.warp import Warp
from tractlapse.settings.analysis import Grouping
from tractlapse.simulate import fan
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.neurites import Truths, crossing_scan, degrees_between, noisy_scan, paper_protocol
from tractlapse.simulate.schemes import multi_shell
from tractlapse.stats.cohort import resolve_design
from tractlapse.tracking.core import Walk
from tractlapse.tracking.ndtrack import PAPER_CANDIDATES, BinghamField, tempered, track_dispersion

PAPER, PRIOR = paper_protocol(), 50.0
GRID = Grid((8, 8, 8), np.diag([2.0, 2, 2, 1]))


def tissue(kappa=16.0, beta=0.0, ndi=0.6, main=(0, 1, 0), fanning=(1, 0, 0)):
    scalars = (np.broadcast_to(value, 512) for value in (ndi, 0.05, kappa, beta))
    return Truths(*scalars, *(np.broadcast_to(np.array(axis, float), (512, 3)) for axis in (main, fanning)))


def scanned(truths, snr=20):
    return noisy_scan(truths.signal(PAPER, 1000), PAPER, snr, GRID)


@pytest.mark.parametrize(("degrees", "share"), [(90, 0.3), (60, 0.5)])
def test_two_bundles_are_found_with_their_axes(degrees, share):
    scan, axes = crossing_scan(degrees, share, snr=40)
    pairs = fit_noddi(scan).crossings
    assert pairs.found.mean() > 0.9
    assert np.median(degrees_between(pairs.axes[:, :, None], axes[pairs.found, None]).min(1)) < 5
    assert np.median(pairs.shares[:, 1]) == pytest.approx(share, abs=0.08)


@pytest.mark.parametrize(("kappa", "beta"), [(0.5, 0), (4, 0), (16, 13), (16, 16)])
def test_one_density_is_not_taken_for_two(kappa, beta):
    assert fit_noddi(scanned(tissue(kappa, beta))).crossings.found.mean() < 0.03


@pytest.mark.parametrize("kappa", [2, 8, 32])
def test_dai_is_zero_where_beta_is(kappa):
    assert np.mean(fit_noddi(scanned(tissue(kappa))).maps()["dai"].data > 0) < 0.08


def test_dai_is_kept_where_fibres_fan():
    assert np.median(fit_noddi(scanned(tissue(16, 12.8))).maps()["dai"].data) == pytest.approx(0.844, abs=0.03)


def test_axes_follow_a_known_twist():
    """The scan shows, turned about z by an angle that grows with z, what is straight in the subject space."""
    x, y, z = (GRID.points() - 7).T
    rate = np.radians(3)
    twist = Warp(Volume((rate * z[:, None] * np.c_[-y, x, 0 * z]).reshape(8, 8, 8, 3).astype(np.float32), GRID.affine))
    inner = np.flatnonzero(np.maximum(np.abs(x), np.abs(y)) < 4)
    turns, jacobians = Rotation.from_rotvec(np.outer(rate * z, (0, 0, 1))), twist.jacobians(GRID.points())
    scan = scanned(tissue(16, 12, main=turns.apply([0, 1, 0]), fanning=turns.apply([1, 0, 0])), 200)
    ignored, fit = fit_noddi(scan), fit_noddi(replace(scan, jacobians=jacobians))
    assert degrees_between(ignored.main, np.array([0, 1, 0]))[inner].max() > 18
    assert degrees_between(fit.main, np.array([0, 1, 0]))[inner].max() < 2
    assert degrees_between(fit.fanning, np.array([1, 0, 0]))[inner].max() < 4


def test_both_populations_follow_a_warp():
    (scan, axes), turn = crossing_scan(90, 0.5, snr=60), pose((20, 0, 35))[:3, :3]
    pairs = fit_noddi(replace(scan, jacobians=np.tile(turn, (512, 1, 1)))).crossings
    assert np.median(degrees_between(pairs.axes[:, :, None], (axes @ turn)[pairs.found, None]).min(1)) < 3


@pytest.mark.slow
def test_streamlines_keep_the_fitted_dispersion_where_the_published_step_narrows_it():
    grid, along = Grid((3, 3, 3), np.diag([200.0, 200, 200, 1])), np.array([[0.0, 1, 0]])

    def spread(kappa):
        rows = np.tile(bingham_matrices(kappa, 0 * kappa, along, along), (27, 1))
        field = BinghamField(grid, np.ones(grid.shape, bool), rows, PRIOR)
        return np.mean(track_dispersion(field, np.full((300, 3), 200.0), Walk(max_length_mm=150)).tangents()[:, 0] ** 2)

    kappa = np.array([25.0])
    assert spread(kappa) < 0.7 / (2 * 25)
    assert spread(tempered(kappa, PRIOR)) == pytest.approx(1 / (2 * 25), rel=0.2)


@pytest.mark.slow
def test_tracks_pass_a_crossing_that_turns_those_of_one_density():
    scan, truth = fan.fan_scan(crossing_degrees=90), fan.true_fan()
    fit = fit_noddi(scan)
    two, one = (
        fan.score(track_dispersion(bingham_field(which, PRIOR, ~scan.mask), fan.seeds(5000), Walk()), truth)
        for which in (fit, replace(fit, crossings=None))
    )
    assert two.coverage > 0.95 * fan.score(fan.strands(5000), truth).coverage and two.overreach < 0.5 * one.overreach


def test_the_published_form_and_the_users_csf():
    fit, csf = fit_noddi(scanned(tissue())), np.indices(GRID.shape)[0] > 4
    field = bingham_field(fit, PRIOR, csf=csf, published=True)
    np.testing.assert_array_equal(field.white, ~csf)
    np.testing.assert_array_equal(field.matrices, bingham_matrices(fit.kappa, fit.beta, fit.main, fit.fanning)[:320])
    assert field.candidates == PAPER_CANDIDATES


def test_damage_does_not_remove_itself_from_the_medians():
    hurt = GRID.points()[:, 0] < 9
    scans = scanned(tissue(), 50), scanned(tissue(np.where(hurt, 0.5, 16), ndi=np.where(hurt, 0.3, 0.6)), 50)
    motion = pose((10, 20, 30), (5, 6, 7))
    fits = {"a": fit_noddi(scans[0]), "b": fit_noddi(replace(scans[1], grid=Grid(GRID.shape, motion @ GRID.affine)))}
    white = {label: bingham_field(fit, PRIOR).white for label, fit in fits.items()}
    classes = {label: Volume(tissue_classes(fit.mask, white[label]), fit.grid.affine) for label, fit in fits.items()}
    shared = shared_white(classes, {"a": Placement(np.eye(4)), "b": Placement(motion)})
    assert tables.summary(fits["b"], white["b"])["ndi"] == pytest.approx(0.6, abs=0.03)
    row = tables.summary(fits["b"], white["b"], shared["b"])
    assert row["ndi"] < 0.4 and row["mask_mm3"] == 8 * 512 > row["volume_mm3"]


@pytest.mark.parametrize(
    ("shells", "alike"),
    [({1020.0: 20, 1950.0: 40}, True), ({1000.0: 30, 3000.0: 60}, False), ({300.0: 6, 1000.0: 30, 2000.0: 60}, False)],
)
def test_visits_are_compared_by_all_their_shells(shells, alike):
    assert (not shells_note(shells_of(multi_shell(shells)), shells_of(PAPER))) == alike


def test_a_change_of_shells_stays_out_of_the_model():
    random, names = np.random.default_rng(0), [f"sub-{n}" for n in range(8)]
    visits = (("1", 0.6, "1000 2000"), ("2", 0.58, "1000 2000"), ("3", 0.9, "1000 3000"))
    rows = [
        {"participant_id": name, "session_id": visit, "ndi": random.normal(ndi, 0.001), "shells": shells}
        for name in names
        for visit, ndi, shells in visits
    ]
    days = {name: {"1": 0.0, "2": 365.25, "3": 700.0} for name in names}
    effects = course(rows, resolve_design({name: {} for name in names}, days, Grouping()))
    (slope,) = (row for row in effects if (row["measure"], row["term"]) == ("ndi", "time"))
    assert slope["low"] < -0.02 < slope["high"] < -0.018
