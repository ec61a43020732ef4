"""What a second visit does to a scan of unchanged tissue: other b-values, and another weighting of directions."""

import numpy as np

from tractlapse.change._sites import fibre_patterns
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import FloatArray, unit
from tractlapse.models.sphere import half_sphere
from tractlapse.models.tensor import COLUMNS, ROWS, eigen

LARGEST_GRADIENT_ERROR = 0.04  # of the b-value
FIELD_SIGMA = 3.5  # voxels


def gradient_error(relative: FloatArray, trust: FloatArray, lattice: Lattice) -> FloatArray:
    """(voxels,): the part of a relative change of diffusivity that another place in the scanner's bore explains.

    Gradients, and so b-values, vary by a few percent over the head, as a quadratic function of the position. The fit
    starts from zero and ignores what lies far from it, and it is capped, so that it cannot take up a large injury. Its
    median is left in the data, as the whole brain's change.
    """
    x, y, z = ((lattice.voxels - lattice.voxels.mean(0)) / lattice.voxels.std(0).max()).astype(np.float32).T
    terms = np.stack([np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, x * z, y * z], 1)
    field = np.full(len(relative), np.median(relative[trust >= np.median(trust)]), np.float32)
    for _ in range(4):
        weighted = terms.T * (trust / (1 + ((relative - field) / LARGEST_GRADIENT_ERROR) ** 2) ** 2)
        field = terms @ np.linalg.lstsq(weighted @ terms, weighted @ relative, rcond=1e-6)[0]
    return np.asarray(np.clip(field - np.median(field), -LARGEST_GRADIENT_ERROR, LARGEST_GRADIENT_ERROR), np.float32)


def spared_patterns(shape: FloatArray) -> FloatArray:
    """(voxels, 2, 5): two orthonormal patterns of order-2 harmonics that no loss of a voxel's fibres changes.

    With the voxel's tensor axes e₁, e₂ and e₃, one or two fibres lie in the plane of e₁ and e₂. Losing any share of
    either leaves the components e₁e₃ and e₂e₃ as they were, and so does a scaling of the whole voxel.
    """
    axes = half_sphere().axes[:21]
    products = axes[:, ROWS] * axes[:, COLUMNS] * np.where(ROWS == COLUMNS, 1, 2)
    to_tensor = (np.linalg.pinv(products) @ fibre_patterns(axes)).astype(np.float32)  # (6, 5)
    first, second, third = np.moveaxis(eigen(shape @ to_tensor.T)[1], -1, 0)
    crossed = [one[:, ROWS] * third[:, COLUMNS] + third[:, ROWS] * one[:, COLUMNS] for one in (first, second)]
    return unit(np.stack(crossed, 1) @ np.linalg.pinv(to_tensor).T).astype(np.float32)


def scanner_field(
    change: FloatArray, spared: FloatArray, isotropic: FloatArray, trust: FloatArray, lattice: Lattice
) -> FloatArray:
    """(voxels, 5): the smooth tensor that a scanner adds to all tissue, as when it weights its directions unevenly.

    It is fitted to the `spared` patterns, and to all five in `isotropic` tissue, so it cannot take up an injury.
    """
    upper = np.triu_indices(5)
    share = isotropic[:, None]
    seen = (1 - share) * np.einsum("vp,vph->vh", np.einsum("vph,vh->vp", spared, change), spared) + share * change
    projector = (1 - share) * (spared[:, :, upper[0]] * spared[:, :, upper[1]]).sum(1) + share * np.eye(5)[upper]
    energy = (seen**2).sum(1) / (2 + 3 * isotropic)
    weight = trust / (energy + 3 * np.median(energy) + 1e-12)
    sums = lattice.blurred(np.c_[projector, seen] * weight[:, None], FIELD_SIGMA)
    normal = np.empty((len(sums), 5, 5), np.float32)
    normal[:, upper[0], upper[1]] = normal[:, upper[1], upper[0]] = sums[:, :15]
    normal += 0.02 * np.median(sums[:, 0]) * np.eye(5, dtype=np.float32)
    return np.asarray(np.linalg.solve(normal, sums[:, 15:, None])[..., 0])
