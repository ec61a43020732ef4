"""Bundles and profiles leave a cavity out. It cuts the left of two tubes at the second visit."""

from dataclasses import replace

import numpy as np
import pytest

from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.measures import Coverage, VisitView
from tractlapse.bundles.template import bridged, sample_template, template_bundles
from tractlapse.models.tensor import mean_field
from tractlapse.own._profiles import for_sampling
from tractlapse.profiles.centreline import find_tracts
from tractlapse.profiles.sampling import sample_profiles
from tractlapse.simulate.neighbours import Neighbours
from tractlapse.simulate.tubes import IDENTITY, TUBES, brain_of


@pytest.fixture(scope="module")
def case():
    brain = brain_of(Neighbours(), 100)
    before = brain.field
    distance = np.linalg.norm(before.grid.points() - (-10, 0, 0), axis=1).reshape(before.grid.shape)
    components = before.components.copy()
    components[(distance < 7)[before.mask]] = (3, 3, 3, 0, 0, 0)
    return brain, before, replace(before, components=components), distance < 9


def left_bundle(visits, excluded):
    grid, mask = visits[0].grid, visits[0].mask
    coverage, template = Coverage(mask, mask, excluded), bridged(mean_field(visits), visits, excluded)
    fixed = template_bundles(template, coverage, place_protocols(TUBES[:1], grid, lambda points: points))
    return [sample_template(VisitView(one, mask, coverage, lambda points: points), fixed)[0] for one in visits]


def test_a_cut_bundle_is_found_and_only_its_rest_is_measured(case):
    _, before, after, excluded = case
    first, second = left_bundle([before, after], excluded)
    assert second.values["md"] == pytest.approx(first.values["md"]) and "left out of its means" in second.note
    assert first.values["streamlines"] == left_bundle([before], None)[0].values["streamlines"]


def test_a_bundle_that_no_visit_shows_whole_or_that_is_nearly_all_masked_says_why_it_has_no_value(case):
    _, before, after, excluded = case
    (cut,), (masked,) = left_bundle([after], excluded), left_bundle([before], before.mask)
    assert "fa" not in cut.values and "may cut it" in cut.note
    assert "fa" not in masked.values and masked.note.startswith("100% of it lies in")


def test_nodes_in_the_cavity_have_no_value_at_any_visit_and_the_others_have_not_changed(case):
    brain, before, after, excluded = case
    subject, visits = for_sampling(brain, {"1": lambda: (before, None), "2": lambda: (after, None)}, excluded)
    profile = sample_profiles(find_tracts(brain, TUBES[:1]), brain, subject, IDENTITY, visits, matching=False)["Left"]
    along, (first, second) = np.abs(profile.centres[:, 1]), (curves["md"] for curves in profile.visits.values())
    assert np.isnan(first[along < 7]).all() and np.isfinite(first[along > 20]).all()
    np.testing.assert_array_equal(first, second)
