"""Exact sampling of the Bingham distribution, with density ∝ exp(nᵀMn) on the sphere.

Rejection from an angular central Gaussian (Kent, Ganeiber and Mardia 2018). With A = λ_max I − M and z = nᵀAn,
the envelope has the density (1 + 2z)^(−3/2), and at least half of its draws are accepted whatever M is.
"""

from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.compiled import bare_kernel, inline_kernel
from tractlapse.core.random_numbers import reseed, uniform

BOUND_SQUARED = 27 * np.exp(-2.0)  # the maximum of (1 + 2z)³ exp(−2z), at z = 1
MAX_DRAWS = 200  # reached only if the matrix is not finite

Matrix = tuple[Any, Any, Any, Any, Any, Any]  # xx, yy, zz, xy, xz, yz


def bingham_matrices(kappa: FloatArray, beta: FloatArray, main: FloatArray, fanning: FloatArray) -> FloatArray:
    """κ main mainᵀ + β fanning fanningᵀ, as rows of (xx, yy, zz, xy, xz, yz)."""
    left, right = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
    along = kappa[:, None] * main[:, left] * main[:, right]
    return np.asarray(along + beta[:, None] * fanning[:, left] * fanning[:, right])


@inline_kernel
def _largest_eigenvalue(matrix: Matrix) -> Any:
    xx, yy, zz, xy, xz, yz = matrix
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    size = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-12
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    return mean + 2 * size * np.cos(np.arccos(min(max(determinant / (2 * size * size * size), -1.0), 1.0)) / 3)


@bare_kernel
def draw_bingham(matrix: Matrix, dice: Array) -> tuple[Any, Any, Any]:
    xx, yy, zz, xy, xz, yz = matrix
    # The Cholesky factor L of Ω = I + 2A; its diagonal is kept inverted.
    shift = 1 + 2 * _largest_eigenvalue(matrix)
    over_11 = 1 / np.sqrt(shift - 2 * xx)
    l21, l31 = -2 * xy * over_11, -2 * xz * over_11
    over_22 = 1 / np.sqrt(shift - 2 * yy - l21 * l21)
    l32 = (-2 * yz - l31 * l21) * over_22
    over_33 = 1 / np.sqrt(shift - 2 * zz - l31 * l31 - l32 * l32)
    for _ in range(MAX_DRAWS):
        a, b = 2 * uniform(dice) - 1, 2 * uniform(dice) - 1
        disc = a * a + b * b
        if disc >= 1:
            continue
        # A uniform direction (Marsaglia 1972), carried through L⁻ᵀ.
        stretch = 2 * np.sqrt(1 - disc)
        z = (1 - 2 * disc) * over_33
        y = (b * stretch - l32 * z) * over_22
        x = (a * stretch - l21 * y - l31 * z) * over_11
        form = 1 / (x * x + y * y + z * z)  # nᵀΩn = 1 + 2z
        chance = uniform(dice)
        if chance * chance * BOUND_SQUARED < form * form * form * np.exp(1 - form):
            scale = np.sqrt(form)
            return x * scale, y * scale, z * scale
    return 0.0, 0.0, 0.0


def sample_bingham(matrix: FloatArray, count: int, random_seed: int = 0) -> FloatArray:
    """`count` directions for one matrix (xx, yy, zz, xy, xz, yz)."""
    samples = np.empty((count, 3))
    _fill(tuple(map(float, matrix)), random_seed, np.zeros(1, np.uint64), samples)
    return samples


@bare_kernel
def _fill(matrix: Any, random_seed: int, dice: Array, samples: FloatArray) -> None:
    for index in range(len(samples)):
        reseed(dice, random_seed, index)
        samples[index, 0], samples[index, 1], samples[index, 2] = draw_bingham(matrix, dice)
