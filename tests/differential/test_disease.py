"""The test of change with an anatomy: names, hypotheses, limits, gross change, and that disease never hides disease."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tractlapse.anatomy._atlas import require_pathways
from tractlapse.anatomy._locating import anatomy_of
from tractlapse.anatomy._peaks import find_fibre_peaks
from tractlapse.change._sites import fibre_patterns, unmixing_readers
from tractlapse.change._units import scaled_fa
from tractlapse.change.conclusion import conclude
from tractlapse.change.evidence import examine
from tractlapse.change.files import region_row, summary_of
from tractlapse.change.names import names_of
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.models.tensor import anisotropy
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.standard import MniMap
from tractlapse.registration.warp import Warp
from tractlapse.simulate.acquisition import Acquisition, head_grid, simulate
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.phantom import Injury, Shift
from tractlapse.simulate.schemes import single_shell

pytestmark = pytest.mark.slow

GRID, TABLE, HEALTHY = head_grid(3.0, 4.0), single_shell(20, 1500), TemplateBrain()
BRAIN = (HEALTHY.depth(GRID.points()) > 0).reshape(GRID.shape)
POINTS = GRID.points(BRAIN)
ALS = TemplateBrain(injuries=tuple(Injury(f"corticospinal_{side}", 0, 200, 0.2) for side in ("left", "right")))
CENTRE = np.array([30.0, 15, 30])


@cache
def visit(seed, head=HEALTHY):
    scan = simulate(head, Acquisition(TABLE, GRID, 35.0, gain_ripple=0.2, seed=seed))
    return AlignedScan.from_signal(GRID, BRAIN, scan.data[:, BRAIN].T.astype(np.float32), scan.gradients)


@cache
def anatomy():
    space = SubjectSpace(GRID, {}, BRAIN, BRAIN * 1.0, BRAIN * 1.0, np.eye(4), 0.8)
    return anatomy_of(find_fibre_peaks([visit(0), visit(1)]), MniMap(Warp.linear(np.eye(4)), 1.0), space)


def examined(followup, **options):
    evidence = examine([visit(0), followup], anatomy=anatomy(), **options)
    return conclude(evidence, names_of(evidence), [], "01")


def ball(centre, radius):
    return np.linalg.norm(POINTS - centre, axis=1) < radius


def flattened(scan, where, share):
    signal, weighted = scan.signal(), np.ix_(where, TABLE.weighted)
    signal[weighted] -= share * (signal[weighted] - signal[weighted].mean(1, keepdims=True))
    return AlignedScan.from_signal(GRID, BRAIN, signal, scan.gradients)


def replaced(scan, where, diffusivity, brighter):
    signal = scan.signal()
    signal[where] = brighter * signal[where][:, ~TABLE.weighted].mean() * np.exp(-TABLE.bvals / 1000 * diffusivity)
    return AlignedScan.from_signal(GRID, BRAIN, signal, scan.gradients)


def z_at(conclusion, where):
    """Of the strongest region that holds a fair part of these points, or 0."""
    evidence = conclusion.evidence
    held = [Volume(one.mask, evidence.grid.affine).sample(POINTS[where], order=0).mean() for one in evidence.fibres]
    return max((abs(one.z) for one, share in zip(evidence.regions, held, strict=True) if share > 0.15), default=0)


@pytest.fixture(scope="module")
def quiet():
    return examined(visit(1))


@pytest.fixture(scope="module")
def als():
    return examined(visit(1, ALS), expect=["Corticospinal"])


def test_a_quiet_verdict_gives_each_pathway_its_limit_in_fibres_and_in_fa(quiet):
    limits = {one["pathway"]: one for one in summary_of(quiet)["pathway_limits"]}
    assert quiet.answer == "no-change" and len(limits) >= 60
    tract = limits["Left corticospinal tract"]
    assert 5 < tract["detectable_loss"] < 40 and tract["fa"] > 0.3
    # The two are about as precise, but a scan cannot pin down where the aslant tract runs.
    assert limits["Left frontal aslant tract"]["detectable_loss"] > 1.5 * tract["detectable_loss"]
    # Other fibres share its voxels, so FA falls by less than the fibres do.
    assert 0.2 < -tract["detectable_fa_change"] / tract["fa"] / (tract["detectable_loss"] / 100) < 1


def test_both_tracts_are_found_named_and_given_in_the_fields_units(als):
    rows = [region_row(one) for one in summary_of(als)["regions"]]
    assert als.answer == "change" and {row["side"] for row in rows} == {"left", "right"}
    for row in rows[:2]:
        assert "corticospinal" in row["pathway"].lower() and row["among"] == "expected"
        assert row["fa_low"] < row["fa_change"] < row["fa_high"] < 0 < row["rd_low"] and row["ad_change"] < 0
        assert row["fa_last"] - row["fa_first"] == pytest.approx(row["fa_change"], abs=2e-4)


def test_a_hypothesis_lowers_its_own_limit_raises_the_others_and_is_recorded(als, quiet):
    expecting = examined(visit(1), expect=["corticospinal"])
    before, after = (one.names.limits for one in (quiet, expecting))
    assert after["Left corticospinal tract"] < before["Left corticospinal tract"]
    assert np.mean(list(after.values())) > np.mean(list(before.values()))
    assert summary_of(als)["expect"] == ["Corticospinal"] and "Named beforehand" in expecting.reason
    with pytest.raises(InputError, match=r"no pathway named Cortcospinal.*Corticospinal"):
        require_pathways(["Cortcospinal"])


def test_a_pathway_that_the_scans_leave_out_is_said_to_be_untested():
    low = Volume(GRID.points()[:, 2].reshape(GRID.shape) < -22, GRID.affine)
    found = examined(visit(1), excluded=low)
    assert found.names.limits["Left middle cerebellar peduncle"] == 100 and "could not be tested" in found.reason
    assert found.reason.startswith("No tested pathway") and not found.evidence.mask[..., :3].any()


@pytest.mark.parametrize("seed", range(2))
def test_more_disease_never_hides_disease(seed):
    random, white = np.random.default_rng(seed), POINTS[HEALTHY.tissue(POINTS).white > 0.9]
    site = ball(centre := random.choice(white[np.abs(white[:, 2] - 25) < 12]), 9)
    alone = examined(mild := flattened(visit(1), site, 0.3))
    worse = flattened(mild, site, random.uniform(0, 0.6))
    elsewhere = white[np.linalg.norm(white - centre, axis=1) > 40]
    for other in random.choice(elsewhere, 12):
        worse = flattened(worse, ball(other, random.uniform(6, 20)), random.uniform(0.1, 0.9))
    for other, diffusivity in zip(random.choice(elsewhere, 3), (0.4, 1.3, 3.0), strict=True):
        worse = replaced(worse, ball(other, 12), diffusivity, 1.4)
    # Recovery and strokes go the other way, and mild ones are never set aside as findings.
    for other in random.choice(elsewhere, 8):
        worse = flattened(worse, ball(other, 8), -random.uniform(0.15, 0.3))
    assert z_at(examined(worse), site) > 0.9 * z_at(alone, site) > 0


def test_a_cavity_is_tissue_that_vanished_and_has_a_place():
    found = examined(replaced(visit(1), ball(CENTRE, 14), 3.0, 1.8))
    first = found.names.regions[0]
    assert (found.answer, first.kind, first.measure) == ("change", "vanished", "diffusivity")
    assert found.reason.startswith("Tissue vanished") and "right frontal lobe" in first.place
    assert first.scalars["MD"].visits[1] > 2 and "Pathways through it" in found.reason


def test_tissue_that_was_only_pushed_aside_is_no_finding_and_is_not_called_unchanged():
    found = examined(visit(1, replace(HEALTHY, shift=Shift(tuple(CENTRE), (6, 0, 0), 20))))
    assert (found.answer, found.names.regions) == ("inconclusive", ()) and "pushed aside" in found.reason
    assert found.evidence.displaced[0].mm == pytest.approx(6, abs=1.5)


def test_a_push_that_a_nonlinear_registration_took_up_still_counts():
    bump = 6 * np.exp(-((GRID.points() - CENTRE) ** 2).sum(1) / (2 * 20**2))[:, None] * [1, 0, 0]
    warp = Warp(Volume(bump.reshape(*GRID.shape, 3).astype(np.float32), GRID.affine))
    found = examined(visit(1), warps=[None, warp])
    assert found.answer == "inconclusive" and found.evidence.displaced[0].mm == pytest.approx(6, abs=1)


@pytest.mark.parametrize("degrees", [50, 70, 90])
def test_the_loss_of_one_fibre_leaves_the_reading_of_one_that_crosses_it(degrees):
    angle = np.radians(degrees)
    directions = np.array([[[1, 0, 0], [np.cos(angle), np.sin(angle), 0], [0, 0, 0]]], np.float32)
    lost, spared, _ = unmixing_readers(directions)[0] @ fibre_patterns(directions)[0, 0]
    assert lost == pytest.approx(1, abs=1e-4) and abs(spared) < 0.07


def test_scaled_fa_is_that_of_the_scaled_tensor():
    tensor, mean = np.array([[1.5, 0.5, 0.4, 0.1, 0, 0]], np.float32), np.array([[0.8, 0.8, 0.8, 0, 0, 0]], np.float32)
    assert scaled_fa(anisotropy(tensor), np.array([0.6])) == pytest.approx(anisotropy(mean + 0.6 * (tensor - mean)))
