import numpy as np
import pytest
from scipy.spatial import cKDTree

from tractlapse.core.geometry import Grid
from tractlapse.models.tensor import TensorField, exponential, reoriented
from tractlapse.profiles.atlas import Brain, LogTensors, mean_shape, register_to_atlas
from tractlapse.registration.standard import MniMap
from tractlapse.registration.warp import Warp
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.neighbours import Neighbours, phantom_grid
from tractlapse.simulate.tubes import IDENTITY, brain_of

Y = np.linspace(-25, 25, 26)


def raised(height):
    return Neighbours(shifts_mm=(height, height), shift_degrees=(90, 90))


def lying(brain, turn):
    """The same head, lying otherwise in its own space."""
    field = brain.field
    turned = TensorField(
        Grid(field.grid.shape, turn @ field.grid.affine), field.mask, reoriented(field.components, turn[:3, :3])
    )
    return Brain(turned, brain.seen, MniMap(Warp.linear(turn), 1.0))


def test_the_atlas_is_sharp_lies_at_the_mean_and_maps_back_to_each_subject():
    heights, turn = (-2, -1, 6), pose((0, 0, 60), (4, 0, 0))
    brains = [brain_of(raised(height), seed=seed) for seed, height in enumerate(heights)]
    brains[1] = lying(brains[1], turn)
    field, seen = mean_shape([lambda brain=brain: brain for brain in brains], phantom_grid())
    axis = raised(np.mean(heights)).axis(Y)
    assert field.fa.sample(axis) == pytest.approx(0.6, abs=0.05)
    assert np.abs(field.v1.sample(axis[10:16], order=0)[:, 1]).min() > 0.98
    back = register_to_atlas(Brain(field, seen, MniMap(IDENTITY, 1.0)), brains[2]).apply(axis)
    assert cKDTree(raised(6).axis(np.linspace(-40, 40, 999))).query(back)[0].max() < 1


def test_interpolation_does_not_swell():
    crossing = np.array([[1.6, 0.1, 0.1, 0, 0, 0], [0.1, 1.6, 0.1, 0, 0, 0]], np.float32)
    logs, _ = LogTensors(TensorField(Grid((2, 1, 1), np.eye(4)), np.ones((2, 1, 1), bool), crossing)).at(
        np.array([[0.5, 0, 0]])
    )
    assert exponential(logs)[0] == pytest.approx([0.4, 0.4, 0.1, 0, 0, 0], abs=1e-5)
