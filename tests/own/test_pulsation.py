"""A user's region in the brainstem, whose pulse changes diffusivity between healthy scans."""

import numpy as np

from tractlapse.core.scan import AlignedScan
from tractlapse.own._reading import Reader
from tractlapse.simulate.acquisition import Acquisition, head_grid, simulate
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import single_shell


def test_a_change_that_a_pulse_explains_in_the_brainstem_is_still_found_elsewhere():
    grid, table, head = head_grid(4.0, 4.0), single_shell(20, 1000), Phantom()
    brain = (head.depth(grid.points()) > 0).reshape(grid.shape)
    stem, deep = (np.linalg.norm(grid.points(brain) - at, axis=1) < 10 for at in ((0, -22, -16), (30, 15, 25)))
    signals = [simulate(head, Acquisition(table, grid, 60.0, seed=seed)).data[:, brain].T * 1.0 for seed in (0, 1)]
    signals[1][np.ix_(stem | deep, table.weighted)] *= 0.92
    scans = [AlignedScan.from_signal(grid, brain, one.astype(np.float32), table) for one in signals]

    def p_of_md(where, space_to_mni):
        rows = Reader(scans, space_to_mni=space_to_mni).read(np.argwhere(brain)[where], np.ones(where.sum()))
        return next(row["p"] for row in rows if row["measure"] == "md")

    assert max(p_of_md(stem, None), p_of_md(deep, np.eye(4))) < 0.01 < 0.1 < p_of_md(stem, np.eye(4))
