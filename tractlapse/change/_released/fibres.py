"""Fibres as the peaks of the visits' mean spin distribution."""

import numpy as np

from tractlapse.change._sites import LEAST_SIGNAL, RIM
from tractlapse.change.fibres import FibreSet as FibreSet
from tractlapse.change.fibres import TooLittleWhiteMatter as TooLittleWhiteMatter
from tractlapse.change.fibres import require_enough as require_enough
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import FloatArray, otsu
from tractlapse.core.compiled import chunks
from tractlapse.models.gqi import VOXELS_A_BLOCK, find_peaks
from tractlapse.models.sphere import even_harmonics, half_sphere

OTSU_SHARE = 0.6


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
