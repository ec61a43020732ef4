"""NODDI signals summed stick by stick, with none of the fit's shortcuts, and scans made of them."""

import itertools
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, unit
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.models.noddi_signal import D_ISO, D_PARALLEL
from tractlapse.simulate.schemes import multi_shell

CONE_DEGREES = 20.0


def paper_protocol() -> Gradients:
    """ND-Track's: nine b = 0 volumes, 30 directions at b = 1000 and 60 at b = 2000."""
    return multi_shell({1000.0: 30, 2000.0: 60}, b0s=9)


def spiral(count: int) -> FloatArray:
    """Directions of equal area over half the sphere."""
    height = (np.arange(count) + 0.5) / count
    angle, radius = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    return np.asarray(np.c_[radius * np.cos(angle), radius * np.sin(angle), height])


def neurite_signal(gradients: Gradients, sticks: FloatArray, weights: Array, ndi: Array, fwf: Array) -> FloatArray:
    """S / S0 (voxels, volumes), for `weights` (voxels, sticks) on the directions `sticks`."""
    weights = weights / weights.sum(1, keepdims=True)
    ndi, fwf = np.reshape(ndi, (-1, 1)), np.reshape(fwf, (-1, 1))
    decay, along = gradients.bvals * D_PARALLEL, (sticks @ gradients.directions.T) ** 2
    inside = weights @ np.exp(-decay * along)
    outside = np.exp(-decay * (1 - ndi + ndi * (weights @ along)))
    return np.asarray((1 - fwf) * (ndi * inside + (1 - ndi) * outside) + fwf * np.exp(-gradients.bvals * D_ISO))


def bingham_weights(sticks: FloatArray, kappa: Array, beta: Array, main: FloatArray, fanning: FloatArray) -> FloatArray:
    return np.asarray(np.exp(kappa[:, None] * ((main @ sticks.T) ** 2 - 1) + beta[:, None] * (fanning @ sticks.T) ** 2))


def random_axes(count: int, random: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    main = unit(random.normal(size=(count, 3)))
    return main, unit(np.cross(main, random.normal(size=(count, 3))))


def noisy_scan(
    signal: FloatArray, gradients: Gradients, snr: float, grid: Grid | None = None, mask: BoolArray | None = None
) -> AlignedScan:
    """Rows of S / S0 with Rician noise, at the voxels of `mask`; by default in a line."""
    noise = np.random.default_rng(0).standard_normal((2, *signal.shape), np.float32) / snr
    grid = grid or Grid((len(signal), 1, 1), np.eye(4))
    mask = np.ones(grid.shape, bool) if mask is None else mask
    return AlignedScan.from_signal(grid, mask, 1000 * np.hypot(signal + noise[0], noise[1]), gradients)


@dataclass(frozen=True)
class Truths:
    ndi: FloatArray
    fwf: FloatArray
    kappa: FloatArray
    beta: FloatArray
    main: FloatArray
    fanning: FloatArray

    @classmethod
    def grid(cls, repeats: int) -> "Truths":
        """Every combination of density, free water, κ and β/κ, each in `repeats` random orientations."""
        choices = (0.3, 0.5, 0.7), (0.0, 0.1, 0.3), (2.0, 4.0, 8.0, 16.0, 32.0), (0.0, 0.4, 0.8)
        ndi, fwf, kappa, share = np.repeat(list(itertools.product(*choices)), repeats, 0).T
        return cls(ndi, fwf, kappa, share * kappa, *random_axes(len(ndi), np.random.default_rng(1)))

    @property
    def odi(self) -> FloatArray:
        return np.asarray(2 / np.pi * np.arctan(1 / np.sqrt(self.kappa * (self.kappa - self.beta))))

    def signal(self, gradients: Gradients, sticks: int = 4000) -> FloatArray:
        weights = bingham_weights(spiral(sticks), self.kappa, self.beta, self.main, self.fanning)
        return neurite_signal(gradients, spiral(sticks), weights, self.ndi, self.fwf)


def crossing_scan(degrees: float, share: float, snr: float = 20.0) -> tuple[AlignedScan, FloatArray]:
    """A cube of voxels with two bundles, and their axes (voxels, 2, 3). The second has the `share`.

    Each fills a cone evenly, and they differ in neurite density, neither of which the fit assumes.
    """
    grid, sticks = Grid((8, 8, 8), np.diag([2.0, 2, 2, 1])), spiral(2000)
    first, across = random_axes(512, np.random.default_rng(2))
    axes = np.stack([first, np.cos(np.radians(degrees)) * first + np.sin(np.radians(degrees)) * across], 1)
    cones = np.abs(axes @ sticks.T) > np.cos(np.radians(CONE_DEGREES))
    one, other = (
        neurite_signal(paper_protocol(), sticks, cones[:, side] * 1.0, np.array(ndi), np.array(0.05))
        for side, ndi in enumerate((0.65, 0.5))
    )
    return noisy_scan((1 - share) * one + share * other, paper_protocol(), snr, grid), axes


def degrees_between(one: FloatArray, other: FloatArray) -> FloatArray:
    """Of axes, which have no sign."""
    return np.asarray(np.degrees(np.arccos(np.minimum(np.abs((one * other).sum(-1)), 1))))
