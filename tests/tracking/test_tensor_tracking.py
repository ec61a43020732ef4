import numpy as np
import pytest

from tractlapse.core.arrays import unit
from tractlapse.core.geometry import Grid
from tractlapse.models.tensor import COLUMNS, ROWS, TensorField
from tractlapse.tracking.core import Walk
from tractlapse.tracking.fact import track_fact
from tractlapse.tracking.tensor import Limits, lattice_seeds, track_tensors

# Stored back to front and with two axes swapped, so that voxel and world axes cannot be confused.
GRID = Grid((41, 41, 5), np.array([[0, -2.0, 0, 40], [2, 0, 0, -40], [0, 0, 2, -4], [0, 0, 0, 1]]))
X, Y, _ = GRID.points().T
TRACKERS = pytest.mark.parametrize("tracker", [track_tensors, track_fact])


def field_of(directions, excess=1.2):
    directions = unit(np.asarray(directions, float) + np.zeros((len(X), 3)))
    components = np.reshape(excess, (-1, 1)) * directions[:, ROWS] * directions[:, COLUMNS] + 0.4 * (ROWS == COLUMNS)
    return TensorField.rounded(GRID, np.ones(GRID.shape, bool), components)


def line(tracker, field, seed, limits=Limits(), walk=Walk()):  # noqa: B008
    return tracker(field, np.array([seed], float), limits, walk).points


@pytest.mark.slow
@TRACKERS
def test_a_straight_fibre_is_followed_to_both_edges(tracker):
    points = line(tracker, field_of([2, 1, 0]), [0, 0, 0])
    assert points[:, 0] == pytest.approx(2 * points[:, 1], abs=0.05)
    assert (points[:, 0].min(), points[:, 0].max()) == pytest.approx((-40.5, 40.5), abs=0.6)


@TRACKERS
def test_a_circle_is_followed(tracker):
    points = line(tracker, field_of(np.c_[-Y, X, 0 * X]), [25, 0, 0], walk=Walk(0.25, max_length_mm=75))
    assert len(points) == 600
    assert np.hypot(*points[:, :2].T) == pytest.approx(25, abs=0.6)


@TRACKERS
@pytest.mark.parametrize(("beyond", "passes"), [(0.12, False), (0.18, True)])  # FA 0.17 and 0.24
def test_low_anisotropy_stops_a_track(tracker, beyond, passes):
    assert (line(tracker, field_of([1, 0, 0], np.where(X > 11, beyond, 1.2)), [0, 0, 0])[:, 0].max() > 13) == passes


@TRACKERS
@pytest.mark.parametrize(("degrees", "passes"), [(15, False), (75, True)])
def test_a_sharp_turn_stops_a_track(tracker, degrees, passes):
    points = line(tracker, field_of(np.c_[1 + 0 * X, 1.7 * (X > 11), 0 * X]), [0.3, 0, 0], Limits(0.2, degrees))
    assert (points[:, 1].max() > 20) == passes


def test_seeds_do_not_depend_on_the_grid_and_results_not_on_threads():
    field = field_of(np.c_[-Y, X, 0 * X], np.where(X > 0, 1.2, 0))
    seeds = lattice_seeds(field, 1.0, Limits())
    assert seeds[:, 0].min() >= 1 and np.array_equal(seeds, np.round(seeds))
    assert np.array_equal(*(track_tensors(field, seeds, Limits(), Walk(), threads).points for threads in (1, 3)))
