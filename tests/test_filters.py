"""Blurs, distances, closings, lookups and transforms against scipy and numpy, on random shapes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tractlapse.core._gathering import gathered, rows_of
from tractlapse.core.compiled import ahead
from tractlapse.core.filters import blurred, closed, distance_to
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.vectors import upper_halves
from tractlapse.preprocess import splines
from tractlapse.quality._overlays import _along_axes, _every_way
from tractlapse.registration.warp import flow

SHAPES, SEEDS = st.tuples(*[st.integers(1, 14)] * 3), st.integers(0, 999)


@given(SHAPES, SEEDS, st.sampled_from(["constant", "nearest", "reflect"]), st.sampled_from([(), (2,)]))
def test_a_blur_is_scipys(shape, seed, edge, channels):
    random = np.random.default_rng(seed)
    image, sigma = random.random(shape + channels), random.choice([0, 0.1, 0.8, 2.5, 9], 3)
    expected = ndimage.gaussian_filter(image, sigma, mode=edge, truncate=3, axes=(0, 1, 2))
    np.testing.assert_allclose(blurred(image, sigma, edge, 3), expected, atol=1e-5)


@given(SHAPES, SEEDS)
def test_a_blur_with_strides_is_those_voxels_of_the_whole(shape, seed):
    random = np.random.default_rng(seed)
    image, sigma, (x, y, z) = random.random(3 * np.array(shape)), random.uniform(0, 3, 3), random.integers(1, 5, 3)
    expected = ndimage.gaussian_filter(image, sigma, mode="nearest")[::x, ::y, ::z]
    np.testing.assert_allclose(blurred(image, sigma, "nearest", stride=(x, y, z)), expected, atol=1e-5)


@given(SHAPES, SEEDS)
def test_a_grids_points_are_its_voxels_in_order(shape, seed):
    random = np.random.default_rng(seed)
    grid, mask = Grid(shape, random.normal(size=(4, 4))), random.random(shape) < 0.3
    expected = np.argwhere(np.ones(shape)) @ grid.affine[:3, :3].T + grid.affine[:3, 3]
    np.testing.assert_allclose(grid.points(), expected, atol=1e-12)
    np.testing.assert_allclose(grid.points(mask), expected[mask.ravel()], atol=1e-12)


@given(SHAPES, SEEDS)
def test_a_flow_is_the_midpoint_rule_on_scipys_lookups_inside_and_around_the_field(shape, seed):
    random = np.random.default_rng(seed)
    field, points = random.normal(size=(*shape, 3)), random.uniform(-3, np.add(shape, 2), (100, 3))

    def speed(at):
        return np.stack([ndimage.map_coordinates(field[..., n], at.T, order=1, mode="nearest") for n in range(3)], 1)

    expected = points + speed(points + speed(points) / 2)
    np.testing.assert_allclose(flow(Volume(field, np.eye(4)), points, 1.0, steps=1), expected, atol=1e-4)


@given(SEEDS, st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_spline_in_half_the_bits_gives_nearly_the_same_values_and_slopes(seed, size):
    random = np.random.default_rng(seed)
    spline, points = splines.coefficients(size * random.normal(size=(6, 7, 8))), random.uniform(-1, 8, (200, 3))
    whole, half = (splines.sample_with_slopes(one, np.eye(4), points) for one in (spline, upper_halves(spline)))
    np.testing.assert_allclose(half, whole, atol=2**-8 * np.abs(spline).max())


@pytest.mark.parametrize("threads", [1, 2])
def test_items_that_are_made_ahead_come_in_order_and_so_does_an_error(threads):
    def items():
        yield from range(50)
        raise EOFError

    taken = []
    with pytest.raises(EOFError):
        taken.extend(ahead(items(), threads))
    assert taken == list(range(50))


@given(SHAPES, SEEDS, st.sampled_from([0.0, 2.0, 4.5, 6.0, 50.0]))
def test_distances_within_reach_are_scipys(shape, seed, reach):
    random = np.random.default_rng(seed)
    mask, sizes = random.random(shape) < 0.02, random.choice([0.9, 2.0, 3.0], 3)
    mask.flat[seed % mask.size] = True
    ours, exact = distance_to(mask, sizes, reach), ndimage.distance_transform_edt(~mask, sizes)
    np.testing.assert_array_equal(ours <= reach, exact <= reach)
    np.testing.assert_allclose(ours[exact <= reach], exact[exact <= reach])


@given(SHAPES, SEEDS, st.integers(1, 3))
def test_a_closing_is_scipys(shape, seed, steps):
    mask = np.random.default_rng(seed).random(shape) < 0.05
    grown = ndimage.binary_dilation(mask, iterations=steps)
    np.testing.assert_array_equal(closed(mask, steps), ndimage.binary_erosion(grown, iterations=steps, border_value=1))


@given(SHAPES, SEEDS, st.sampled_from([0, 1]))
def test_lookups_are_scipys_inside_and_around_the_image(shape, seed, order):
    random = np.random.default_rng(seed)
    image, points = random.random(shape), random.uniform(-2, np.add(shape, 1), (300, 3))
    points[:100] = np.round(2 * points[:100]) / 2
    expected = ndimage.map_coordinates(image, points.T, order=order, mode="grid-constant")
    np.testing.assert_allclose(Volume(image, np.eye(4)).sample(points, order), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(3,), (0, 3), (640, 3), (1001, 3), (30, 41, 3)])
@pytest.mark.parametrize("order", "CF")
def test_any_array_of_points_is_transformed_and_left_as_it_was(shape, order):
    random = np.random.default_rng(0)
    points, affine = np.asarray(random.normal(size=shape), order=order), random.normal(size=(4, 4))
    np.testing.assert_allclose(transform(affine, points), points @ affine[:3, :3].T + affine[:3, 3], atol=1e-12)


@given(SHAPES, SEEDS, st.integers(1, 9))
def test_gathered_values_are_the_gaussian_mean_over_the_mask(shape, seed, channels):
    random = np.random.default_rng(seed)
    mask, grid = random.random(shape) < 0.8, Grid(shape, np.eye(4))
    mask[0, 0, 0] = True
    values, points = random.random((mask.sum(), channels)), grid.points(mask) + random.uniform(-0.4, 0.4, 3)
    weights = np.exp(-((points[:, None] - grid.points(mask)) ** 2).sum(-1) / (2 * 0.6**2))
    expected = weights @ values / weights.sum(1, keepdims=True)
    np.testing.assert_allclose(gathered(values, rows_of(mask), grid, points, 0.6), expected, atol=0.04)


@given(SHAPES, SEEDS, st.integers(0, 2))
def test_a_correlation_along_one_axis_is_that_line_of_the_whole_one(shape, seed, axis):
    random = np.random.default_rng(seed)
    margins = random.integers(1, 4, 3)
    image, shell = random.random(shape, np.float32), random.random(shape + 2 * margins, np.float32)
    padded = [size + 3 for size in shell.shape]
    line = tuple(slice(None) if other == axis else -margins[other] for other in range(3))
    (whole,), (along,) = _every_way([image], padded)(shell), _along_axes([image], padded, margins, [axis])(shell)
    np.testing.assert_allclose(along[line], whole[line], atol=1e-3)
