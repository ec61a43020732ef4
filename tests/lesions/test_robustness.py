"""Lesions that grow, are badly outlined or are crossed: what the corrections do not assume."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.masking import find_head
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.scans import read_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.lesions import report
from tractlapse.lesions._drawn import DrawnParts
from tractlapse.lesions._rim import fit_rims
from tractlapse.lesions.analysis import measure_lesions
from tractlapse.lesions.cohort_model import course, followed_rows
from tractlapse.lesions.crossings import planarity
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.outline_shift import settled
from tractlapse.lesions.outlines import find_outlines
from tractlapse.lesions.tables import tabulate
from tractlapse.lesions.visit import Masks, View, fine_mask, lookup
from tractlapse.models.tensor import TensorField
from tractlapse.registration.multimodal import Anatomy, register_anatomy
from tractlapse.registration.shifts import Shifts, ShiftSolver
from tractlapse.settings.analysis import Grouping
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.block import Block
from tractlapse.simulate.lesions import Plaque
from tractlapse.stats.cohort import resolve_design

MODEL = DamageModel()
PLAQUE = Plaque((0.3, 0.2, 0.6), 6, 0.3)
MYELIN = 0.14


def tables(*views, **options):
    found = measure_lesions({str(number): view for number, view in enumerate(views)}, **options)
    return tabulate(found, str(len(views) - 1), MODEL)


def covers(row, name, truth):
    return row[f"{name}_low"] <= truth <= row[f"{name}_high"]


@pytest.mark.slow
@pytest.mark.parametrize(("grown", "drawn", "demyelination"), [(1, 1, 1), (1, 0, 1), (2, 0, 1), (1, 0, 0), (0, 1, 1)])
def test_growth_is_its_own_measure_and_never_reads_as_repair(grown, drawn, demyelination):
    plaque = replace(PLAQUE, radius_mm=6 + grown, demyelination=demyelination)
    later = Block([plaque], snr=100, seed=1, outline_mm=drawn - grown)
    found = tables(Block([PLAQUE], snr=100).view(), later.view())
    core = found.patient[0]
    assert -0.02 < core["change_rd_myelin"] - MYELIN * (demyelination - 1) < 0.03
    assert core["growth_mm"] == pytest.approx(grown, abs=0.2)
    assert (found.lesions[0]["growth_mm3"] > 300) == bool(drawn)


class Squeezed:
    """A space that is a tenth shorter than the scan, as a nonlinear registration can leave it."""

    def to_scan(self, points):
        return points * (1, 1.1, 1)

    def from_scan(self, points):
        return points / (1, 1.1, 1)


def test_a_mask_keeps_its_volume_as_drawn_and_every_other_figure_says_what_it_is():
    """The scan's distortion stretches the mask by a quarter."""
    view, drawn = Block([PLAQUE]).view(), PLAQUE.mask(np.eye(4), 0.8)
    grid = Grid((3, 3, 3), pose(shift_mm=(-30, -30, -30)) @ np.diag([30.0, 30, 30, 1]))
    stretch = Shifts(Volume(-0.2 * grid.points()[:, 1].reshape(3, 3, 3, 1), grid.affine), np.array([0.0, 1, 0]))
    drawn_on = Anatomy(drawn, np.eye(4), 0.9, stretch)
    masks = Masks(drawn_on.carried(drawn), drawn=DrawnParts.of(drawn, drawn_on))
    findings = measure_lesions({"": View.of(view.tensors, masks, Squeezed())})
    found, true = tabulate(findings, "", MODEL), round(drawn.data.sum() * 0.8**3)
    (core, *_), (lesion,) = found.patient, found.lesions
    assert core["drawn_mm3"] == lesion["drawn_mm3"] == true
    assert (core["load_mm3"], lesion["volume_mm3"]) == pytest.approx((1.25 * true, 1.25 * true), rel=0.06)
    assert lesion["volume_mm3"] == pytest.approx(core["load_mm3"], rel=0.03)
    said = str(report._volume(core, left_out=False))
    assert f"{true:,} mm³ as drawn. It covers {core['load_mm3']:,} mm³ of the scan" in said


