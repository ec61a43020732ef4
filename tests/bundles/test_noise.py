from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from tractlapse.bundles._course import _intervals, change_rows
from tractlapse.bundles._noise import ChangeNoise
from tractlapse.bundles.measures import TENSOR_MEASURES, Coverage, VisitBundles
from tractlapse.core.geometry import Grid
from tractlapse.models.tensor import TensorField

GRID = Grid((50, 50, 40), np.diag([2.0, 2, 2, 1]))
BRAIN, LEVEL = np.ones(GRID.shape, bool), np.full(GRID.shape, 0.5, np.float32)
# Long ones and short ones, in the quiet half and in the noisy one.
BUNDLES = [
    np.add(np.argwhere(np.ones((3, length, 3))), (x, 8, z))
    for x in (8, 16, 32, 40)
    for z, length in ((10, 34), (28, 8))
]


def noise(seed, smoothness):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=GRID.shape), smoothness, mode="wrap")
    return (0.01 * field / field.std() * np.where(np.arange(50) < 25, 1, 2)[:, None, None]).astype(np.float32)


def scores(change):
    found = ChangeNoise(change, LEVEL, BRAIN, BRAIN, GRID)
    relative = np.array([change[tuple(one.T)].mean() / 0.5 - found.whole for one in BUNDLES])
    return relative, np.array([found.deviation(one, np.ones(len(one))) for one in BUNDLES])


@pytest.mark.parametrize("smoothness", [0.7, 2.0])
def test_each_bundle_gets_the_sd_that_its_size_and_place_give_it_whatever_the_noises_correlation(smoothness):
    relative, claimed = np.array([scores(noise(seed, smoothness)) for seed in range(25)]).swapaxes(0, 1)
    assert 0.89 <= np.mean(np.abs(relative) < 1.96 * claimed) <= 0.99
    assert claimed.mean(0) == pytest.approx(relative.std(0), rel=0.5)


def test_an_injury_does_not_hide_itself_in_its_own_interval():
    change = noise(0, 1.0)
    change[4:15, :, 6:17] -= 0.05
    relative, claimed = scores(change)
    assert relative[0] < -5 * claimed[0]


def test_a_change_of_the_whole_brain_is_no_relative_change_and_may_be_the_scanners():
    row = _intervals(np.array([0.0, 1]), np.array([0.5, 0.45]), -0.1, 0.01)
    assert row["relative"] == pytest.approx(0) and row["low"] < row["change"] == pytest.approx(-10) and row["high"] > 0
    row = _intervals(np.array([0.0, 1]), np.array([0.5, 0.36]), -0.1, 0.01)
    assert row["relative"] == pytest.approx(-20) and row["relative_high"] < -17


def test_only_a_bundle_in_the_brainstem_is_allowed_its_pulse():
    names, tensors = ("stem", "deep"), {}
    for label, seed in (("a", 0), ("b", 1)):
        sizes = 1 + noise(seed, 1.0).reshape(-1, 1)
        tensors[label] = TensorField(GRID, BRAIN, sizes * np.float32([1.5, 0.4, 0.4, 0, 0, 0]), 1000)
    values = dict.fromkeys(TENSOR_MEASURES, 0.5)
    measured = [SimpleNamespace(bundle=name, method="template", values=values) for name in names]
    fixed = [
        SimpleNamespace(gating=SimpleNamespace(name=name), points=2.0 * voxels, weights=np.ones(len(voxels)))
        for name, voxels in zip(names, (BUNDLES[1], BUNDLES[7]), strict=True)
    ]
    to_mni = np.eye(4)
    to_mni[:3, 3] = (0, -22, -14) - fixed[0].points.mean(0)

    def variances(space_to_mni):
        visits = dict.fromkeys(tensors, VisitBundles(1000, measured))
        rows = change_rows(tensors, visits, fixed, Coverage(BRAIN, BRAIN), dict.fromkeys(tensors), space_to_mni)
        return np.array([(row["high"] / 1.96) ** 2 for row in rows if row["measure"] == "md"])

    assert variances(to_mni) - variances(None) == pytest.approx([4.0**2, 0], abs=0.5)
