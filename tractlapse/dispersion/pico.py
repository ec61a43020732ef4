"""A PICo-style tracker, the reference that ND-Track is compared with.

It draws each step from the uncertainty that noise gives the tensor's main direction, and knows nothing of dispersion.
"""

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.scan import AlignedScan
from tractlapse.models.bingham import bingham_matrices
from tractlapse.tracking.ndtrack import BinghamField

REPEATS = 30


def pico_field(scan: AlignedScan, noise: float) -> BinghamField:
    """Bingham densities fitted to the main directions of tensors refitted under fresh noise."""
    x, y, z = scan.gradients.directions.T
    terms = np.stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], 1)
    design = np.c_[-scan.gradients.bvals[:, None] * terms, np.ones(len(x))]
    solver, random = np.linalg.pinv(design).T, np.random.default_rng(0)
    smooth = np.exp(np.log(np.maximum(scan.signal(), 1e-3 * noise)) @ solver @ design.T)

    def main_directions() -> FloatArray:
        real, imaginary = noise * random.standard_normal((2, *smooth.shape), np.float32)
        tensors = np.log(np.hypot(smooth + real, imaginary)) @ solver
        return np.asarray(np.linalg.eigh(tensors[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])[1][..., -1])

    directions = np.array([main_directions() for _ in range(REPEATS)])
    variances, axes = np.linalg.eigh(np.einsum("rvi,rvj->vij", directions, directions) / REPEATS)
    falloff = 1 / (2 * variances)  # a concentrated Bingham density is a Gaussian about its main axis
    kappa, beta = falloff[:, 0] - falloff[:, 2], falloff[:, 0] - falloff[:, 1]
    return BinghamField(scan.grid, scan.mask, bingham_matrices(kappa, beta, axes[..., 2], axes[..., 1]), prior=0.0)