def test_a_scanner_that_drifts_is_no_change():
    view = Block([PLAQUE]).view()
    drifted = replace(view.tensors, components=view.tensors.components + np.float32([0.1, 0.1, 0.1, 0, 0, 0]))
    core = tables(view, View.of(drifted, view.masks, view.placement)).patient[0]
    assert (core["change_ad"], core["change_rd"], core["growth_mm"]) == pytest.approx((0, 0, 0), abs=0.01)


@pytest.mark.parametrize("error", [-1, 1])
def test_an_outline_that_is_off_is_measured_and_moves_neither_core_nor_rim(error):
    found = tables(Block([PLAQUE], snr=100, outline_mm=error).view())
    assert found.lesions[0]["edge_mm"] == pytest.approx(-error, abs=0.2)
    for row in found.patient[:2]:
        assert row["axonal_loss"] == pytest.approx(30, abs=4) and covers(row, "axonal_loss", 30)


def test_a_pale_rim_is_read_with_a_t1w_and_is_said_to_lean_without_one():
    view = Block([PLAQUE], snr=100, rim_share=0.55).view()
    (core, rim), (plain_core, plain) = (tables(one).patient[:2] for one in (view, replace(view, t1w=None)))
    assert (core["axonal_loss"], plain_core["axonal_loss"]) == pytest.approx((30, 30), abs=3)
    assert covers(rim, "axonal_loss", 16.5) and covers(plain, "axonal_loss", 16.5)
    assert rim["axonal_loss"] == pytest.approx(16.5, abs=3) and rim["rim_by_t1w"] == 1
    assert plain["axonal_loss_outlined"] == pytest.approx(16.5, abs=4) and "leans to the core" in plain["note"]


@pytest.mark.parametrize(("blur_mm", "outline_mm"), [(0.6, 0), (0, 0.5)])
def test_neither_a_blurred_t1w_nor_a_generous_outline_makes_a_rim_pale(blur_mm, outline_mm):
    view = Block([PLAQUE], outline_mm=outline_mm).view()
    view = replace(view, t1w=view.t1w.smoothed(blur_mm)) if blur_mm else view
    assert fit_rims(view, find_outlines({"": view}))[1].share > 0.9


@pytest.mark.parametrize("shell", [(0, 6), (7, 10)])
def test_a_local_crossing_is_flagged_and_inside_the_interval(shell):
    (row,) = tables(Block([PLAQUE], crossing=0.3, crossed_mm=shell).view()).lesions
    assert "local crossing" in row["note"] and covers(row, "delta_rd_myelin", MYELIN)
    assert np.sign(row["crossing_ad"]) == (1 if shell[0] == 0 else -1)
    assert "crossing" not in tables(Block([PLAQUE]).view()).lesions[0]["note"]


def test_noise_alone_has_no_planarity():
    grid, random = Grid((20, 20, 20), np.diag([2.0, 2, 2, 1])), np.random.default_rng(0)
    for second, truth in ((0.6, 0), (0.8, 0.2)):
        noisy = random.normal((1.3, second, 0.6, 0, 0, 0), 0.04, (8000, 6)).astype(np.float32)
        assert planarity(TensorField(grid, np.ones(grid.shape, bool), noisy)).mean() == pytest.approx(truth, abs=0.01)


def test_the_papers_value_is_corrected_for_crossings_and_not_for_partial_volume():
    plain, crossed = (tables(Block([PLAQUE], snr=100, crossing=share).view()).patient[0] for share in (0, 0.3))
    assert plain["delta_rd_paper"] == pytest.approx(plain["delta_rd_raw"], abs=0.02)
    assert plain["delta_rd_paper"] < 0.7 * plain["delta_rd"]
    assert crossed["delta_ad_paper"] == pytest.approx(plain["delta_ad_paper"], abs=0.02)
    assert plain["axonal_loss_paper"] == pytest.approx(plain["delta_ad_paper"] / 0.0128)


@pytest.mark.slow
def test_a_lesion_in_line_with_another_is_measured_by_the_wider_rule():
    view = Block([Plaque((0, -12, 0), 4.5, 0.3), Plaque((0, 14, 0), 6, 0.6)]).view()
    assert "delta_ad" not in min(tables(view, widen=False).lesions, key=lambda row: row["y"])
    row = min(tables(view).lesions, key=lambda row: row["y"])
    assert "second lesion" in row["note"] and row["fibres_paper"] == 0
    assert row["axonal_loss"] == pytest.approx(30, abs=6)


