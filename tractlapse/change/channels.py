"""Each visit reduced to a few numbers a voxel that are linear in its signal, and read off at any point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core._gathering import gathered, rows_of
from tractlapse.core.arrays import Array, FloatArray, IntArray, even_choice, unit
from tractlapse.core.compiled import chunks
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.models.gqi import HARMONIC_PENALTY, SAMPLING_LENGTH, SIX_D, gqi_matrix, is_q_space_grid
from tractlapse.models.sphere import even_harmonics, half_sphere

FEWEST_FOR_CROSSINGS = 28  # directions in a shell; with fewer, the fourth order is mostly aliasing
HIGHEST_FOR_MEAN = 2100.0  # s/mm²; above, the mean signal is largely the noise floor, which no gain scales
KEPT_VARIANCE = 0.67  # of white noise, after a cubic spline at random offsets in three dimensions
BLUR = 0.45  # σ, in the lattice's voxels
B0, MEAN, MISFIT, SHAPE = 0, 1, 2, slice(3, None)
VOXELS_AT_ONCE = 8192


@dataclass(frozen=True)
class Look:
    """One visit at the lattice's voxels. No gain, however uneven, changes `shape` or `diffusivity`."""

    shape: FloatArray  # (voxels, 5 or 14): the spin distribution's harmonics above order 0, over the mean signal
    diffusivity: FloatArray  # µm²/ms
    signal: FloatArray  # the mean weighted signal, 1 at the brain's median
    misfit: FloatArray  # the variance that the harmonics leave, over the squared mean signal


@dataclass(frozen=True)
class Channels:
    grid: Grid
    rows: IntArray  # of each voxel of the grid; −1 outside the brain
    values: FloatArray  # (voxels, channels)
    low_bval: float  # ms/µm²
    noise: float  # SD of one measurement, over the brain's median weighted signal
    variance: float  # of the visit's harmonics, up to a factor that all visits share

    def look(self, points: FloatArray, voxel_mm: float) -> Look:
        found = gathered(self.values, self.rows, self.grid, points, BLUR * voxel_mm)
        b0, mean = np.maximum(found[:, :MISFIT], 0.05).T
        diffusivity = np.log(b0 / mean) / np.float32(self.low_bval)
        return Look(found[:, SHAPE] / mean[:, None], diffusivity, mean, found[:, MISFIT] / mean**2)


def reduce_scans(scans: Sequence[AlignedScan]) -> list[Channels]:
    """The visits at one angular order, with one weight for each shell, and on the noise floor of the noisiest."""
    shells = shared_shells([scan.gradients for scan in scans])
    sizes = np.array([[len(shell) for shell in own] for own in shells]).min(0)
    models = [_Model.of(scan.gradients, own, sizes) for scan, own in zip(scans, shells, strict=True)]
    levels = [model.level_and_noise(scan) for model, scan in zip(models, scans, strict=True)]
    highest = max(noise for _, noise in levels)
    return [
        model.channels(scan, level, noise, (highest**2 - noise**2) / KEPT_VARIANCE)
        for model, scan, (level, noise) in zip(models, scans, levels, strict=True)
    ]


def shared_shells(tables: Sequence[Gradients]) -> list[list[IntArray]]:
    """For each table, its volumes in each of the shells that all have."""
    own = [table.shells() for table in tables]
    bvals = [np.array([table.bvals[one].mean() for one in shells]) for table, shells in zip(tables, own, strict=True)]
    gaps = [np.abs(found[:, None] / bvals[0] - 1) for found in bvals]
    # Different b-values fail quality control; when the user goes on regardless, the nearest shells stand in.
    worst = np.max([gap.min(0) for gap in gaps], axis=0)
    kept = worst <= max(0.05, worst.min())
    return [[shells[index] for index in gap.argmin(0)[kept]] for shells, gap in zip(own, gaps, strict=True)]


