"""Lesions in a block of parallel fibres, where every answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.core.geometry import Volume, grid_around
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions.analysis import measure_lesions
from tractlapse.lesions.cutting import Fate, evenly_stepped
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.neighbours import reference_values
from tractlapse.lesions.outlines import find_outlines
from tractlapse.lesions.profiles import POINTS, Binning, folded, without_crossings
from tractlapse.lesions.statistics import regressions
from tractlapse.lesions.tables import tabulate
from tractlapse.lesions.visit import Masks, View, with_carried_masks
from tractlapse.models.tensor import reoriented
from tractlapse.registration.space import Placement
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.block import CORNERS, Block, patient
from tractlapse.simulate.lesions import Plaque

MODEL = DamageModel()
PLAQUE = Plaque((0.3, 0.2, 0.6), 6, 0.3)


def tables(views, label="", **options):
    return tabulate(measure_lesions(views if isinstance(views, dict) else {"": views}, **options), label, MODEL)


def box(*boxes, voxel_mm=1.0):
    grid = grid_around(CORNERS, voxel_mm, 0)
    inside = [((grid.points() >= low) & (grid.points() <= high)).all(1) for low, high in boxes]
    return Volume(np.any(inside, 0).reshape(grid.shape), grid.affine)


def line(x, z, start=-28, stop=28):
    return np.array([[x, start, z], [x, stop, z]], float)


@pytest.fixture(scope="module")
def view():
    return Block([PLAQUE]).view()


@pytest.fixture(scope="module")
def healthy():
    return Block([], voxel_mm=1.0, snr=np.inf).view()


def test_the_model_gives_the_papers_numbers_and_inverts():
    assert MODEL.forward(0) == pytest.approx((0, 0.20))
    assert MODEL.forward(1) == pytest.approx((1.28, 1.11))
    damage = MODEL.invert(*MODEL.forward(0.4, demyelination=0.5))
    assert (damage.loss, damage.rd_axonal, damage.rd_myelin) == pytest.approx((0.4, 0.444, 0.06))


@pytest.mark.slow
def test_a_cohort_gives_back_axonal_loss_and_the_intercepts():
    rows = []
    for number in range(12):
        core, *others = tables(patient(number).view()).patient
        for column in ("axonal_loss", "axonal_loss_t1"):
            assert core[column] == pytest.approx(100 * patient(number).plaques[0].loss, abs=5)
        assert abs(others[-1]["delta_rd"]) < 0.03
        rows += [row | {"participant_id": number, "session_id": ""} for row in (core, *others)]
    ad, rd, excess = regressions(rows)[:3]
    assert (ad["intercept"], rd["intercept"]) == pytest.approx((0, 0.20), abs=0.03)
    assert ad["r"] > 0.95 and excess["r"] < -0.8


def test_the_correction_removes_most_of_a_crossing_bundles_bias(view):
    plain, crossed = tables(view).patient[0], tables(Block([PLAQUE], crossing=0.3).view()).patient[0]
    for name, sign in (("delta_ad", -1), ("delta_rd", 1)):
        bias = (crossed[f"{name}_raw"] - plain[f"{name}_raw"]) / plain["contrast"]
        assert sign * bias > 0.05
        assert abs(crossed[name] - plain[name]) < 0.3 * abs(bias)


@given(st.floats(-1, 1), st.floats(-0.1, 0.1), st.floats(0, 1))
def test_the_correction_removes_any_linear_coherence_and_keeps_md(level, slope, swelling):
    arc = np.r_[0:6, 9, 14:20][None].astype(float)
    damage = np.full((1, POINTS, 1, 2), swelling)
    damage[:, 5:8] += (0.3, 0.5)
    coherence = (level + slope * arc)[..., None, None] * (1, -0.5)
    np.testing.assert_allclose(without_crossings(damage + coherence, arc), damage, atol=1e-9)


def test_points_are_binned_into_thirteen_and_folded_into_seven():
    bins = Binning(np.array([[5, 7, 10, 10]]))  # two points of rim going in, and none coming out
    core = np.isin(bins.points, (7, 8, 10))
    profile = bins.profiles(bins.zones(core), bins.points[:, None].astype(float))[0, :, 0]
    np.testing.assert_allclose(profile, [0, 1, 2, 3, 4, 5.5, 25 / 3, (25 / 3 + 11) / 2, 11, 12, 13, 14, 15])
    np.testing.assert_allclose(folded(np.r_[6:0:-1, 0, 3:9]), [0, 2, 3, 4, 5, 6, 7])


@given(st.lists(st.lists(st.floats(0.05, 4), min_size=1, max_size=6), min_size=1, max_size=4))
def test_any_step_size_becomes_one_millimetre(steps):
    lines = [np.outer(np.cumsum([0, *sizes]), [0.6, 0, 0.8]) + 9 * index for index, sizes in enumerate(steps)]
    for even, given_line in zip(evenly_stepped(Streamlines.from_list(lines)), lines, strict=True):
        np.testing.assert_allclose(even, given_line[0] + np.outer(np.arange(len(even)), [0.6, 0, 0.8]), atol=1e-4)
        assert np.linalg.norm(even[-1] - given_line[-1]) < 1.001


@pytest.mark.parametrize(
    ("neighbour", "found"),
    [
        (line(2.4, 0), True),
        (line(2.4, 0)[::-1], True),
        (line(2.6, 0), False),
        (line(1, 0, stop=7), False),  # it ends before the far plane
        ([[2, -20, 0], [2, 8, 0], [3, 10.4, 0], [3, 20, 0]], True),  # under a tenth lies outside the tube
        ([[2, -20, 0], [2, 5, 0], [3, 6, 0], [3, 20, 0]], False),
        ([[-20, 0, 1], [20, 0, 1]], False),
    ],
)
def test_neighbours_stay_in_the_tube_from_plane_to_plane(neighbour, found):
    pieces = evenly_stepped(Streamlines.from_list([line(0, 0, -10, 10), np.array(neighbour, float)]))
    counts, means = reference_values(pieces, pieces.owners == 1, np.array([[0, 20]]), pieces.points)
    assert counts.tolist() == [found]
    if found:
        np.testing.assert_allclose(means[:, 1], np.arange(-10, 11), atol=0.6)


def test_the_index_finds_what_all_pairs_would():
    places = np.random.default_rng(0).uniform(-20, 20, (600, 2))
    turn = pose((20, 35, -50))
    pieces = evenly_stepped(Streamlines.from_list([line(x, z) for x, z in places])).transformed(turn)
    fibres = pieces.offsets[:100, None] + (18, 38)
    counts, _ = reference_values(pieces, pieces.owners >= 100, fibres, pieces.points)
    apart = np.linalg.norm(places[:100, None] - places[100:], axis=-1)
    np.testing.assert_array_equal(counts, (apart <= 2.5).sum(1))


LESION = ((-4, -4, -4), (4, 4, 4))
NEIGHBOURS = [line(5, z) for z in (-0.4, -0.2, 0, 0.2, 0.4)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fate", "bundles", "masks"),
    [
        (Fate.USED, [[line(3, 0), *NEIGHBOURS]], {}),
        (Fate.USED, [[line(3, 0), *NEIGHBOURS]], {"grey": box(((-9, 11, -9), (9, 30, 9)), LESION)}),
        (Fate.FEW_NEIGHBOURS, [[line(3, 0), *NEIGHBOURS[:4]]], {}),
        (Fate.FEW_NEIGHBOURS, [[line(3, 0)], NEIGHBOURS], {}),  # they belong to another tract
        (Fate.FEW_NEIGHBOURS, [[line(3, 0), *NEIGHBOURS]], {"lesion": box(LESION, ((5, 25, 0), (5, 25, 0)))}),
        (Fate.FEW_NEIGHBOURS, [[line(3, 0), *NEIGHBOURS]], {"grey": box(((5, 7, 0), (5, 7, 0)))}),
        (Fate.SECOND_LESION, [[line(3, 0), *NEIGHBOURS]], {"lesion": box(LESION, ((3, 25, 0), (3, 25, 0)))}),
        (Fate.SECOND_LESION, [[line(3, 0), *NEIGHBOURS]], {"enhancing": box(((3, 25, 0), (3, 25, 0)))}),
        (Fate.NO_CORE, [[line(4, 0), *NEIGHBOURS]], {}),
        (Fate.TOO_SHORT, [[line(3, 0, stop=8), *NEIGHBOURS]], {}),
        (Fate.GREY_MATTER, [[line(3, 0), *NEIGHBOURS]], {"grey": box(((3, 9, 0), (3, 9, 0)))}),
        (Fate.CSF, [[line(3, 0), *NEIGHBOURS]], {"csf": box(((2, -9, 0), (2, -9, 0)))}),  # only once dilated
    ],
)
def test_each_exclusion_is_counted(healthy, fate, bundles, masks):
    seen = View.of(healthy.tensors, Masks(**{"lesion": box(LESION), **masks}), healthy.placement)
    found = measure_lesions({"": seen}, lambda: map(Streamlines.from_list, bundles))
    assert found[""].readings[0].fates == [int(one == fate) for one in Fate]
    core = tabulate(found, "", MODEL).patient[0]
    assert abs(core["delta_rd"]) < 1e-3 if fate == Fate.USED else core["note"].startswith("No usable fibres: 1 ")


@pytest.mark.parametrize("voxel_mm", [0.5, 1.0, 2.0])
def test_size_and_rim_are_in_millimetres_on_any_grid(healthy, voxel_mm):
    # Boxes of 8 × 8 × 8 and 4 × 4 × 6 mm, on a grid whose voxels' faces fall on theirs.
    mask = box(((0, 0, 0), (7.9, 7.9, 7.9)), ((-12, 0, 0), (-8.1, 3.9, 5.9)), voxel_mm=voxel_mm)
    mask = Volume(mask.data, pose(shift_mm=[voxel_mm / 2 - 0.4] * 3) @ mask.affine)
    outlines = find_outlines({"": replace(healthy, masks=Masks(mask))})
    assert [lesion.volumes[""] for lesion in outlines.lesions] == [512]
    assert (outlines.core.sum(), outlines.small) == (216, {"": 1})


@pytest.mark.parametrize(
    ("masks", "reason"),
    [
        (Masks(), "no lesion mask"),
        (Masks(box(((1, 1, 1), (0, 0, 0)))), "empty"),
        (Masks(box(((0, 0, 0), (3, 4, 4)))), "1 of up to 100 mm³"),
        (Masks(box(LESION), enhancing=box(((0, 0, 0), (0, 0, 0)))), "1 enhancing"),
    ],
)
def test_nothing_to_measure_gives_the_reason(view, masks, reason):
    rows = tables(View.of(view.tensors, masks, view.placement)).patient
    assert len(rows) == 7 and all(reason in row["note"] and "delta_ad" not in row for row in rows)


def test_lesions_are_weighted_by_their_fibres():
    found = tables(Block([Plaque((-8, -12, -6), 7, 0.2), Plaque((9, 12, 7), 4, 0.6)]).view())
    fibres, deltas = ([row[name] for row in found.lesions] for name in ("fibres", "delta_ad"))
    assert fibres[0] > 1.5 * fibres[1] > 0
    assert found.patient[0]["delta_ad"] == pytest.approx(np.average(deltas, weights=fibres))


def test_tracks_cross_an_isotropic_lesion_that_is_not_taken_for_csf(view):
    inside = view.measures.data[..., 2].ravel() > 0.3
    components = view.tensors.components.copy()
    components[inside] = np.random.default_rng(0).normal((2, 2, 2, 0, 0, 0), 0.03, (inside.sum(), 6))
    seen = View.of(replace(view.tensors, components=components), view.masks, view.placement)
    assert not seen.csf.data.ravel()[inside].any() and seen.csf.data[-2:].all()
    reading = measure_lesions({"": seen})[""].readings[0]
    assert reading.fates[Fate.USED] > 100
    assert np.median(np.abs(reading.fibres.tangents()[:, 1])) > 0.98


def test_a_mask_that_strays_into_csf_does_not_hide_it(view):
    seen = View.of(view.tensors, Masks(box(((14, -4, -4), (23, 4, 4)))), view.placement)
    assert seen.csf.data[-3:].all()


def test_a_t1w_without_dark_csf_gives_no_loss(view):
    core = tables(replace(view, t1w=Volume(5000 - view.t1w.data, view.t1w.affine))).patient[0]
    assert "axonal_loss_t1" not in core and "not darker" in core["note"]


def test_threads_change_nothing(view):
    assert tables(view, threads=2) == tables(view)


def moved(view, motion):
    """The same scan, of a head that lay otherwise."""
    grid = replace(view.tensors.grid, affine=motion @ view.tensors.grid.affine)
    tensors = replace(view.tensors, grid=grid, components=reoriented(view.tensors.components, motion[:3, :3]))
    return View.of(tensors, Masks(Volume(view.masks.lesion.data, motion @ view.masks.lesion.affine)), Placement(motion))


@pytest.mark.parametrize("demyelination", [1.0, 0.3])
def test_remyelination_shows_on_the_same_fibres(demyelination):
    view = Block([PLAQUE], snr=100).view()
    new = Plaque((-11, 15, -9), 4, 0.6)
    later = Block([replace(PLAQUE, demyelination=demyelination), new], snr=100, seed=1).view()
    found = measure_lesions({"a": view, "b": moved(later, pose((25, -10, 40), (5, 6, 7)))})
    before, after = (tabulate(found, label, MODEL) for label in "ab")
    assert before.lesions[0]["fibres"] == after.lesions[0]["fibres"] > 0
    # The new lesion is measured before it appears too, but joins neither that visit's profile nor the change.
    assert (before.patient[0]["lesions"], after.patient[0]["lesions"]) == (1, 2)
    assert abs(before.lesions[1]["delta_rd"]) < 0.05 and after.lesions[1]["first_session"] == "b"
    assert after.patient[0]["change_rd_myelin"] == pytest.approx(0.2 * 0.7 * (demyelination - 1), abs=0.03)
    assert abs(after.patient[0]["change_ad"]) < 0.03


def test_neither_voxel_placement_nor_a_smaller_outline_reads_as_change():
    coarse, shift = Block([PLAQUE], voxel_mm=3.0, snr=np.inf), np.array([1.5, 0.7, 1.2])
    centre = tuple(PLAQUE.centre + shift)
    later = replace(coarse, plaques=[replace(PLAQUE, centre=centre)]).view()
    timid = Masks(Plaque(centre, 5).mask(np.eye(4), 1.0))
    core = tables(
        {"a": coarse.view(), "b": View.of(later.tensors, timid, Placement(pose(shift_mm=shift)))}, "b"
    ).patient[0]
    assert core["contrast"] < 0.6
    assert (core["change_ad"], core["change_rd"]) == pytest.approx((0, 0), abs=0.02)
    assert (core["delta_ad"], core["delta_rd"]) == pytest.approx(MODEL.forward(PLAQUE.loss), abs=0.05)


def test_a_visit_without_a_mask_follows_the_last_one(view):
    later = moved(Block([replace(PLAQUE, demyelination=0)], seed=1).view(), pose((25, -10, 40), (5, 6, 7)))
    masks = with_carried_masks({"a": view.masks, "b": Masks()}, {"a": view.placement, "b": later.placement})
    core = tables({"a": view, "b": View.of(later.tensors, masks["b"], later.placement)}, "b").patient[0]
    assert core["change_rd"] == pytest.approx(-0.14, abs=0.04) and "that of a is used" in core["note"]


def test_no_change_is_claimed_across_b_values(view):
    other = replace(view, tensors=replace(view.tensors, bval=2000.0))
    assert "change_rd" not in tables({"a": view, "b": other}, "b").patient[0]


def test_a_lesion_that_outgrows_its_neighbours_is_measured_at_each_visit_alone(view):
    found = measure_lesions({"a": view, "b": Block([replace(PLAQUE, radius_mm=9)]).view()})
    for label in "ab":
        (row,) = tabulate(found, label, MODEL).lesions
        assert row["axonal_loss"] == pytest.approx(30, abs=5)
        assert "change_rd" not in row and "own outline" in row["note"]
