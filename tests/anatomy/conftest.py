import pickle

import numpy as np
import pytest

from tractlapse.anatomy._locating import find_anatomy
from tractlapse.anatomy._peaks import Peaks
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.standard import MniMap
from tractlapse.registration.warp import Warp
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.samples import scan_of
from tractlapse.simulate.schemes import single_shell


@pytest.fixture(scope="session")
def in_space():
    """Scans a head, and gives it as if aligned, in a subject space that is the head's own world."""

    def make(head):
        scan = scan_of(head, single_shell(20, 1500), 3.5, snr=60)
        mask = head.depth(scan.grid.points()).reshape(scan.grid.shape) > 0
        aligned = AlignedScan.from_signal(scan.grid, mask, scan.data[:, mask].T.astype(np.float32), scan.gradients)
        return aligned, SubjectSpace(scan.grid, {}, mask, scan.data[1], scan.data[0], np.eye(4), 0.8)

    return make


@pytest.fixture(scope="session")
def shared(once):
    def value_of(name, make):
        folder = once(name, lambda folder: (folder / "value").write_bytes(pickle.dumps(make())))
        return pickle.loads((folder / "value").read_bytes())

    return value_of


@pytest.fixture(scope="session")
def head(in_space, shared):
    return shared("template-head", lambda: in_space(TemplateBrain()))


@pytest.fixture(scope="session")
def anatomy(head, shared):
    return shared("template-anatomy", lambda: find_anatomy([head[0]], head[1]))


@pytest.fixture(scope="session")
def unmoved():
    return MniMap(Warp.linear(np.eye(4)), 1.0)


@pytest.fixture(scope="session")
def cross():
    """Two bars, 12 mm thick and 60 mm long, along x and along y, that cross at (0, −18, 18)."""
    grid = Grid((27, 27, 11), np.array([[3.0, 0, 0, -39], [0, 3, 0, -57], [0, 0, 3, 3], [0, 0, 0, 1]]))
    mask = np.pad(np.ones((25, 25, 9), bool), 1)
    offsets = np.abs(grid.points(mask) - (0, -18, 18))
    bars = [(offsets <= reach).all(1) for reach in ((30, 6, 6), (6, 30, 6))]
    directions = np.zeros((mask.sum(), 3, 3), np.float32)
    directions[bars[0], 0, 0] = directions[bars[1] & ~bars[0], 0, 1] = directions[bars[1] & bars[0], 1, 1] = 1
    return Peaks(grid, mask, directions, np.linalg.norm(directions, axis=2))
