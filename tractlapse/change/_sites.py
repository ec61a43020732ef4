"""Where change is measured: at each fibre of the anatomy, and once in each voxel of tissue that has no fibre."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.anatomy._peaks import Peaks
from tractlapse.change.channels import Look
from tractlapse.change.fibres import FibreSet, require_enough
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask

RIM = 1.5  # voxels below the surface, where a little movement reads as change
LEAST_SIGNAL = 0.45  # of the median; a voxel that is darker at every visit is fluid
RIDGE = 0.1  # keeps three fibres at right angles apart, whose order-2 harmonics cancel
SAME_WAY = 0.9  # a cosine
WHITE_AMOUNT = 0.2


@dataclass(frozen=True)
class Sites(FibreSet):
    """A site without a fibre has a zero direction and zero readers. `height` gives each fibre's own amplitude."""

    sources: IntArray  # the fibre's index in the anatomy: 3 × the row of its voxel there, plus its rank
    amounts: FloatArray

    @property
    def fibrous(self) -> BoolArray:
        return self.amounts > 0

    def voxels_of(self, members: BoolArray) -> BoolArray:
        """The lattice's voxels that hold any of these sites."""
        return np.asarray(self.sums(members) > 0)

    def length_of(self, members: BoolArray) -> float:
        """The SD of their voxels along their longest axis, in voxels."""
        voxels = self.lattice.voxels[self.voxels_of(members)]
        return float(np.linalg.svd(voxels - voxels.mean(0), compute_uv=False)[0] / np.sqrt(len(voxels)))

    def around(self, members: BoolArray, margin: int) -> BoolArray:
        """All sites within `margin` voxels of these."""
        image = unmask(self.voxels_of(members), self.lattice.mask)
        return np.asarray(scipy.ndimage.maximum_filter(image, 2 * margin + 1)[self.lattice.mask][self.homes])

    def alongside(self, members: BoolArray, candidates: BoolArray, reach: int) -> BoolArray:
        """The `candidates` that lie within `reach` voxels of a member whose fibre runs their way."""
        own, others = np.flatnonzero(members), np.flatnonzero(candidates & self.around(members, reach))
        trees = [scipy.spatial.cKDTree(self.lattice.voxels[self.homes[rows]]) for rows in (own, others)]
        pairs = trees[0].sparse_distance_matrix(trees[1], reach + 0.5, output_type="ndarray")
        cosines = np.abs((self.directions[own[pairs["i"]]] * self.directions[others[pairs["j"]]]).sum(1))
        found = np.zeros(len(self), bool)
        found[others[pairs["j"][cosines > SAME_WAY]]] = True
        return found


def find_sites(peaks: Peaks, lattice: Lattice, looks: Sequence[Look]) -> Sites:
    """`lattice` lies on the grid of `peaks`. Tissue at any one visit counts, so what was removed is still tested."""
    brightest = np.max([look.signal for look in looks], axis=0)
    voxels = np.flatnonzero((lattice.depth > RIM) & (brightest > LEAST_SIGNAL))
    rows = np.flatnonzero(lattice.mask[peaks.mask])[voxels]
    directions, amounts = peaks.directions[rows], peaks.amounts[rows]
    require_enough(int((amounts > 0).sum()))
    voxel, rank = np.nonzero((amounts > 0) | (np.arange(3) == 0))
    own = amounts[voxel, rank]
    return Sites(
        lattice=lattice,
        homes=voxels[voxel],
        directions=directions[voxel, rank],
        readers=unmixing_readers(directions)[voxel, rank],
        first=rank == 0,
        white=(rank == 0) & (own > WHITE_AMOUNT),
        sources=3 * rows[voxel] + rank,
        amounts=own,
    )


def fibre_patterns(directions: FloatArray) -> FloatArray:
    """(..., 5): the order-2 harmonics of a fibre along each direction, of length 1, or 0 for a zero direction."""
    x, y, z = np.moveaxis(directions.astype(np.float32), -1, 0)
    root = np.float32(np.sqrt(3))  # in the order and with the signs of `even_harmonics`
    return np.stack(
        [root * x * y, -root * y * z, z * z - (x * x + y * y) / 2, -root * x * z, root / 2 * (x * x - y * y)], -1
    )


def unmixing_readers(directions: FloatArray) -> FloatArray:
    """(voxels, 3, 5): from a voxel's order-2 harmonics T to the amplitude of each of its fibres.

    With the fibres' patterns as the rows of Y, the amplitudes are a = (Y Yᵀ + εI)⁻¹ Y T, scaled so that a fibre reads
    itself as 1. The loss of one fibre then leaves the amplitude of another that crosses it as it was.
    """
    patterns = fibre_patterns(directions)
    readers = np.linalg.solve(patterns @ patterns.mT + RIDGE * np.eye(3, dtype=np.float32), patterns)
    return np.asarray(readers / np.maximum((readers * patterns).sum(-1, keepdims=True), 1e-6))
