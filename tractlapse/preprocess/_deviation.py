"""Gradient nonlinearity, as the Human Connectome Project's grad_dev image gives it."""

from dataclasses import replace

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import chunks
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Scan
from tractlapse.preprocess.correction import LEAST_KEPT

VOXELS_AT_ONCE = 20_000
GROWTH = (0.3, 1.0)  # limits of the power of b with which the attenuation grows
ROWS, COLUMNS = np.triu_indices(3)


def with_nominal_gradients(scan: Scan, deviation: Volume) -> Scan:
    """Each voxel's signal as the table's gradients would have given it.

    `deviation` is (x, y, z, 9): L in world axes, by rows. For the unit vector g a voxel truly met v = (I + L) g, so
    b |v|² along u = v / |v|. Its log attenuation a becomes a / |v|^(2γ) + b (gᵀDg − uᵀDu). D is the shell's tensor,
    and γ the power of b with which the voxel's mean attenuation grows from shell to shell; 1 for a single shell.
    """
    gradients, shells = scan.gradients, scan.gradients.shells()
    b0 = scan.mean(~gradients.weighted).ravel()
    data = scan.data.astype(np.float32).reshape(len(gradients), -1)
    voxels, points = np.flatnonzero(b0 > 0), scan.grid.points()
    # A small shell tells no tensor, so it borrows that of all volumes.
    groups = [shell if len(shell) >= 12 else np.flatnonzero(gradients.weighted) for shell in shells]
    for part in (voxels[block] for block in chunks(len(voxels), VOXELS_AT_ONCE)):
        true = (np.eye(3) + deviation.sample(points[part]).reshape(-1, 3, 3)) @ gradients.directions.T
        squared = np.where(gradients.weighted, (true**2).sum(1), 1)
        attenuation = -np.log(np.clip(data[:, part].T / b0[part, None], LEAST_KEPT, 1))
        means = np.stack([attenuation[:, shell].mean(1) for shell in shells])
        growth = np.ones(len(part))
        if len(shells) > 1:
            levels = np.log([gradients.bvals[shell].mean() for shell in shells])
            growth = np.clip(np.polyfit(levels, np.log(np.maximum(means, 1e-3)), 1)[0], *GROWTH)
        nominal = attenuation / squared ** growth[:, None]
        turned = nominal.copy()
        # The tensor is fitted along g, so the second round, whose signal lies nearer to g, finds it better.
        for shell, group in [*zip(shells, groups, strict=True)] * 2:
            to_tensor = np.linalg.pinv(_products(gradients.directions[group].T).T)
            tensors = (turned[:, group] / gradients.bvals[group]) @ to_tensor.T
            gap = _products(gradients.directions[shell].T) - _products(true[..., shell]) / squared[:, None, shell]
            turned[:, shell] = nominal[:, shell] + gradients.bvals[shell] * np.einsum("nc,ncv->nv", tensors, gap)
        data[:, part] *= np.exp(attenuation - turned).T
    note = "The weighting was corrected for gradient nonlinearity, with the scan's grad_dev image."
    return replace(scan, data=data.reshape(scan.data.shape), notes=(*scan.notes, note))


def _products(vectors: FloatArray) -> FloatArray:
    """(..., 3, n) to the six products (..., 6, n) that a tensor's components multiply."""
    return np.asarray(vectors[..., ROWS, :] * vectors[..., COLUMNS, :])
