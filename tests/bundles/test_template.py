import dataclasses

import numpy as np
import pytest

from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.measures import Coverage, Measured, VisitBundles, VisitView
from tractlapse.bundles.subject_change import percent_change, rescan_margin
from tractlapse.bundles.summary import Measurements
from tractlapse.bundles.tables import bundle_rows
from tractlapse.bundles.template import sample_template, template_bundles
from tractlapse.models.tensor import mean_field
from tractlapse.simulate.neighbours import Neighbours
from tractlapse.simulate.tubes import TUBES, brain_of
from validation.common.cohorts import measure_tubes


def test_damage_that_stops_the_tracks_is_measured_on_the_template():
    before, after = (brain_of(Neighbours(fa, 0.6), seed=seed).field for seed, fa in enumerate((0.6, 0.1)))
    coverage, gatings = Coverage(before.mask, before.mask), place_protocols(TUBES, before.grid, lambda points: points)
    fixed = template_bundles(mean_field([before, after]), coverage, gatings)

    def sampled(field):
        return sample_template(VisitView(field, field.mask, coverage, lambda points: points), fixed)

    left, right = (
        new.values["fa"] / old.values["fa"] for old, new in zip(sampled(before), sampled(after), strict=True)
    )
    assert "fa" not in measure_tubes(after).bundles[0].values
    assert left < 0.6 and right == pytest.approx(1, abs=0.02)
    slab = before.within(before.grid.points()[:, 1].reshape(before.grid.shape) < 10)
    assert all(one.note.startswith("cut by") and "fa" not in one.values for one in sampled(slab))


@pytest.mark.parametrize(
    ("bval", "shells", "tensor", "noddi"),
    [(1000, "1000 2000", 2, 2), (1000, "1000 3000", 2, 1), (2000, "1000 2000", 1, 2), (2000, "", 1, 1)],
)
def test_noddi_is_judged_by_its_own_shells(bval, shells, tensor, noddi):
    one = Measured("A", "A", "alisa", {"fa": 0.5, "ndi": 0.6}, "", np.empty(0), None)
    first = VisitBundles(1000, [one], "1000 2000")
    later = dataclasses.replace(first, bval=bval, shells=shells)
    data = Measurements(bundle_rows("sub-1", {"ses-1": first, "ses-2": later}, {}))
    assert [len(data.series("A", "alisa", name)["sub-1"]) for name in ("fa", "ndi")] == [tensor, noddi]


def test_a_subjects_change_is_a_share_of_its_baseline():
    assert percent_change(np.array([10.0, 400]), np.array([0.5, 0.45])) == (pytest.approx(-10), None, None)
    change, low, high = percent_change(np.arange(5.0), 0.5 - 0.01 * np.arange(5) + np.array([1, -2, 2, -2, 1]) / 1000)
    assert change == pytest.approx(-8) and -10 < low < -8 < high < -6


def test_the_other_bundles_give_two_visits_an_interval_that_an_injury_hardly_widens():
    healthy = np.random.default_rng(0).normal(0, 2, (2000, 19))
    margins = np.array([rescan_margin(one) for one in healthy])
    assert 0.94 < np.mean(np.abs(healthy) <= margins[:, None]) < 0.98
    assert np.median([rescan_margin(one - 30 * (np.arange(19) < 2)) for one in healthy]) < 1.2 * np.median(margins)
    assert rescan_margin(healthy[0, :5]) is None
