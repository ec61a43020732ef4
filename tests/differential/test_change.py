from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tractlapse.core.geometry import Volume
from tractlapse.differential.change import DECREASE, fibre_change
from tractlapse.differential.findings import Thresholds, find
from tractlapse.differential.gain import local_gains
from tractlapse.differential.sweep import sweep
from tractlapse.differential.verdict import judge
from tractlapse.simulate.acquisition import head_grid, pose
from tractlapse.simulate.phantom import BUNDLES, Bundle, Injury, Phantom, Shift
from tractlapse.simulate.samples import ARCUATE, scan_of
from tractlapse.simulate.schemes import q_space_grid
from validation.common.simulated import align, decreased_points

pytestmark = pytest.mark.slow

ELSEWHERE = {"head_to_scanner": pose((8, -5, 10), (3, -2, 2)), "gain": 1.6, "gain_ripple": 0.2, "seed": 1}


@pytest.fixture(scope="module")
def baseline():
    return scan_of()


@pytest.fixture(scope="module")
def injured(baseline):
    return align(baseline, scan_of(Phantom(injuries=(ARCUATE,)), **ELSEWHERE))


@pytest.fixture(scope="module")
def change(injured):
    return fibre_change(*injured[1:], "default")


def test_a_rescan_in_another_pose_and_gain_field_is_unchanged(baseline):
    unchanged = fibre_change(*align(baseline, scan_of(**ELSEWHERE))[1:], "default")
    assert abs(unchanged.median) < 1
    assert find(unchanged, DECREASE, Thresholds(30, 40, 1_000_000, 0)).extent.count == 0
    assert judge(unchanged, None, 30, 40).answer == "no-change"


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_an_injury_is_found_where_it_is(injured, recipe):
    change = fibre_change(*injured[1:], recipe)
    _, points = decreased_points(change, injured[0])
    lattice = head_grid(2.0).points()
    truth = lattice[Phantom(injuries=(ARCUATE,)).injured(lattice) > 0.5]
    assert np.mean(cKDTree(truth).query(points)[0] < 4) > 0.95
    assert np.mean(cKDTree(points).query(truth)[0] < 4) > 0.9
    assert judge(change, None, 30, 40).answer == "change"


def test_swapping_the_scans_only_flips_the_sign(injured, change):
    swapped = fibre_change(injured[2], injured[1], "default")
    np.testing.assert_allclose(swapped.change.astype(float), -change.change.astype(float), atol=0.1)
    assert judge(swapped, None, 30, 40).answer == "inconclusive"


def test_of_two_crossing_bundles_only_the_injured_stretch_of_the_injured_one_is_found():
    across, along = (
        Bundle("across", ((-52, -18, 32), (52, -18, 32)), 8),
        Bundle("along", ((0, -80, 32), (0, 45, 32)), 8),
    )
    bundles = (across, along, *(bundle for bundle in BUNDLES if bundle.name.startswith("longitudinal")))
    gradients, hurt = q_space_grid(5000, 4), Phantom(bundles, (Injury("across", 22, 82, 0.6),))
    space, *scans = align(scan_of(Phantom(bundles), gradients, snr=50), scan_of(hurt, gradients, snr=50, seed=1))
    streamlines, points = decreased_points(fibre_change(*scans, "default"), space)
    assert len(streamlines) > 500
    assert np.abs(streamlines.tangents()[:, 0]).mean() > 0.97
    assert np.abs(points[:, 1] + 18).max() < 12
    assert np.abs(points[:, 0]).max() < 34
    assert all(line[:, 0].min() < 0 < line[:, 0].max() for line in streamlines)


def test_nonlinear_registration_removes_a_tissue_shift_and_keeps_the_injury(baseline):
    hurt = Phantom(injuries=(ARCUATE,))
    shifted = scan_of(replace(hurt, shift=Shift((25, -15, 30), (0, 0, -7), 28)), **ELSEWHERE)
    counts = []
    for nonlinear in (False, True):
        space, *scans = align(baseline, shifted, nonlinear=nonlinear)
        change = fibre_change(*scans, "default", threads=2)
        streamlines, points = decreased_points(change, space)
        true = np.mean(np.bincount(streamlines.owners, hurt.injured(points) > 0.05) > streamlines.counts / 2)
        counts.append(np.array([true, 1 - true]) * find(change, DECREASE, Thresholds(30, 40, 500_000, 0)).extent.count)
    (true_rigid, false_rigid), (true_warped, false_warped) = counts
    assert false_rigid > 1000
    assert false_warped < 0.1 * false_rigid
    assert true_warped > 0.8 * true_rigid


def test_the_local_gain_follows_a_coil_but_does_not_cancel_a_large_lesion():
    grid = head_grid(3.0)
    points = grid.points().reshape(*grid.shape, 3)
    brain = Phantom().depth(grid.points()).reshape(grid.shape) > 0
    lesion = np.linalg.norm(points - (25, -18, 20), axis=-1) < 30
    followup = (1 + points[..., 1] / 300) * np.where(lesion, 0.5, 1)
    before, after = local_gains(Volume(np.ones(grid.shape), grid.affine), Volume(followup, grid.affine), brain)
    matched = followup[brain] * after / before
    assert np.median(matched[lesion[brain]]) == pytest.approx(0.5, abs=0.02)
    assert np.percentile(np.abs(matched[~lesion[brain]] - 1), 90) < 0.05


def test_the_sweep_holds_the_headline_for_any_number_of_threads(change):
    thresholds = ((10.0, 30.0), (10.0, 25.0, 40.0))
    cells = sweep(change, None, 200_000, 0, 1, thresholds)
    assert cells == sweep(change, None, 200_000, 0, 3, thresholds)
    assert cells[-1].decrease == find(change, DECREASE, Thresholds(30, 40, 200_000, 0), threads=2).extent
    assert cells[-1].decrease.count > 0
    assert cells[0].fdr == cells[0].increase.count / cells[0].decrease.count


def test_a_true_sham_replaces_the_increases(change):
    (cell,) = sweep(change, change, 100_000, 0, 1, ((30.0,), (40.0,)))
    assert (cell.increase.count, cell.fdr) == (0, 1)
    assert judge(change, change, 30, 40).answer == "inconclusive"


def test_mean_change_is_that_of_the_fibres_followed(change):
    uniform = replace(change, change=np.where(change.change < -30, np.float16(-44), change.change))
    assert find(uniform, DECREASE, Thresholds(30, 40, 50_000, 0)).mean_change == pytest.approx(-44, abs=0.1)


def test_a_shift_of_the_whole_brain_is_not_called_a_change(change):
    noise = np.random.default_rng(0).normal(-35, 4, change.change.shape)
    dimmed = replace(change, change=np.where(np.isfinite(change.change), noise, np.nan).astype(np.float16))
    verdict = judge(dimmed, None, 30, 40)
    assert verdict.decrease.found > 1000
    assert verdict.answer == "inconclusive"


def test_a_change_in_weakly_anisotropic_or_shallow_tissue_alone_is_not_called_a_change(change):
    assert judge(replace(change, firm=change.firm & (change.change > -10)), None, 30, 40).answer == "inconclusive"
