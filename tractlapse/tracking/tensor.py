"""Deterministic tracking along the principal direction of the interpolated tensor (Basser et al. 2000)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.arrays import Array, FloatArray, IntArray
from tractlapse.compiled import bare_kernel, inline_kernel
from tractlapse.geometry import Grid, grid_around, transform
from tractlapse.models.tensor import TensorField
from tractlapse.tracking.core import STOP, Direction, Frame, Walk, trace_seeds, track
from tractlapse.tracking.streamlines import Streamlines

# Six components and the mask at each voxel; the least FA², and the least cos² of a step's turn.
Table = tuple[FloatArray, float, float]

# cos(acos(r) / 3) as a polynomial in √((1 + r) / 2), in which it is smooth; good to 1e-6.
_CUBIC_ROOT = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: np.cos(np.arccos(2 * s * s - 1) / 3), 6, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@dataclass(frozen=True)
class Limits:
    """By default those of Aarnink et al. 2014."""

    least_fa: float = 0.2
    most_degrees: float = 30.0


def padded(grid: Grid) -> Grid:
    """One voxel wider all round, so that the outermost voxels can be tracked."""
    affine = grid.affine.copy()
    affine[:3, 3] = transform(affine, -np.ones(3))
    return Grid(tuple(size + 2 for size in grid.shape), affine)


def tensor_table(field: TensorField, limits: Limits) -> Table:
    """The table, on the padded grid."""
    table = np.zeros((*padded(field.grid).shape, 8), np.float32)
    table[1:-1, 1:-1, 1:-1][field.mask] = np.c_[field.components, np.ones((len(field.components), 2), np.float32)]
    return table, limits.least_fa**2, float(np.cos(np.radians(limits.most_degrees)) ** 2)


def lattice_seeds(field: TensorField, spacing_mm: float, limits: Limits) -> FloatArray:
    """A regular lattice in the anisotropic part of the brain."""
    points = (
        grid_around(field.grid.points(field.mask), spacing_mm, 0).points() if field.mask.any() else np.empty((0, 3))
    )
    return points[field.fa.sample(points, order=0) > limits.least_fa]


@inline_kernel
def principal_projector(xx: Any, yy: Any, zz: Any, xy: Any, xz: Any, yz: Any) -> Any:
    """A positive multiple of v₁v₁ᵀ, for a tensor without trace: the adjugate of λ₁ - D, with λ₁ by Cardano."""
    spread = (xx * xx + yy * yy + zz * zz) / 6 + (xy * xy + xz * xz + yz * yz) / 3
    determinant = xx * (yy * zz - yz * yz) + xy * (2 * xz * yz - zz * xy) - yy * xz * xz
    radius = np.sqrt(spread)
    s = np.sqrt(max(0.5 + determinant / (4 * spread * radius + 1e-30), 0.0))
    c, s2 = _CUBIC_ROOT, s * s
    largest = 2 * radius * (c[0] + c[1] * s + s2 * (c[2] + c[3] * s) + s2 * s2 * (c[4] + c[5] * s + c[6] * s2))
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
    low_i, low_j, low_k = np.uint32(i), np.uint32(j), np.uint32(k)
    part_i, part_j, part_k = np.float32(i - low_i), np.float32(j - low_j), np.float32(k - low_k)
    one = np.float32(1)
    xx = yy = zz = xy = xz = yz = inside = np.float32(0)
    for corner in range(8):
        up_i, up_j, up_k = np.uint32(corner >> 2), np.uint32((corner >> 1) & 1), np.uint32(corner & 1)
        weight = (part_i if up_i else one - part_i) * (part_j if up_j else one - part_j)
        weight *= part_k if up_k else one - part_k
        a, b, c = low_i + up_i, low_j + up_j, low_k + up_k
        xx += weight * table[a, b, c, 0]
        yy += weight * table[a, b, c, 1]
        zz += weight * table[a, b, c, 2]
        xy += weight * table[a, b, c, 3]
        xz += weight * table[a, b, c, 4]
        yz += weight * table[a, b, c, 5]
        inside += weight * table[a, b, c, 6]
    mean = (xx + yy + zz) / 3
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
    scale = 1 / np.sqrt(length2)
    return to_x * scale, to_y * scale, to_z * scale


@bare_kernel
def tensor_batch(
    field: Table, frame: Frame, scratch: Any, seeds: FloatArray, index: int, points: FloatArray, counts: IntArray
) -> int:
    return trace_seeds(follow_tensor, field, frame, scratch, seeds, index, points, counts)


def track_tensors(field: TensorField, seeds: FloatArray, limits: Limits, walk: Walk, threads: int = 1) -> Streamlines:
    return track(tensor_batch, tensor_table(field, limits), padded(field.grid), seeds, walk, threads)
