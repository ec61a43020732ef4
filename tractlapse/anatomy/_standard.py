"""The subject's one nonlinear map to MNI space."""

from collections.abc import Sequence

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.compiled import chunks
from tractlapse.core.scan import AlignedScan
from tractlapse.models.restore import design_matrix, tensor_volumes
from tractlapse.models.tensor import TensorField, mean_field
from tractlapse.registration.standard import MniMap, register_to_mni

VOXELS_A_BLOCK = 16384


def plain_tensors(scan: AlignedScan) -> TensorField:
    """Tensors by linear least squares, which is enough to tell white matter, grey matter and fluid apart."""
    volumes = tensor_volumes(scan.gradients)
    gradients = scan.gradients.select(volumes)
    fit = np.linalg.pinv(design_matrix(gradients))[:6].T.astype(np.float32)
    parts = []
    for part in chunks(len(scan.packed), VOXELS_A_BLOCK):
        signal = scan.packed[part][:, volumes].astype(np.float32)
        # The logarithm of a signal near zero is all noise.
        floor = 0.2 * signal[:, gradients.weighted].mean(1, keepdims=True) + np.float32(0.5)
        parts.append(np.log(np.maximum(signal, floor)) @ fit)
    return TensorField.rounded(scan.grid, scan.mask, np.concatenate(parts), float(gradients.bvals.max()))


def map_to_standard(
    scans: Sequence[AlignedScan], seen: BoolArray, space_to_mni: FloatArray, threads: int = 1
) -> MniMap:
    return register_to_mni(mean_field(map(plain_tensors, scans)), seen, space_to_mni, threads)
