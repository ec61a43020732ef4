import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.sims.voxel import multi_tensor

from tractlapse.anatomy._peaks import find_fibre_peaks
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan
from tractlapse.simulate.schemes import multi_shell, single_shell

GRID = Grid((8, 8, 8), np.diag([3.0, 3, 3, 1]))
SCHEMES = [single_shell(20, 2000), single_shell(32, 1000), multi_shell({1000: 12, 2500: 18})]


def peaks_of(gradients, axes, diffusivities=(1.7e-3, 0.3e-3, 0.3e-3)):
    """Of dipy's signal for equal fibres along `axes`."""
    table = gradient_table(gradients.bvals, bvecs=gradients.directions)
    shares = [100 / len(axes)] * len(axes)
    signal = multi_tensor(table, np.array([diffusivities] * len(axes)), 1000, np.array(axes), shares, snr=None)[0]
    noisy = signal + np.random.default_rng(0).normal(0, 20, (512, len(signal)))
    scan = AlignedScan.from_signal(GRID, np.ones(GRID.shape, bool), np.abs(noisy).astype(np.float32), gradients)
    return find_fibre_peaks([scan])


@pytest.mark.parametrize("gradients", SCHEMES)
@pytest.mark.parametrize("axes", [[(0.6, 0, 0.8)], [(1, 0, 0), (0, 0.6, 0.8)], [(1, 0, 0), (0.34, 0.94, 0)]])
def test_one_fibre_and_two_that_cross_are_found_along_their_axes(gradients, axes):
    peaks = peaks_of(gradients, axes)
    assert np.median((peaks.amounts > 0).sum(1)) == len(axes)
    nearest = np.abs(peaks.directions @ np.array(axes).T).max(1).clip(max=1)
    assert np.degrees(np.arccos(np.median(nearest, 0))).max() < 10


def test_grey_matter_has_no_fibres():
    assert peaks_of(SCHEMES[1], [(1, 0, 0)], (0.8e-3,) * 3).amounts.any(1).mean() < 0.05
