"""A small phantom of two cingulum-like tubes that arch over a callosum-like sheet, and that may be displaced."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tractlapse.core.arrays import FloatArray, unit
from tractlapse.core.geometry import Grid, grid_around
from tractlapse.core.scan import AlignedScan
from tractlapse.simulate.acquisition import WHITE_SIGNAL, with_noise
from tractlapse.simulate.schemes import single_shell

ARCH_MM, SIDE_MM, TUBE_MM = 60.0, 8.0, 3.5  # radius of the arch, distance from the midline, radius of a tube
SHEET_MM = (-11.5, -3.5)  # its faces, measured up from the tubes' axes
EDGE_MM = 0.32  # a logistic edge that blurs as much as a voxel of 2 mm
TUBE_MD, SHEET_MD, GREY_MD = 0.75, 0.8, 1.0
SHEET_FA = 0.8


@dataclass(frozen=True)
class Neighbours:
    left_fa: float = 0.6
    right_fa: float = 0.6
    patch: tuple[float, float, float] = (0.0, 0.0, 0.0)  # between two values of y, the left tube's FA changes by this
    shifts_mm: tuple[float, float] = (0.0, 0.0)  # across the tubes, at the back and at the front
    shift_degrees: tuple[float, float] = (0.0, 0.0)  # 0 is to the right, and 90 is up

    def axis(self, y: FloatArray, side: int = -1) -> FloatArray:
        """Points on a tube's axis, as displaced."""
        at_rest = np.column_stack([np.full(len(y), side * SIDE_MM), y, np.sqrt(ARCH_MM**2 - y**2) - ARCH_MM])
        return np.asarray(at_rest + self._shift(y))

    def scan(self, snr: float = 30.0, seed: int = 0) -> AlignedScan:
        grid, gradients = phantom_grid(), single_shell(30, b0s=3)
        points = grid.points()
        x, y, z = (points - self._shift(points[:, 1])).T
        height = np.hypot(y, z + ARCH_MM) - ARCH_MM
        tube = expit((TUBE_MM - np.hypot(np.abs(x) - SIDE_MM, height)) / EDGE_MM)
        sheet = (1 - tube) * expit((height - SHEET_MM[0]) / EDGE_MM) * expit((SHEET_MM[1] - height) / EDGE_MM)
        fa = np.where(x < 0, self.left_fa + self.patch[2] * ((y > self.patch[0]) & (y < self.patch[1])), self.right_fa)
        slope = self._shift(y + 0.5) - self._shift(y - 0.5)
        along = unit(np.c_[0 * y, np.ones(len(y)), -y / (z + ARCH_MM)] + slope) @ gradients.directions.T
        b = gradients.bvals / 1000
        signal = tube[:, None] * np.exp(-b * _diffusivity(fa[:, None], TUBE_MD, along))
        signal += sheet[:, None] * np.exp(-b * _diffusivity(SHEET_FA, SHEET_MD, gradients.directions[:, 0]))
        signal += (1 - tube - sheet)[:, None] * np.exp(-b * GREY_MD)
        noisy = with_noise(WHITE_SIGNAL * signal, snr, np.random.default_rng(seed))
        return AlignedScan.from_signal(grid, np.ones(grid.shape, bool), noisy, gradients)

    def _shift(self, y: FloatArray) -> FloatArray:
        share = (1 + np.sin(np.clip(y / 40, -1, 1) * np.pi / 2)) / 2
        size, angle = (np.interp(share, (0, 1), ends) for ends in (self.shifts_mm, np.radians(self.shift_degrees)))
        return np.column_stack([size * np.cos(angle), 0 * y, size * np.sin(angle)])


def phantom_grid() -> Grid:
    return grid_around(np.array([[-24.0, -42, -34], [24, 42, 16]]), 2.0, 0)


def misregistered(random: np.random.Generator, least_mm: float = 2.0, most_mm: float = 5.0) -> Neighbours:
    """A subject whose FA differs a little from others', and whose displacement changes along the tubes."""
    fa, angle = 0.6 + 0.01 * random.normal(), random.uniform(0, 360)
    back, front = random.uniform(least_mm, most_mm, 2).tolist()
    return Neighbours(fa, fa, shifts_mm=(back, front), shift_degrees=(angle, angle + random.uniform(-60, 60)))


def _diffusivity(fa: FloatArray | float, md: float, cosine: FloatArray) -> FloatArray:
    """Of a cylindrical tensor."""
    return np.asarray(md * (1 + fa / np.sqrt(3 - 2 * fa**2) * (3 * cosine**2 - 1)))
