"""Deterministic tracking along the principal direction of the interpolated tensor (Basser et al. 2000)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, FloatArray, IntArray
from tractlapse.core.compiled import bare_kernel, inline_kernel
from tractlapse.core.geometry import Grid, grid_around, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.core.vectors import trilinear_channels
from tractlapse.models.tensor import TensorField
from tractlapse.tracking.core import STOP, Direction, Frame, Walk, trace_seeds, track

# Six components and the mask at each voxel; the least FA², and the least cos² of a step's turn.
Table = tuple[FloatArray, float, float]

# cos(acos(r) / 3) as a polynomial in √((1 + r) / 2), in which it is smooth; good to 1e-6.
_CUBIC_ROOT = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.cos(np.arccos(2 * s * s - 1) / 3), 6, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)
# Plain numbers would turn single precision into double, whose roots and quotients take longer.
ZERO, HALF, ONE, TWO, THIRD, TINY = (np.float32(value) for value in (0, 1 / 2, 1, 2, 1 / 3, 1e-30))


@dataclass(frozen=True)
class Limits:
    """By default those of Aarnink et al. 2014."""

    least_fa: float = 0.2
    most_degrees: float = 30.0


def padded(grid: Grid) -> Grid:
    """One voxel wider all round, so that the outermost voxels can be tracked."""
    affine = grid.affine.copy()
    affine[:3, 3] = transform(affine, -np.ones(3))
    return Grid(tuple(size + 2 for size in grid.shape), affine, grid.scale)


def tensor_table(field: TensorField, limits: Limits) -> Table:
    """The table, on the padded grid."""
    table = np.zeros((*padded(field.grid).shape, 8), np.float32)
    table[1:-1, 1:-1, 1:-1][field.mask] = np.c_[field.components, np.ones((len(field.components), 2), np.float32)]
    return table, limits.least_fa**2, float(np.cos(np.radians(limits.most_degrees)) ** 2)


def lattice_seeds(field: TensorField, spacing_mm: float, limits: Limits) -> FloatArray:
    """A regular lattice in the anisotropic part of the brain. The spacing is that for an adult."""
    spacing_mm *= field.grid.scale
    points = (
        grid_around(field.grid.points(field.mask), spacing_mm, 0).points() if field.mask.any() else np.empty((0, 3))
    )
    return points[field.fa.sample(points, order=0) > limits.least_fa]


@inline_kernel
def principal_projector(xx: Any, yy: Any, zz: Any, xy: Any, xz: Any, yz: Any) -> Any:
    """A positive multiple of v₁v₁ᵀ, for a tensor without trace: the adjugate of λ₁ - D, with λ₁ by Cardano."""
    spread = THIRD * (HALF * (xx * xx + yy * yy + zz * zz) + (xy * xy + xz * xz + yz * yz))
    determinant = xx * (yy * zz - yz * yz) + xy * (TWO * xz * yz - zz * xy) - yy * xz * xz
    radius = np.sqrt(spread)
    s2 = max(HALF + radius * (determinant / (TWO * TWO * spread * spread + TINY)), ZERO)
    c, s = _CUBIC_ROOT, np.sqrt(s2)
    even, odd = c[0] + s2 * (c[2] + s2 * (c[4] + s2 * c[6])), c[1] + s2 * (c[3] + s2 * c[5])
    largest = TWO * radius * even + s * (TWO * radius * odd)
    xx, yy, zz = largest - xx, largest - yy, largest - zz
    return (
        yy * zz - yz * yz,
        xx * zz - xz * xz,
        xx * yy - xy * xy,
        xy * zz + xz * yz,
        xz * yy + xy * yz,
        yz * xx + xy * xz,
    )


@inline_kernel
def follow_tensor(
    field: Table, dice: Array, memory: FloatArray, i: float, j: float, k: float, x: float, y: float, z: float
) -> Direction:
    table, least_fa2, least_cos2 = field
    low_i, low_j, low_k = int(i), int(j), int(k)
    part_i, part_j, part_k = np.float32(i - low_i), np.float32(j - low_j), np.float32(k - low_k)
    start = ((low_i * table.shape[1] + low_j) * table.shape[2] + low_k) * table.shape[3]
    xx, yy, zz, xy, xz, yz, inside, _ = trilinear_channels(
        table, start, (ONE - part_i, part_i), (ONE - part_j, part_j), (ONE - part_k, part_k)
    )
    mean = THIRD * (xx + yy + zz)
    dx, dy, dz = xx - mean, yy - mean, zz - mean
    deviation = dx * dx + dy * dy + dz * dz + 2 * (xy * xy + xz * xz + yz * yz)
    if inside < 0.5 or not 1.5 * deviation > least_fa2 * (deviation + 3 * mean * mean):
        return STOP
    pxx, pyy, pzz, pxy, pxz, pyz = principal_projector(dx, dy, dz, xy, xz, yz)
    at_seed = x == 0 and y == 0 and z == 0
    if at_seed:
        x, y, z = (1.0, 0.0, 0.0) if pxx >= max(pyy, pzz) else (0.0, 1.0, 0.0) if pyy >= pzz else (0.0, 0.0, 1.0)
    # Projecting the heading gives the eigenvector the heading's sign.
    to_x, to_y, to_z = pxx * x + pxy * y + pxz * z, pxy * x + pyy * y + pyz * z, pxz * x + pyz * y + pzz * z
    length2, along = to_x * to_x + to_y * to_y + to_z * to_z, to_x * x + to_y * y + to_z * z
    if not along * along > (0.0 if at_seed else least_cos2 * length2):
        return STOP
    scale = np.sqrt(length2) * (1 / length2)
    return to_x * scale, to_y * scale, to_z * scale


@bare_kernel
def tensor_batch(
    field: Table, frame: Frame, scratch: Any, seeds: FloatArray, index: int, points: FloatArray, counts: IntArray
) -> int:
    return trace_seeds(follow_tensor, field, frame, scratch, seeds, index, points, counts)


def track_tensors(field: TensorField, seeds: FloatArray, limits: Limits, walk: Walk, threads: int = 1) -> Streamlines:
    return track(tensor_batch, tensor_table(field, limits), padded(field.grid), seeds, walk, threads)
