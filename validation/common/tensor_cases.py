"""Real scans as tensors, and dipy's answers, for tests and benchmarks."""

import dataclasses
import warnings

import numpy as np

from tractlapse.core.geometry import Volume
from tractlapse.core.masking import find_head
from tractlapse.core.scan import AlignedScan
from validation.common.simulated import real_scan


def on_own_grid(image, mask=None):
    scan = real_scan(image)
    mask = find_head(scan).mask if mask is None else mask
    return AlignedScan.from_signal(scan.grid, mask, scan.data[:, mask].T.astype(np.float32), scan.gradients)


def thinned(scan, stride):
    mask = np.zeros_like(scan.mask)
    mask.flat[np.flatnonzero(scan.mask)[::stride]] = True
    return dataclasses.replace(scan, mask=mask, packed=scan.packed[::stride])


def dipy_restore(scan, **options):
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    table = gradient_table(scan.gradients.bvals, bvecs=scan.gradients.directions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return TensorModel(table, fit_method="RESTORE", **options).fit(scan.signal().astype(float))


def dipy_syn(fixed, moving, points):
    """Where dipy's SyN takes points of the fixed image."""
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    syn = SymmetricDiffeomorphicRegistration(CCMetric(3, radius=2), level_iters=[25, 25, 10])
    syn.verbosity = 0
    mapping = syn.optimize(fixed.data, moving.data, static_grid2world=fixed.affine, moving_grid2world=moving.affine)
    coordinates = moving.grid.points().reshape(*moving.grid.shape, 3).astype(np.float32)
    pulled = np.stack([mapping.transform(np.ascontiguousarray(coordinates[..., axis])) for axis in range(3)], -1)
    return Volume(pulled, fixed.affine).sample(points)
