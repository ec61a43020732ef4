"""Blurs, distances, closings, lookups and transforms against scipy and numpy, on random shapes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tractlapse.core._gathering import gathered, rows_of
from tractlapse.core.filters import blurred, closed, distance_to
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.quality._overlays import _along_axes, _every_way

SHAPES, SEEDS = st.tuples(*[st.integers(1, 14)] * 3), st.integers(0, 999)


@given(SHAPES, SEEDS, st.sampled_from(["constant", "nearest", "reflect"]), st.sampled_from([(), (2,)]))
def test_a_blur_is_scipys(shape, seed, edge, channels):
    random = np.random.default_rng(seed)
    image, sigma = random.random(shape + channels), random.choice([0, 0.1, 0.8, 2.5, 9], 3)
    expected = ndimage.gaussian_filter(image, sigma, mode=edge, truncate=3, axes=(0, 1, 2))
    np.testing.assert_allclose(blurred(image, sigma, edge, 3), expected, atol=1e-5)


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
