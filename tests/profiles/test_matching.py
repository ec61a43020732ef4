import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from tractlapse.core.arrays import unit
from tractlapse.core.geometry import Grid, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.models.tensor import TensorField, reoriented
from tractlapse.profiles.atlas import LogTensors
from tractlapse.profiles.centreline import find_tracts, fit_centreline
from tractlapse.profiles.group_report import group_section
from tractlapse.profiles.inference import compare_profiles
from tractlapse.profiles.matching import kernel_match, regularised, similarity
from tractlapse.profiles.sampling import SubjectProfiles, VisitRecord, sample_profiles
from tractlapse.registration.warp import Warp
from tractlapse.settings.profiles import Profiles
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.neighbours import Neighbours, misregistered
from tractlapse.simulate.tubes import IDENTITY, TUBES, brain_of, tube_atlas, two_groups
from validation.common.cohorts import design_of, matching_study, profiles_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def atlas():
    return tube_atlas()


@given(st.integers(0, 999))
def test_the_similarity_is_that_of_knutssons_mapping(seed):
    directions = unit(np.random.default_rng(seed).normal(size=(2, 3)))
    x, y, z = directions.T
    w = unit(np.c_[x * x - y * y, 2 * x * y, 2 * x * z, 2 * y * z, (2 * z * z - x * x - y * y) / np.sqrt(3)])
    assert similarity(*directions) == pytest.approx((w[0] @ w[1] + 1) / 2)


def test_a_centreline_follows_a_hook_and_ignores_strays():
    random, angles = np.random.default_rng(0), np.linspace(0, np.pi, 48)
    lines = [
        np.c_[r * np.cos(angles), r * np.sin(angles), h + 0 * angles] for r, h in random.normal((15, 0), 1.2, (300, 2))
    ]
    lines += [np.linspace((15, 0, 0), (-15, 0, 30), 48)] * 20
    centres = fit_centreline(Streamlines.from_list(lines))
    assert np.hypot(np.hypot(*centres[:, :2].T) - 15, centres[:, 2]).max() < 0.7
    assert np.linalg.norm(np.diff(centres, axis=0), axis=1) == pytest.approx(15 * np.pi / 49, rel=0.03)


def test_node_0_is_at_the_first_gate_or_with_one_gate_at_the_back(atlas):
    brain, (tract, _) = atlas
    assert cKDTree(Neighbours().axis(np.linspace(-40, 40, 2000))).query(tract.centres)[0].max() < 0.4
    variants = [
        dataclasses.replace(TUBES[0], gates=gates, clip=False) for gates in (TUBES[0].gates[::-1], TUBES[0].gates[1:])
    ]
    backwards, single = find_tracts(brain, variants)
    assert (tract.centres[0, 1], backwards.centres[0, 1]) == pytest.approx((-30, 30), abs=2.5)
    assert single.start == "the posterior end" and single.centres[0, 1] < -30 < 30 < single.centres[-1, 1]


def test_centres_return_to_the_tube_and_subjects_agree_better():
    distances, profiles = matching_study(16)
    assert distances[:, 0].min() > 1.5 and distances[:, 1].max() < 1
    for name in ("fa", "mode", "norm"):
        before, after = np.std([[one.unmatched[name], one.matched[name]] for one in profiles], 0).mean(1)
        assert after < 0.7 * before


@pytest.mark.parametrize(
    "degrees", [0, 90, 180]
)  # the atlas's centres then lie beside it, in the sheet, or towards its twin
def test_centres_never_jump_to_a_neighbour_even_when_the_tube_is_damaged(atlas, degrees):
    phantom = Neighbours(0.3, 0.7, shifts_mm=(5, 5), shift_degrees=(degrees, degrees))
    centres = profiles_of(*atlas, brain_of(phantom, snr=20))["Left"].centres
    assert cKDTree(phantom.axis(np.linspace(-40, 40, 2000))).query(centres)[0].max() < 1.5


def test_the_atlas_is_turned_with_the_subject(atlas):
    (brain, tracts), turn = atlas, pose((20, 50, -70), (5, 0, 9))
    field = brain_of(Neighbours(shifts_mm=(3, 3), shift_degrees=(60, 60))).field
    turned = TensorField(
        Grid(field.grid.shape, turn @ field.grid.affine), field.mask, reoriented(field.components, turn[:3, :3])
    )
    plain, moved = (
        kernel_match(tracts[0], warp, LogTensors(brain.field), LogTensors(one))
        for warp, one in ((IDENTITY, field), (Warp.linear(turn), turned))
    )
    assert moved.centres == pytest.approx(transform(turn, plain.centres), abs=0.6)
    assert moved.similarity.min() > 0.9


def test_stray_centres_follow_their_neighbours():
    centres, shifts = np.linspace((0, 0, 0), (0, 60, 0), 50), np.tile([2.0, 0, -1], (50, 1))
    shifts[[20, 21, 22, 40]] = (-7, 0, 7)
    assert regularised(centres, shifts, np.ones(50)) == pytest.approx(np.tile([2, 0, -1], (50, 1)), abs=0.2)


def test_matching_can_be_switched_off_and_unseen_nodes_have_no_value(atlas):
    (brain, tracts), subject = atlas, brain_of(Neighbours(shifts_mm=(3, 3)))
    cut = subject.field.within(subject.field.grid.points()[:, 1].reshape(subject.seen.shape) < 10)
    visits = {"whole": lambda: (subject.field, None), "cut": lambda: (cut, None)}
    profile = sample_profiles(tracts, brain, subject, IDENTITY, visits, matching=False)["Left"]
    y, (whole, part) = profile.centres[:, 1], (curves["fa"] for curves in profile.visits.values())
    assert not profile.shifts.any() and np.array_equal(whole, profile.unmatched["fa"])
    assert np.isnan(part[y > 8]).all() and part[y < 0] == pytest.approx(whole[y < 0], abs=1e-3)


def test_the_edge_of_the_field_of_view_does_not_draw_centres_in(atlas):
    subject = brain_of(Neighbours())
    slab = subject.field.within(subject.field.grid.points()[:, 2].reshape(subject.seen.shape) > -5)
    assert profiles_of(*atlas, dataclasses.replace(subject, field=slab))["Left"].shifts[:, 2].max() < 0.5


def test_a_planted_difference_is_found_at_its_nodes_and_marked(atlas):
    (brain, tracts), random, groups, subjects = atlas, np.random.default_rng(0), two_groups(7), {}
    for seed, (who, group) in enumerate(groups.items()):
        phantom = dataclasses.replace(misregistered(random), patch=(0, 16, -0.1 * (group == "patient")))
        subjects[who] = SubjectProfiles(
            {"ses-1": VisitRecord(1000)}, profiles_of(brain, tracts, brain_of(phantom, seed=seed))
        )
    design = design_of(groups, (0,))
    comparisons = compare_profiles(subjects, design, 2000, 0)
    left, right = (one for one in comparisons if (one.measure, one.term) == ("fa", "group"))
    (stretch,) = left.stretches()
    assert tracts[0].centres[stretch][[0, -1], 1] == pytest.approx([0, 16], abs=4.5) and not right.stretches()
    assert left.p_bundles[stretch].max() < 0.05 and left.tests.estimate.min() == pytest.approx(-0.09, abs=0.03)
    listed = next(
        block
        for block in group_section(brain, tracts, subjects, comparisons, design, Profiles()).blocks
        if hasattr(block, "rows")
    )
    assert ["Left", "FA", "difference at baseline", "patient", f"{stretch.start}–{stretch.stop - 1}"] in [
        row[:5] for row in listed.rows
    ]
