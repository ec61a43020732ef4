"""The test of change on simulated heads, whose injuries remove fibres rather than scale the signal."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.spatial import cKDTree

from tractlapse.change._limits import PathwayLimit
from tractlapse.change.channels import SHAPE, reduce_scans
from tractlapse.change.conclusion import conclude
from tractlapse.change.evidence import examine
from tractlapse.change.fibres import TooLittleWhiteMatter
from tractlapse.change.names import Names, region_streamlines
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan
from tractlapse.quality.check import Check
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose, simulate
from tractlapse.simulate.phantom import Injury, Phantom, Shift
from tractlapse.simulate.schemes import multi_shell, q_space_grid, single_shell

pytestmark = pytest.mark.slow

GRID = head_grid(3.0, 4.0)
BRAIN = (Phantom().depth(GRID.points()) > 0).reshape(GRID.shape)
POINTS = GRID.points(BRAIN)
TABLES = {"one": single_shell(20, 1500), "two": multi_shell({1000: 12, 2500: 30}), "grid": q_space_grid()}
HEALTHY, HURT = Phantom(), Phantom(injuries=(Injury("arcuate_left", 30, 70, 0.25),))
BALL = np.linalg.norm(POINTS - (25, -20, 30), axis=1) < 12


@cache
def visit(seed, phantom=HEALTHY, table="one", snr=40.0):
    scan = simulate(phantom, Acquisition(TABLES[table], GRID, snr, gain_ripple=0.2, seed=seed))
    return AlignedScan.from_signal(GRID, BRAIN, scan.data[:, BRAIN].T.astype(np.float32), scan.gradients)


def altered(scan, where, change):
    signal, weighted = scan.signal(), scan.gradients.weighted
    signal[np.ix_(where, weighted)] = change(signal[where][:, weighted], signal[where][:, ~weighted].mean(1)[:, None])
    return AlignedScan.from_signal(scan.grid, scan.mask, signal, scan.gradients)


def flattened(share):
    return lambda signal, _: signal - share * (signal - signal.mean(1, keepdims=True))


def verdict(evidence, checks=()):
    return conclude(evidence, Names(evidence.regions, {}), checks, [str(n) for n in range(len(evidence.noise))])


def places(evidence, label=1):
    return evidence.grid.points(evidence.fibres[label - 1].mask)


@pytest.fixture(scope="module")
def quiet():
    return examine([visit(0), visit(1)])


@pytest.fixture(scope="module")
def found():
    return examine([visit(0), visit(1, HURT)])


def test_an_unchanged_head_gets_no_change_with_its_limit(quiet):
    told = verdict(quiet)
    assert (told.answer, quiet.regions, told.warnings) == ("no-change", (), ()) and quiet.p > 0.05
    assert f"{quiet.detectable_loss:.0f} %" in told.reason and quiet.detectable_loss < 20


def test_a_mild_injury_is_one_trimmed_region_whose_interval_holds_the_truth(found):
    (region,) = found.regions
    assert (verdict(found).answer, region.measure) == ("change", "anisotropy") and found.p < 0.001
    # Other fibres share those voxels, so the pathway's loss of 25 % takes a little less of their anisotropy.
    core = HURT.injured(POINTS) > 0.95
    before, after = (visit(0, one, snr=1e4).signal()[core][:, TABLES["one"].weighted] for one in (HEALTHY, HURT))
    true_change = 100 * (np.mean(after.std(1) / after.mean(1)) / np.mean(before.std(1) / before.mean(1)) - 1)
    assert region.low < true_change < region.high < -10
    truth = (HURT.injured(POINTS) > 0.5).sum() * GRID.voxel_volume
    # Pooling adds a rim of about one voxel, which in so thin a pathway doubles the volume.
    beyond_mm = cKDTree(POINTS[HURT.injured(POINTS) > 0.5]).query(places(found))[0]
    assert np.mean(beyond_mm < 3.1) > 0.8 and beyond_mm.max() < 9 and truth < region.volume_mm3 < 2.3 * truth
    assert np.mean(HURT.injured(region_streamlines(found.fibres[0]).points) > 0.1) > 0.85


def test_swapping_the_scans_turns_the_loss_into_the_matching_gain(found):
    back = examine([visit(1, HURT), visit(0)], threads=2)
    assert back.largest_z == pytest.approx(found.largest_z, rel=0.01)
    assert (1 + back.regions[0].change / 100) * (1 + found.regions[0].change / 100) == pytest.approx(1, abs=0.005)


def test_threads_change_nothing(found):
    assert examine([visit(0), visit(1, HURT)], threads=3).regions == found.regions


def test_a_small_brain_gives_the_same_answer(found):
    small = Grid(GRID.shape, np.diag([0.125, 0.125, 0.125, 1]) @ GRID.affine)
    (region,) = examine([replace(one, grid=small) for one in (visit(0), visit(1, HURT))], scale=0.125).regions
    assert (region.change, 512 * region.volume_mm3) == pytest.approx(
        (found.regions[0].change, found.regions[0].volume_mm3), rel=0.02
    )


@pytest.mark.parametrize("table", ["one", "two"])
def test_the_loss_of_one_of_two_crossing_pathways_is_found(table):
    hurt = Phantom(injuries=(Injury("corticospinal_left", 62, 88, 0.5),))
    evidence = examine([visit(0, table=table), visit(1, hurt, table)])
    assert verdict(evidence).answer == "change" and evidence.regions[0].change < 0
    assert np.mean(hurt.injured(places(evidence)) > 0.1) > 0.7


def test_a_stroke_is_a_fall_of_diffusivity_and_not_of_anisotropy():
    stroke = altered(visit(1), BALL, lambda signal, b0: b0 * (signal / b0) ** 0.65)
    (region,) = examine([visit(0), stroke]).regions
    assert region.measure == "diffusivity" and region.low < -35 < region.high


def test_an_injured_hemisphere_is_no_gain_in_the_other():
    evidence = examine([visit(0), altered(visit(1), POINTS[:, 0] < 0, flattened(0.2))])
    assert {np.sign(one.change) for one in evidence.regions} == {-1} and abs(evidence.diffuse["anisotropy"]) < 2
    assert np.mean(places(evidence)[:, 0] < 3) > 0.98 and evidence.regions[0].volume_mm3 > 100_000


def test_many_small_lesions_do_not_mask_each_other():
    white = POINTS[Phantom().depth(POINTS) > 20]
    centres = white[np.random.default_rng(0).choice(len(white), 25)]
    lesions = (np.linalg.norm(POINTS[:, None] - centres, axis=2) < 7).any(1)
    evidence = examine([visit(0), altered(visit(1), lesions, flattened(0.5))])
    assert verdict(evidence).answer == "change" and len(evidence.regions) >= 8
    assert all(one.change < 0 for one in evidence.regions)


def test_a_diffuse_loss_is_never_no_change_and_what_it_spares_is_no_gain():
    evidence = examine([visit(0), altered(visit(1), ~BALL, flattened(0.15))])
    assert evidence.diffuse["anisotropy"] == pytest.approx(-15, abs=2) and evidence.regions == ()
    assert verdict(evidence).answer == "inconclusive" and "as a whole" in verdict(evidence).reason


def test_tissue_that_moved_is_measured_and_is_no_change():
    evidence = examine([visit(0), visit(1, Phantom(shift=Shift((25, -20, 20), (3, 0, 0), 18)))])
    assert verdict(evidence).answer != "change"
    assert evidence.moved_mm["largest"] == pytest.approx(3, abs=1) and evidence.moved_mm["median"] < 0.7


def test_a_noisier_visit_widens_the_limit_and_warns(quiet):
    evidence = examine([visit(0), visit(1, snr=14)])
    assert verdict(evidence).answer == "no-change" and evidence.detectable_loss > 1.2 * quiet.detectable_loss
    assert verdict(evidence).warnings[0].startswith("Noise (1)")
    assert evidence.noise[1] / evidence.noise[0] == pytest.approx(40 / 14, rel=0.2)


def test_the_trend_follows_the_dates():
    days = (0, 30, 60, 400)
    scans = [altered(visit(seed), BALL, flattened(0.2 * day / 400)) for seed, day in enumerate(days)]
    (region,) = examine(scans, days).regions
    assert region.course == pytest.approx([-20 * day / 400 for day in days], abs=3)
    assert region.change == pytest.approx(-20, abs=2)
    assert examine(scans, range(4)).regions[0].change > region.change + 1.5


def test_a_sham_that_shows_the_same_makes_it_inconclusive(found, quiet):
    scans = [visit(0), visit(2, HURT)]
    assert [verdict(examine(scans, sham=sham)).answer for sham in (quiet, found)] == ["change", "inconclusive"]


def test_failed_or_poor_alignment_is_never_a_firm_answer(found, quiet):
    assert verdict(found, [Check("registration", "warn", 0.7, "")]).answer == "inconclusive"
    assert {verdict(one, [Check("dropout", "fail", 1, "")]).answer for one in (found, quiet)} == {"inconclusive"}


@pytest.mark.parametrize(("times", "answer"), [(1.1, "inconclusive"), (2, "change")])
def test_a_finding_on_no_pathway_or_in_moved_tissue_must_be_clear(found, times, answer):
    weak = replace(found.regions[0], z=-times * found.critical_z["anisotropy"])
    known = (PathwayLimit("Left fornix", 20, -0.02, 0.3, "tracked", False),)
    assert verdict(replace(found, regions=(weak,), pathways=known)).answer == answer
    assert verdict(replace(found, regions=(replace(weak, moved_mm=3.0),))).answer == answer
    assert verdict(replace(found, regions=(weak,))).answer == "change"


def test_a_thin_slab_is_not_called_unchanged():
    inside = np.abs(POINTS[:, 2] - 20) < 4
    mask = BRAIN.copy()
    mask[BRAIN] = inside
    with pytest.raises(TooLittleWhiteMatter):
        examine([replace(one, mask=mask, packed=one.packed[inside]) for one in (visit(0), visit(1))])
    assert conclude(None, Names((), {}), [], "01").answer == "inconclusive"


@pytest.mark.parametrize("table", ["one", "two"])
def test_a_warps_rotation_turns_the_harmonics_as_a_turned_table_does(table):
    scan, turn = visit(0, table=table), pose((20, -30, 10))[:3, :3]
    warped = replace(scan, gradients=scan.gradients.rotated(turn), jacobians=np.tile(turn, (len(POINTS), 1, 1)))
    plain, turned = (reduce_scans([one])[0].values[:, SHAPE] for one in (scan, warped))
    np.testing.assert_allclose(turned, plain, atol=0.002 * np.abs(plain).max())


def test_a_q_space_grid_is_tested_too():
    evidence = examine([visit(0, table="grid"), visit(1, HURT, "grid")])
    assert [one.measure for one in evidence.regions] == ["anisotropy"] and evidence.regions[0].change < -15