@pytest.mark.parametrize("loss", [0.3, None])
def test_an_outline_moves_onto_damage_and_only_onto_damage(loss):
    view, off = Block([PLAQUE] if loss else []).view(), np.array([2.0, -2, 1])
    drawn = Block([PLAQUE]).view().masks.lesion
    seen = settled(View.of(view.tensors, Masks(Volume(drawn.data, pose(shift_mm=off) @ drawn.affine)), view.placement))
    centre = seen.masks.lesion.grid.points(seen.masks.lesion.data).mean(0)
    np.testing.assert_allclose(centre, PLAQUE.centre + off * (not loss), atol=0.2)
    np.testing.assert_allclose(seen.as_drawn(centre[None])[0], PLAQUE.centre + off, atol=0.2)


@settings(max_examples=20, deadline=None)
@given(st.lists(st.floats(0.7, 5), min_size=3, max_size=3), st.integers(0, 99))
def test_a_refined_mask_marks_the_same_places(voxel_mm, seed):
    random = np.random.default_rng(seed)
    mask = Volume(random.random((4, 5, 3)) < 0.4, pose((20, -35, 50), (3, 4, 5)) @ np.diag([*voxel_mm, 1]))
    points = transform(mask.affine, random.uniform(-2, 6, (300, 3)))
    np.testing.assert_array_equal(lookup(fine_mask(mask, 3), points), lookup(mask, points))


def test_a_known_distortion_is_found_and_carries_a_mask():
    points, along = np.random.default_rng(0).uniform(-40, 40, (20_000, 3)), np.array([0.0, 1, 0])
    truth, solver = 3 * np.sin(points[:, 0] / 25) + 0.03 * points[:, 1], ShiftSolver(points)
    shifts = solver.still(along)
    for _ in range(6):
        shifts = solver.step(shifts, truth - shifts.at(points), np.ones(len(points)))
    assert np.std(shifts.at(points) - truth) < 0.15 * np.std(truth)
    np.testing.assert_allclose(shifts.distorted(shifts.undistorted(points)), points, atol=1e-3)
    even, mask = Shifts(Volume(np.full((2, 2, 2, 1), 3.0), np.eye(4)), along), PLAQUE.mask(np.eye(4), 1.0)
    carried = Anatomy(mask, pose(shift_mm=(5, 0, 0)), 0.9, even).carried(mask)
    np.testing.assert_allclose(carried.grid.points(carried.data), mask.grid.points(mask.data) + np.array([5, -3, 0]))


@pytest.mark.slow
def test_a_real_t1w_is_accepted_for_its_owner_alone(data):
    t1w = read_volume(data / "clinical/elition_T1w.nii.gz")
    own, other = (
        register_anatomy(find_head(read_scan([run_beside(data / f"{stem}.nii.gz")], Reading())), t1w)
        for stem in ("clinical/elition_dwi", "awkward/distorted_AP")
    )
    assert own.trusted and not other.trusted and "another person" in other.objection


def test_the_model_follows_change_and_not_the_new_lesions_of_a_visit():
    random, rows = np.random.default_rng(0), []
    groups = {f"sub-{n}": {"group": "ab"[n % 2]} for n in range(16)}
    for name, own in groups.items():
        place = {"participant_id": name, "position": "core"}
        rows.append(place | {"session_id": "1", "delta_ad": 0.3, "delta_rd": random.normal(0.4, 0.05)})
        change, growth = random.normal((-0.2, 1) if own["group"] == "b" else (0, 0), 0.01)
        rows.append(place | {"session_id": "2", "delta_ad": 9, "delta_rd": 9, "change_rd": change, "growth_mm": growth})
    assert followed_rows(rows)[1]["delta_ad"] is None
    design = resolve_design(groups, {name: {"1": 0.0, "2": 730.5} for name in groups}, Grouping())
    effects = {row["measure"]: row for row in course(rows, design) if row["term"] == "group:time"}
    for measure, truth in (("delta_rd", -0.1), ("growth_mm", 0.5)):
        assert effects[measure]["estimate"] == pytest.approx(truth, abs=0.01) and effects[measure]["p"] < 1e-6