@dataclass(frozen=True)
class _Model:
    matrix: FloatArray  # (volumes, channels)
    residual: FloatArray  # (volumes, k): orthonormal combinations of the volumes that smooth signals do not reach
    low_bval: float
    order: int

    @classmethod
    def of(cls, gradients: Gradients, shells: Sequence[IntArray], sizes: IntArray) -> "_Model":
        on_grid = is_q_space_grid(gradients)
        order = 4 if on_grid or sizes.max() >= FEWEST_FOR_CROSSINGS else 2
        axes = half_sphere().axes
        to_harmonics = np.linalg.pinv(even_harmonics(axes, order)[0])[1:]
        matrix, residuals = np.zeros((len(gradients), MISFIT + 1 + len(to_harmonics))), []
        matrix[~gradients.weighted, B0] = 1 / (~gradients.weighted).sum()
        bvals = np.array([gradients.bvals[shell].mean() for shell in shells])
        low = sizes * (bvals <= max(HIGHEST_FOR_MEAN, bvals.min()))
        for shell, size, bval, low_share in zip(shells, sizes, bvals, low / low.sum(), strict=True):
            basis, degrees = even_harmonics(gradients.directions[shell], 4 if size >= FEWEST_FOR_CROSSINGS else 2)
            if on_grid or size < 6:
                mean: Array = np.full(len(shell), 1 / len(shell))
                shape: Array = on_grid * to_harmonics @ gqi_matrix(gradients.select(shell), axes) / len(shell)
            else:
                # In proportion to the directions, so that a visit that lost some is smoothed no more than the others.
                penalty = HARMONIC_PENALTY * len(shell) / size * np.diag(np.where(degrees > 2, 400.0, 1e-4))
                fit = np.linalg.solve(basis.T @ basis + penalty, basis.T)
                mean, shape = fit[0] / np.sqrt(4 * np.pi), (_spin_gains(bval, degrees)[:, None] * fit)[1:]
            matrix[shell, MEAN] = mean * low_share
            matrix[shell, SHAPE.start : SHAPE.start + len(shape)] = shape.T * size / sizes.sum()
            left = np.linalg.svd(basis)[0][:, basis.shape[1] :][:, :24]
            residuals.append(np.zeros((len(gradients), left.shape[1])))
            residuals[-1][shell] = left
        # The lowest shells lie furthest above the noise floor, which would hide the noise.
        residual = np.concatenate(residuals, axis=1)[:, :24]
        return cls(matrix.astype(np.float32), residual.astype(np.float32), float(low @ bvals / low.sum()) / 1000, order)

    def level_and_noise(self, scan: AlignedScan) -> tuple[float, float]:
        """The median weighted signal, and the noise as a share of it, from the more isotropic half of the tissue."""
        signal = scan.signal(even_choice(np.arange(len(scan.packed)), 20_000))
        values = signal @ self.matrix
        level = float(np.median(values[:, MEAN]))
        tissue = values[:, MEAN] >= level
        anisotropy = np.linalg.norm(values[tissue, SHAPE], axis=1)
        misfit = self._misfit(signal[tissue][anisotropy <= np.median(anisotropy)])
        return level, float(np.sqrt(np.median(misfit))) / level

    def channels(self, scan: AlignedScan, level: float, noise: float, floor: float) -> Channels:
        values = np.empty((len(scan.packed), self.matrix.shape[1]), np.float32)
        for part in chunks(len(values), VOXELS_AT_ONCE):
            signal = scan.signal(part) / np.float32(level)
            # A magnitude image reads about √(S² + σ²), which lowers both anisotropy and diffusivity.
            values[part] = np.sqrt(signal**2 + np.float32(floor)) @ self.matrix
            values[part, MISFIT] = self._misfit(signal)
        if scan.jacobians is not None:
            values[:, SHAPE] = _turned(values[:, SHAPE], scan.jacobians, self.order)
        rows = rows_of(scan.mask)
        variance = max(noise, 1e-3) ** 2 * float((self.matrix[:, SHAPE][:, :5] ** 2).sum())
        return Channels(scan.grid, rows, values, self.low_bval, noise, variance)

    def _misfit(self, signal: FloatArray) -> FloatArray:
        return np.asarray(((signal @ self.residual) ** 2).sum(1) / max(self.residual.shape[1], 1))


def _spin_gains(bval: float, degrees: IntArray) -> FloatArray:
    """What GQI's sinc kernel makes of each harmonic of a shell's signal, by the Funk–Hecke theorem."""
    cosines, weights = np.polynomial.legendre.leggauss(40)
    sinc = np.sinc(SAMPLING_LENGTH * np.sqrt(SIX_D * bval) * cosines / np.pi)
    return np.asarray(scipy.special.eval_legendre(degrees[:, None], cosines) @ (weights * sinc) / 2)


def _turned(shape: FloatArray, jacobians: FloatArray, order: int) -> FloatArray:
    """QSDR, in which ψ(u) is the scan's own along J u. On the sphere, even harmonics are quartic polynomials."""
    axes = half_sphere().axes[:81]  # an icosahedron whose edges are halved twice
    basis = even_harmonics(axes, order)[0]
    to_polynomial, to_harmonics = np.linalg.pinv(_quartics(axes)) @ basis[:, 1:], np.linalg.pinv(basis)[1:]
    turned = np.empty_like(shape)
    for part in chunks(len(shape), VOXELS_AT_ONCE // 8):
        along = unit(np.swapaxes(jacobians[part] @ axes.T, 1, 2).astype(np.float32))
        polynomials = (shape[part] @ to_polynomial.T).astype(np.float32)
        turned[part] = (_quartics(along) @ polynomials[:, :, None])[..., 0] @ to_harmonics.T
    return turned


def _quartics(directions: Array) -> FloatArray:
    x, y, z = ([np.ones_like(one), one, one**2, one**2 * one, (one**2) ** 2] for one in np.moveaxis(directions, -1, 0))
    return np.stack([x[a] * y[b] * z[4 - a - b] for a in range(5) for b in range(5 - a)], -1)
