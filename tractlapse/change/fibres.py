"""The fibres that are tested: the peaks of the visits' mean spin distribution."""

from dataclasses import dataclass

import numpy as np

from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, otsu
from tractlapse.core.compiled import chunks
from tractlapse.core.errors import QualityStop
from tractlapse.models.gqi import VOXELS_A_BLOCK, find_peaks
from tractlapse.models.sphere import even_harmonics, half_sphere

OTSU_SHARE = 0.6
RIM = 1.5  # voxels below the surface, where a little movement reads as anisotropy
LEAST_SIGNAL = 0.45  # of the median, below which a voxel is mostly fluid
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


def find_fibres(shape: FloatArray, signal: FloatArray, lattice: Lattice) -> FibreSet:
    sphere = half_sphere()
    basis = even_harmonics(sphere.axes, 2 if shape.shape[1] == 5 else 4)[0][:, 1:].astype(np.float32)
    usable = np.flatnonzero((lattice.depth > RIM) & (signal > LEAST_SIGNAL))
    require_enough(len(usable))
    found = [find_peaks(basis @ shape[usable[part]].T, sphere) for part in chunks(len(usable), VOXELS_A_BLOCK)]
    peaks, directions = (np.concatenate(parts) for parts in zip(*found, strict=True))
    heights = np.einsum("vfh,vh->vf", basis[peaks], shape[usable]) * (peaks >= 0)
    threshold = otsu(heights[:, 0])
    strong = (heights > OTSU_SHARE * threshold) & (heights > heights[:, :1] / 3)
    voxel, rank = np.nonzero(strong)
    require_enough(len(voxel))
    white = (heights[strong] > threshold) & (rank == 0)
    return FibreSet(lattice, usable[voxel], directions[strong], basis[peaks[strong]], rank == 0, white)


def require_enough(count: int) -> None:
    if count < FEWEST:
        raise TooLittleWhiteMatter("The scans have too little white matter in common for a test of change.")
