"""The Bingham-NODDI signal (Tariq et al. 2016) and its derivatives.

    S / S0 = (1 − fwf) · [ndi · A_sticks + (1 − ndi) · exp(−b gᵀ D_en g)] + fwf · exp(−b d_iso)

Sticks have the density exp(−k₁n₁² − k₂n₂²) about the third axis of a frame, so k₁ = κ − β and k₂ = κ. With
T = ⟨nnᵀ⟩, D_en = d∥ [(1 − ndi) I + ndi T]. By symmetry A_sticks is a smooth function of u = g₁² and v = g₂², which
a short polynomial matches. Its coefficients and T are integrated once, over a grid of both dispersion indices.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from tractlapse.core.arrays import Array, FloatArray, IntArray
from tractlapse.core.compiled import bare_kernel, inline_kernel
from tractlapse.core.scan import Gradients

D_PARALLEL, D_ISO = 1.7e-3, 3.0e-3  # mm²/s
# An index above 1 is a negative concentration, which lets a fit pass from one ordering of the axes to another.
LEAST_INDEX, MOST_INDEX, NODES = 0.01, 1.3, 87
POLYNOMIAL_ERROR = 3e-4
MAX_DEGREE = 16
SAME_B = 0.01  # b-values within this share use one polynomial
RICE_STEP, RICE_END = 0.05, 16.0  # in units of the noise

S0, NDI, FWF, INDEX_1, INDEX_2, TURN = range(6)  # then three turns, about the frame's own axes
UNKNOWNS = 8

# b-values, directions, (first volume, last volume + 1, degree, first column) of each b, coefficients, Rice's mean.
Tables = tuple[FloatArray, FloatArray, IntArray, FloatArray, FloatArray]


def concentration(index: Array) -> FloatArray:
    """The inverse of `dispersion_index`."""
    return np.asarray(np.tan(np.pi / 2 * (1 - index)))


def dispersion_index(concentration: Array) -> FloatArray:
    """(2/π) atan(1/k)."""
    return np.asarray(2 / np.pi * np.arctan2(1, concentration))


@dataclass(frozen=True)
class Protocol:
    """A gradient table prepared for the kernels, which see its volumes by rising b-value."""

    order: IntArray
    tables: Tables

    @classmethod
    def of(cls, gradients: Gradients) -> "Protocol":
        order = np.argsort(gradients.bvals, kind="stable")
        bvals = np.ascontiguousarray(gradients.bvals[order], np.float64)
        sticks, weights = _octant(40, 24)
        columns, groups, first = [sticks[:, :2] ** 2], [], 0
        while first < len(bvals):
            last = int(np.searchsorted(bvals, bvals[first] * (1 + SAME_B), "right"))
            degree, coefficients = _stick_polynomials(float(bvals[first:last].mean()) * D_PARALLEL, sticks)
            groups.append((first, last, degree, sum(part.shape[1] for part in columns)))
            columns.append(coefficients)
            first = last
        falloff = np.exp(-concentration(np.linspace(LEAST_INDEX, MOST_INDEX, NODES))[:, None, None] * sticks**2)
        terms = np.hstack(columns)
        densities = (weights * row * falloff[..., 1] for row in falloff[..., 0])
        table = np.array([density @ terms / density.sum(1, keepdims=True) for density in densities])
        directions = np.ascontiguousarray(gradients.directions[order], np.float64)
        rice = rice_mean(np.arange(0, RICE_END + 2 * RICE_STEP, RICE_STEP))
        return cls(order, (bvals, directions, np.array(groups, np.int64), table, rice))

    def scratch(self) -> tuple[FloatArray, FloatArray]:
        """Room for `evaluate`: the local polynomials, and the derivatives with the signal in the last row."""
        return np.empty((3, self.tables[3].shape[2])), np.empty((UNKNOWNS + 1, len(self.order)))


def rice_mean(snr: FloatArray) -> FloatArray:
    """The mean magnitude of a signal in complex noise of unit deviation."""
    x = snr**2 / 4
    return np.asarray(np.sqrt(np.pi / 2) * ((1 + 2 * x) * scipy.special.i0e(x) + 2 * x * scipy.special.i1e(x)))


def _octant(rings: int, spokes: int) -> tuple[FloatArray, FloatArray]:
    """Quadrature points and weights over one octant of the sphere."""
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    polar, azimuth = np.meshgrid((nodes + 1) * np.pi / 4, (np.arange(spokes) + 0.5) * np.pi / 2 / spokes)
    points = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], -1)
    return points.reshape(-1, 3), (weights * np.sin(polar)).ravel()


def _stick_polynomials(decay: float, sticks: FloatArray) -> tuple[int, FloatArray]:
    """For each stick and its mirror images, the coefficients of uᵖvᵍ with p and then q falling."""
    # The first Chebyshev coefficient of exp(−decay·t) that is left out bounds the error.
    degree = next(
        (n for n in range(MAX_DEGREE) if 2 * scipy.special.ive(n + 1, decay / 2) < POLYNOMIAL_ERROR), MAX_DEGREE
    )
    probes, _ = _octant(degree + 4, degree + 2)
    u, v = probes[:, 0] ** 2, probes[:, 1] ** 2
    design = np.stack([u**p * v**q for p in range(degree, -1, -1) for q in range(degree - p, -1, -1)], 1)
    mirrors = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]])
    signal = np.mean([np.exp(-decay * (probes @ (sticks * mirror).T) ** 2) for mirror in mirrors], 0)
    return degree, np.linalg.lstsq(design, signal)[0].T


@bare_kernel
def _interpolate(table: FloatArray, index_1: float, index_2: float, local: FloatArray) -> None:
    """Each column of the table, and its slopes along both indices."""
    scale = (NODES - 1) / (MOST_INDEX - LEAST_INDEX)
    x, y = (index_1 - LEAST_INDEX) * scale, (index_2 - LEAST_INDEX) * scale
    i, j = min(int(x), NODES - 2), min(int(y), NODES - 2)
    x, y = x - i, y - j
    for column in range(table.shape[2]):
        base = table[i, j, column]
        along_1, along_2 = table[i + 1, j, column] - base, table[i, j + 1, column] - base
        twist = table[i + 1, j + 1, column] - base - along_1 - along_2
        local[0, column] = base + x * along_1 + y * along_2 + x * y * twist
        local[1, column] = (along_1 + y * twist) * scale
        local[2, column] = (along_2 + x * twist) * scale


@inline_kernel
def rician(signal: float, noise: float, rice: FloatArray) -> tuple[Any, Any]:
    """The mean magnitude of a signal, and its slope."""
    if signal < RICE_END * noise:
        place = signal / (noise * RICE_STEP)
        node = int(place)
        rise = rice[node + 1] - rice[node]
        return noise * (rice[node] + (place - node) * rise), rise / RICE_STEP
    return signal + (noise * noise / (2 * signal) if noise > 0 else 0.0), 1.0


@bare_kernel
def evaluate(tables: Tables, values: FloatArray, frame: FloatArray, noise: float, local: Any, out: Any) -> None:
    """The expected magnitude of each volume into `out[UNKNOWNS]`, and its derivatives into the rows above."""
    bvals, directions, groups, table, rice = tables
    s0, ndi, fwf = values[S0], values[NDI], values[FWF]
    _interpolate(table, values[INDEX_1], values[INDEX_2], local)
    for group in range(len(groups)):
        for volume in range(groups[group, 0], groups[group, 1]):
            x, y, z = directions[volume, 0], directions[volume, 1], directions[volume, 2]
            g1 = frame[0, 0] * x + frame[0, 1] * y + frame[0, 2] * z
            g2 = frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z
            g3 = frame[2, 0] * x + frame[2, 1] * y + frame[2, 2] * z
            u, v, w = g1 * g1, g2 * g2, g3 * g3

            # Horner's rule in both variables, for the sticks' signal and its four slopes.
            sticks, by_u, by_v, by_1, by_2 = 0.0, 0.0, 0.0, 0.0, 0.0
            column = np.uint64(groups[group, 3])
            for terms in range(1, groups[group, 2] + 2):
                row, row_v, row_1, row_2 = 0.0, 0.0, 0.0, 0.0
                for _ in range(terms):
                    row_v, row = row_v * v + row, row * v + local[0, column]
                    row_1, row_2 = row_1 * v + local[1, column], row_2 * v + local[2, column]
                    column += np.uint64(1)
                by_u, sticks = by_u * u + sticks, sticks * u + row
                by_v, by_1, by_2 = by_v * u + row_v, by_1 * u + row_1, by_2 * u + row_2

            decay = bvals[volume] * D_PARALLEL
            across = 1 - w - local[0, 0] * (u - w) - local[0, 1] * (v - w)  # 1 − gᵀTg
            hindered, free = np.exp(-decay * (1 - ndi * across)), np.exp(-bvals[volume] * D_ISO)
            tissue = ndi * sticks + (1 - ndi) * hindered
            shape = (1 - fwf) * tissue + fwf * free

            signal, slope = rician(s0 * max(shape, 0.0), noise, rice)  # the polynomial can dip just below zero

            gain, outer = slope * s0 * (1 - fwf), (1 - ndi) * hindered * decay
            by_u = gain * ndi * (by_u - outer * (2 * local[0, 0] + local[0, 1] - 1))
            by_v = gain * ndi * (by_v - outer * (local[0, 0] + 2 * local[0, 1] - 1))
            out[S0, volume] = slope * shape
            out[NDI, volume] = gain * (sticks - hindered + outer * across)
            out[FWF, volume] = slope * s0 * (free - tissue)
            out[INDEX_1, volume] = gain * ndi * (by_1 - outer * (local[1, 0] * (u - w) + local[1, 1] * (v - w)))
            out[INDEX_2, volume] = gain * ndi * (by_2 - outer * (local[2, 0] * (u - w) + local[2, 1] * (v - w)))
            out[TURN, volume] = 2 * g2 * g3 * by_v
            out[TURN + 1, volume] = -2 * g1 * g3 * by_u
            out[TURN + 2, volume] = 2 * g1 * g2 * (by_u - by_v)
            out[UNKNOWNS, volume] = signal


def predict(protocol: Protocol, values: FloatArray, frames: FloatArray, noise: float = 0.0) -> FloatArray:
    """Signals (n, volumes) for `values` (n, 5) and `frames` (n, 3, 3): rows are the fanning, minor and main axis."""
    local, out = protocol.scratch()
    signal = np.empty((len(values), len(protocol.order)))
    values, frames = np.array(values, np.float64, order="C"), np.array(frames, np.float64, order="C")
    for voxel in range(len(values)):
        evaluate(protocol.tables, values[voxel], frames[voxel], noise, local, out)
        signal[voxel, protocol.order] = out[UNKNOWNS]
    return signal
