import dataclasses

import numpy as np
import pytest

from tractlapse.bundles.deformation import fa_skeleton, measure_deformation
from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.group_report import group_section
from tractlapse.bundles.measures import Coverage, Sampler, VisitBundles, VisitView, bundle_volume, measure_bundles
from tractlapse.bundles.summary import summarise
from tractlapse.bundles.tables import bundle_rows
from tractlapse.bundles.tracking import Tracker
from tractlapse.core.geometry import Volume
from tractlapse.simulate.neighbours import TUBE_MD, Neighbours, phantom_grid
from tractlapse.simulate.tubes import TUBES, brain_of, two_groups
from validation.common.cohorts import design_of, measure_tubes, slope_study

GRID = phantom_grid()
X, Y, Z = np.moveaxis(GRID.points().reshape(*GRID.shape, 3), -1, 0)


@pytest.fixture(scope="module")
def field():
    return brain_of(Neighbours(0.7, 0.5)).field


def test_each_tube_gets_its_own_measures(field):
    left, right = (one.values for one in measure_tubes(field).bundles)
    # The tubes' rims share their voxels with the surroundings, which lowers FA by a tenth.
    assert (left["fa"], right["fa"]) == pytest.approx((0.9 * 0.7, 0.9 * 0.5), abs=0.05)
    assert left["md"] == pytest.approx(TUBE_MD, abs=0.05) == (left["ad"] + 2 * left["rd"]) / 3
    assert 0.7 < left["volume_mm3"] / (np.pi * 3.5**2 * 63) < 1.4


def test_what_cannot_be_measured_says_why(field):
    def notes(field, seen=None, coverage=None):
        return [(one.note, "fa" in one.values) for one in measure_tubes(field, seen, coverage).bundles]

    assert notes(brain_of(Neighbours(0.0)).field) == [("no streamline passes the gates", False), ("", True)]
    assert notes(field.within(Y < 20), Y < 20) == [("the gate and-front lies outside the field of view", False)] * 2


def test_visits_are_tracked_where_all_have_data_but_a_slab_limits_only_itself(field):
    coverage = Coverage.of(*[[field.mask, Y < 40, X < 0]] * 2)
    assert np.array_equal(coverage.shared, Y < 40)
    unclipped = [dataclasses.replace(one, clip=False) for one in place_protocols(TUBES, GRID, lambda points: points)]

    def measured(seen):
        view = VisitView(field.within(seen), seen, coverage, lambda points: points)
        return measure_bundles(
            view, Tracker.of_tensors(view.field.within(coverage.shared)), {"alisa": unclipped}
        ).bundles[0]

    assert measured(field.mask).values == pytest.approx(measured(Y < 42).values, rel=1e-3)
    assert measured(Y < 35).note.startswith("cut by a field of view") and "fa" not in measured(Y < 35).values


def test_streamlines_come_back_from_their_seeds(field):
    tracker, gatings = Tracker.of_tensors(field), place_protocols(TUBES, GRID, lambda points: points)
    (left, _) = tracker.select(gatings)
    again, none = tracker.only([left.seeds]).select(gatings)
    assert np.array_equal(again.lines.points, left.lines.points) and len(left.lines) > 100 and not len(none.lines)
    assert bundle_volume(left.lines, GRID, lambda points: 1.1 * points) == pytest.approx(
        1.1**3 * bundle_volume(left.lines, GRID, lambda points: points)
    )


def test_neurite_measures_count_by_tissue_and_nothing_by_the_outside(field):
    maps = {"fwf": 1.0 * (X > 1), "ndi": 0.6 * (X < 1), "odi": 0.2 * (X < 1)}
    sampler = Sampler(field.within(Y < 1), (), {name: Volume(one * (Y < 1), GRID.affine) for name, one in maps.items()})
    means, covered = sampler.means(np.array([[-4.0, 1, 0], [4, 1, 0]]), np.ones((1, 2)))
    assert [*(means[name][0] for name in maps), covered[0]] == pytest.approx([0.5, 0.6, 0.2, 0.5])


def test_the_skeleton_is_the_ridge_and_deformation_past_5_mm_is_flagged(field):
    in_left_tube = fa_skeleton(field) & (np.abs(Y) < 10) & (X < 0) & (Z > -3)
    assert np.median(np.abs(X[in_left_tube] + 8)) <= 2 and np.median(np.abs(Z[in_left_tube])) <= 2
    for shift, flagged in ((0, False), (3, False), (6.5, True)):
        moved = brain_of(Neighbours(0.7, 0.5, shifts_mm=(shift, shift), shift_degrees=(90, 90)), seed=1).field
        found = measure_deformation(field, field, moved)
        assert found.median_mm == pytest.approx(shift, abs=0.6) and bool(found.warning) == flagged


@pytest.mark.slow
def test_a_planted_slope_is_recovered_and_none_is_found_elsewhere():
    rows, design = slope_study(5, -0.02)
    summary = summarise(rows, design)
    effects = {(row["bundle"], row["term"], row["group"]): row for row in summary.change if row["measure"] == "fa"}
    found = {key for key, row in effects.items() if row["p_bonferroni"] < 0.05}
    assert found == {("Left", "time", "patient"), ("Left", "group:time", "patient")}
    assert -0.02 < effects["Left", "time", "patient"]["estimate"] < -0.014  # the rim of so thin a tube dilutes it
    assert next(row for row in summary.reliability if (row["bundle"], row["measure"]) == ("Right", "fa"))["icc"] > 0.75
    held = next(block for block in group_section(rows, summary, design, {}).blocks if hasattr(block, "rows"))
    assert ["Left", "FA", "change over time", "patient"] in [row[:4] for row in held.rows]


def test_a_change_of_b_value_is_not_taken_for_a_change_of_tissue(field):
    bundles, groups = measure_tubes(field).bundles, two_groups(4)
    rows = [
        row
        for who in groups
        for row in bundle_rows(who, {"ses-1": VisitBundles(1000, bundles), "ses-2": VisitBundles(2000, bundles)}, {})
    ]
    assert all(("not comparable" in row["note"]) == (row["session_id"] == "ses-2") for row in rows)
    assert all(row["subjects"] == 0 for row in summarise(rows, design_of(groups, (0, 100))).change)
