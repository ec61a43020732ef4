"""A diffusion scan in memory: as read, and as resampled into a shared space."""

from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.compiled import kernel
from tractlapse.core.geometry import Grid, Volume, zoom

SHELL_GAP = 80.0  # s/mm²: scanners jitter a shell's b-values by less than this from one value to the next
SHELL_GAP_SHARE = 0.03


@dataclass(frozen=True)
class Gradients:
    bvals: FloatArray  # s/mm², exactly 0 at b = 0 volumes
    directions: FloatArray  # (volumes, 3) unit vectors in world axes, zero at b = 0 volumes

    def __len__(self) -> int:
        return len(self.bvals)

    @property
    def weighted(self) -> BoolArray:
        return self.bvals > 0

    def select(self, volumes: BoolArray | IntArray) -> "Gradients":
        return Gradients(self.bvals[volumes], self.directions[volumes])

    def rotated(self, rotation: FloatArray) -> "Gradients":
        """Directions turned by one 3 × 3 rotation, or by one for each volume."""
        return Gradients(self.bvals, (rotation @ self.directions[..., None])[..., 0])

    def shells(self) -> list[IntArray]:
        """Indices of the weighted volumes, grouped by rising b-value."""
        order = np.argsort(self.bvals, kind="stable")
        order = order[self.bvals[order] > 0]
        rising = self.bvals[order]
        gaps = np.diff(rising) > np.maximum(SHELL_GAP, SHELL_GAP_SHARE * rising[1:])
        return [np.sort(shell) for shell in np.split(order, np.flatnonzero(gaps) + 1) if len(shell)]


@dataclass(frozen=True)
class Run:
    """Consecutive volumes that were acquired together."""

    volumes: int
    phase_axis: int | None = None  # voxel axis of the scan's grid
    phase_sign: int = 0  # +1 or -1 along that axis, 0 when unknown
    readout_time: float | None = None  # seconds
    echo_time: float | None = None


@dataclass(frozen=True)
class Scan:
    data: Array  # (volumes, x, y, z), C order; int16 when that loses nothing, else float32
    affine: FloatArray
    gradients: Gradients
    runs: tuple[Run, ...] = ()
    slice_axis: int = 2
    notes: tuple[str, ...] = ()  # whatever reading changed or assumed, for the report
    matched: tuple[str, ...] = ()  # those of the notes that say how it was cut down to match other visits
    copy_of: str = ""  # another visit, if this is the same scan again

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[1:], self.affine)

    def zoomed(self, factor: float) -> "Scan":
        """The same voxels in a world that is `factor` times as large."""
        return replace(self, affine=zoom(factor) @ self.affine)

    def mean(self, volumes: BoolArray) -> FloatArray:
        """The mean image of the chosen volumes, without copying the series."""
        total = np.zeros(self.data.shape[1:], np.float32)
        for index in np.flatnonzero(volumes):
            total += self.data[index]
        return total / np.float32(volumes.sum())


@dataclass(frozen=True)
class FieldMap:
    """A gradient-echo measurement of the static field."""

    values: Volume  # in Hz; or, with an `echo_gap`, the wrapped difference of phase in radians
    magnitude: Volume
    echo_gap: float = 0.0  # seconds


@dataclass(frozen=True)
class Head:
    """What a scan shows of the brain, on the scan's own grid."""

    affine: FloatArray
    mask: BoolArray
    b0: FloatArray
    dwi: FloatArray  # mean of the weighted volumes
    excluded: BoolArray | None = None  # a tumour or a cavity, which registration leaves out

    @property
    def grid(self) -> Grid:
        return Grid(self.mask.shape, self.affine)

    def zoomed(self, factor: float) -> "Head":
        return replace(self, affine=zoom(factor) @ self.affine)


@dataclass(frozen=True)
class AlignedScan:
    """A corrected scan after its one interpolation, at the voxels of `mask`."""

    grid: Grid
    mask: BoolArray
    packed: Array  # (voxels, volumes) uint16, which halves the work folder
    scale: float
    gradients: Gradients  # in the axes of `grid`'s world
    jacobians: FloatArray | None = None  # (voxels, 3, 3): direction u at a voxel is J u in the axes of `gradients`

    @classmethod
    def from_signal(cls, grid: Grid, mask: BoolArray, signal: FloatArray, gradients: Gradients) -> "AlignedScan":
        scale = max(float(signal.max(initial=0)), 1e-30) / np.iinfo(np.uint16).max
        return cls(grid, mask, np.rint(np.maximum(signal, 0) / scale).astype(np.uint16), scale, gradients)

    def signal(self, rows: slice | Array = slice(None)) -> FloatArray:
        """Float32 signal (voxels, volumes); rows follow the mask's voxels in C order."""
        return np.asarray(self.packed[rows] * np.float32(self.scale))

    def mean(self, volumes: BoolArray) -> Volume:
        total = _sums(np.ascontiguousarray(self.packed), volumes.astype(np.uint16))
        return Volume(unmask(total * np.float32(self.scale / volumes.sum()), self.mask), self.grid.affine)


@kernel
def _sums(packed: Array, chosen: Array) -> FloatArray:
    totals = np.empty(len(packed), np.float32)
    for row in range(len(packed)):
        total = 0
        for volume in range(len(chosen)):
            total += packed[row, volume] * chosen[volume]
        totals[row] = total
    return totals
