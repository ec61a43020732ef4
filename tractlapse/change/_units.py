"""A change in the field's own units: FA and the mean, axial and radial diffusivities, at each visit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tractlapse.anatomy._standard import plain_tensors
from tractlapse.change._visits import Weights
from tractlapse.change.lattice import Lattice
from tractlapse.core._gathering import gathered, rows_of
from tractlapse.core.arrays import Array, BoolArray, FloatArray, ratio
from tractlapse.core.scan import AlignedScan
from tractlapse.models.tensor import anisotropy, eigenvalues

SCALARS = ("FA", "MD", "AD", "RD")
SIGMAS = (0.5, 1.0, 2.0, 4.0)  # voxels: the sizes of ball in which the noise is measured
WITHIN_95 = 1.96 / 1.2816  # times the 80th percentile of a normal error's size
SLACK = 0.01  # the least SD of a relative change, however large the region
LEAST_VOXELS = 200


@dataclass(frozen=True)
class Reading:
    """One scalar in one region. Diffusivities are in µm²/ms."""

    visits: tuple[float, ...]
    change: float  # from the first visit to the last, along a fitted line
    low: float  # the 95 % interval of `change`
    high: float


@dataclass(frozen=True)
class Scalars:
    """The tensor's scalars at each voxel of the lattice, each visit read where its tissue lies."""

    lattice: Lattice
    values: Array  # (visits, voxels, 4) float16
    weights: Weights
    healthy: BoolArray  # (voxels,): white matter that no finding touches

    def read(self, voxels: BoolArray, hazard: float = 0.0) -> dict[str, Reading]:
        """The means over some `voxels` (voxels,), and their change.

        The interval is the change that balls of the same volume show in this subject's healthy white matter. It is
        wider by the `hazard`, the SD of a relative change that the place itself adds.
        """
        visits = self.values[:, voxels].mean(1, dtype=float)
        sizes, errors = self._noise
        relative = [np.interp(np.log(voxels.sum()), np.log(sizes), one) for one in errors.T]
        # Where FA is low, its noise is not.
        levels = np.maximum(self.weights.middle @ visits, self.values[:, self._usable].mean((0, 1), dtype=float))
        changes, margins = self.weights.change @ visits, levels * np.hypot(relative, 1.96 * hazard)
        return {
            name: Reading(
                tuple(own.round(4).tolist()), *np.round([change, change - margin, change + margin], 4).tolist()
            )
            for name, own, change, margin in zip(SCALARS, visits.T, changes, margins, strict=True)
        }

    @property
    def _usable(self) -> BoolArray:
        return self.healthy if self.healthy.sum() >= LEAST_VOXELS else np.ones(len(self.healthy), bool)

    @cached_property
    def _noise(self) -> tuple[FloatArray, FloatArray]:
        """For each of `SIGMAS`, the voxels in a ball, and each scalar's 95 % margin there as a share of its level."""
        usable = self._usable
        lines = np.einsum("wv,vns->nws", np.stack([self.weights.change, self.weights.middle]), self.values)
        columns = np.c_[lines.reshape(len(usable), -1), np.ones(len(usable), np.float32)] * usable[:, None]
        sizes, errors = [], []
        for sigma in SIGMAS:
            sums = self.lattice.blurred(columns, sigma)[usable]
            sizes.append((4 * np.pi * sigma**2) ** 1.5 * np.median(sums[:, -1]))
            errors.append(WITHIN_95 * np.quantile(np.abs(ratio(sums[:, :4], sums[:, 4:8])), 0.8, axis=0))
        return np.array(sizes), np.hypot(errors, 1.96 * SLACK)


def scalars_at(scan: AlignedScan, points: FloatArray) -> Array:
    """(points, 4): FA, MD, AD and RD of least-squares tensors."""
    components = plain_tensors(scan).components
    largest, middle, least = eigenvalues(components)
    maps = np.stack([anisotropy(components), (largest + middle + least) / 3, largest, (middle + least) / 2], 1)
    return gathered(maps, rows_of(scan.mask), scan.grid, points, 0.0).astype(np.float16)


def scaled_fa(fa: FloatArray, factor: FloatArray) -> FloatArray:
    """FA after the tensor's anisotropic part is multiplied by `factor`, at the same MD."""
    squared = factor**2 * fa**2
    return np.asarray(np.sqrt(1.5 * squared / (1.5 - fa**2 + squared)))
