"""A set of fibres on the lattice, and how each is read from a voxel's harmonics."""

from dataclasses import dataclass

import numpy as np

from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.core.errors import QualityStop

FEWEST = 500


class TooLittleWhiteMatter(QualityStop):
    """There is not enough to take a null from."""


@dataclass(frozen=True)
class FibreSet:
    """Ordered by voxel, and within a voxel by strength."""

    lattice: Lattice
    homes: IntArray  # the lattice's row
    directions: FloatArray
    readers: FloatArray  # (fibres, harmonics): from a shape to its height along the fibre, ψ(u) − mean ψ
    first: BoolArray  # the strongest of its voxel
    white: BoolArray  # clearly white matter

    def __len__(self) -> int:
        return len(self.homes)

    def height(self, shape: FloatArray) -> FloatArray:
        """Along each fibre, of shapes (..., voxels, harmonics)."""
        return np.asarray(np.einsum("...fh,fh->...f", shape[..., self.homes, :], self.readers))

    def sums(self, values: Array) -> FloatArray:
        """Over each voxel's fibres."""
        return np.bincount(self.homes, values, len(self.lattice.voxels)).astype(np.float32)


def require_enough(count: int) -> None:
    if count < FEWEST:
        raise TooLittleWhiteMatter("The scans have too little white matter in common for a test of change.")
