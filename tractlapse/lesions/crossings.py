"""How much of each voxel's diffusion a crossing turns away from the main direction.

Two like bundles that cross, or one that fans, lie in a plane. Their tensor keeps the bundles' own RD as its least
eigenvalue λ₃, and their own AD is λ₁ + (λ₂ − λ₃). Damage that is even about the fibres leaves λ₂ − λ₃ alone.
"""

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray, ratio, unmask
from tractlapse.models.tensor import TensorField, composed, norm

NEIGHBOURHOOD_MM = 2.5
# The signals of two bundles add, and their diffusivities do not quite. To second order, with the model's normal
# fibres, AD then loses 19 % more than λ₂ − λ₃ at b = 1000 where they cross squarely, and less at a slant.
CURVATURE = 0.15e-3
COUNTS = np.array([1, 1, 1, 2, 2, 2], np.float32)  # of each component in the full matrix


def planarity(tensors: TensorField) -> FloatArray:
    """A map of λ₂ − λ₃, measured along the plane that the voxel's neighbours show.

    Noise alone parts the two eigenvalues, and more so in a lesion. It does not agree with the neighbours' noise.
    """
    values, vectors = tensors.eigen
    own = composed(np.outer(values[:, 1] - values[:, 2], (0, 1, -1)), vectors) / np.float32(np.sqrt(2))
    steps = (np.moveaxis(np.indices((3, 3, 3)), 0, -1) - 1) * tensors.grid.voxel_mm
    weights = np.exp(-0.5 * (steps**2).sum(-1) / NEIGHBOURHOOD_MM**2)
    weights[1, 1, 1] = 0
    around = scipy.ndimage.correlate(unmask(own, tensors.mask), weights[..., None], mode="constant")[tensors.mask]
    return unmask((1 + CURVATURE * tensors.bval) * ratio((own * around) @ COUNTS, norm(around)), tensors.mask)
