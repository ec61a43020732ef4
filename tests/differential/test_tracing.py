import numpy as np
import pytest
from scipy import ndimage

from tractlapse.core.arrays import unit
from tractlapse.core.compiled import bare_kernel
from tractlapse.core.geometry import Grid, Volume
from tractlapse.differential.tracing import DifferenceTracker
from tractlapse.tracking.core import Walk, random_seeds, trace_seeds, track
from tractlapse.tracking.fibres import Fibres, follow_fibres, track_fibres

GRID = Grid((24, 24, 24), np.diag([2.0, 2, 2, 1]))


def fibres_along(directions, mask):
    padded = np.zeros((mask.sum(), 3, 3), np.float32)
    padded[:, 0] = unit(directions[mask])
    return Fibres(GRID, mask, padded), np.tile([True, False, False], (mask.sum(), 1))


@pytest.mark.parametrize("seed", range(3))
def test_pruning_without_storing_equals_pruning_stored_streamlines(seed):
    random = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(random.normal(size=(24, 24, 24, 3)), (3, 3, 3, 0))
    fibres, usable = fibres_along(smooth, np.pad(random.random((22, 22, 22)) < 0.8, 1))
    tracker, lengths = DifferenceTracker(fibres, usable, 6000, seed), (5, 12, 20)
    every = tracker.streamlines(np.arange(6000))
    for length, outcome in zip(lengths, tracker.prune(lengths), strict=True):
        kept = every.keep(every.counts - 1 >= length)
        before = len(kept)
        for _ in range(2):
            lonely = kept.density(GRID).sample(kept.points, order=0) == 1
            kept = kept.keep(np.bincount(kept.owners, lonely, len(kept)) == 0)
        assert 0 < len(kept) < before
        assert outcome.count == len(kept)
        assert set(outcome.voxels) == set(np.flatnonzero(kept.density(GRID).data))
        np.testing.assert_array_equal(tracker.streamlines(tracker.findings(length)[1]).points, kept.points)


def test_a_track_ends_where_the_contributing_weights_fall_below_a_half():
    mask = np.zeros(GRID.shape, bool)
    mask[5:15, 5:15, 5:15] = True
    fibres, usable = fibres_along(np.broadcast_to([1.0, 0, 0], (*GRID.shape, 3)), mask)
    (line,) = track_fibres(fibres, usable, np.array([[20.3, 20, 20]]), Walk())
    np.testing.assert_allclose(np.sort(line[:, 0]), np.arange(9.3, 29, 1), atol=1e-4)


def test_tracks_follow_a_circle_and_do_not_depend_on_threads():
    offsets = GRID.points().reshape(*GRID.shape, 3) - 23
    radius = np.hypot(offsets[..., 0], offsets[..., 1])
    mask = (radius > 10) & (radius < 21) & (offsets[..., 1] > 0)
    fibres, usable = fibres_along(np.cross(offsets, [0, 0, 1]), mask)
    seeds = random_seeds(GRID, mask, 10_000)
    one, three = (track_fibres(fibres, usable, seeds, Walk(), threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.points, three.points)
    assert np.median([np.ptp(np.hypot(*(line[:, :2] - 23).T)) for line in one]) < 1.5
    assert np.median(one.counts) > 35


@pytest.mark.parametrize("seed", range(3))
def test_each_step_is_the_trilinear_mean_of_the_nearest_usable_fibres(seed):
    random = np.random.default_rng(seed)
    # Within 15° of x or far from it, so that every seed's angle limit takes the same fibres.
    directions = unit(np.eye(3) + random.uniform(-0.05, 0.05, (*GRID.shape, 3, 3))).astype(np.float32)
    directions *= random.choice([-1, 1], (*GRID.shape, 3, 1))
    order = random.permuted(np.broadcast_to(np.arange(3), (*GRID.shape, 3)), axis=-1)
    shuffled = np.take_along_axis(directions, order[..., None], 3).reshape(-1, 3, 3)
    usable = (order == 0) | (random.random(order.shape) < 0.5)
    fibres = Fibres(GRID, np.ones(GRID.shape, bool), shuffled)
    lines = track_fibres(fibres, usable.reshape(-1, 3), random.uniform(20, 26, (40, 3)), Walk())
    along_x = [line for line in lines if np.ptp(line[:, 0]) > 40 and np.ptp(line[:, 1:], axis=0).max() < 3]
    assert len(along_x) > 10
    field = Volume(directions[..., 0, :] * np.sign(directions[..., 0, :1]), GRID.affine)
    for line in along_x:
        expected = unit(field.sample(line[-10:-1])) * np.sign(line[-1, 0] - line[0, 0])
        np.testing.assert_allclose(np.diff(line[-10:], axis=0), expected, atol=1e-4)


@bare_kernel
def one_at_a_time(field, frame, scratch, seeds, index, points, counts):
    return trace_seeds(follow_fibres, field, frame, scratch, seeds, index, points, counts)


def test_a_wave_of_seeds_gives_the_streamlines_of_one_seed_at_a_time():
    random = np.random.default_rng(0)
    smooth = unit(ndimage.gaussian_filter(random.normal(size=(24, 24, 24, 3, 3)), (3, 3, 3, 0, 0)))
    fibres = Fibres(GRID, np.ones(GRID.shape, bool), smooth.reshape(-1, 3, 3).astype(np.float32))
    usable, seeds, walk = random.random((24**3, 3)) < 0.8, random.uniform(-3, 50, (1000, 3)), Walk(min_length_mm=1)
    many, one = track_fibres(fibres, usable, seeds, walk), track(one_at_a_time, fibres.table(usable), GRID, seeds, walk)
    assert len(many) == len(one) > 400 and np.median(one.counts) > 5
    assert np.mean([a.shape == b.shape and np.allclose(a, b, atol=1e-3) for a, b in zip(many, one, strict=True)]) > 0.99
