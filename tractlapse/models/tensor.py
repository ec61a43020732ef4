"""Diffusion tensors and their measures. Components are xx, yy, zz, xy, xz, yz in world axes, in µm²/ms."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, ratio, unit, unmask
from tractlapse.core.compiled import kernel
from tractlapse.core.geometry import Grid, Volume

SQUARE = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
ROWS, COLUMNS = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
QUANTUM = 2.0**-12  # µm²/ms, far below the noise: rounded values compress well, and their sums are exact
LOG_FLOOR = 0.05  # µm²/ms: smaller eigenvalues are noise, and their logarithms would dominate a mean
JACOBI_SWEEPS = 8
JACOBI_BLOCK = 64


@dataclass(frozen=True)
class TensorField:
    """Measures are maps over the whole grid, zero outside the mask."""

    grid: Grid
    mask: BoolArray
    components: FloatArray  # (voxels, 6) float32; rows follow the mask's voxels in C order
    bval: float = 0.0  # the highest b-value of the fit, on which all measures depend; 0 for a mean of fields

    @classmethod
    def rounded(cls, grid: Grid, mask: BoolArray, components: FloatArray, bval: float = 0.0) -> "TensorField":
        return cls(grid, mask, (np.rint(components / QUANTUM) * QUANTUM).astype(np.float32), bval)

    @cached_property
    def eigen(self) -> tuple[FloatArray, FloatArray]:
        return eigen(self.components)

    @property
    def volume(self) -> Volume:
        """The components as an image (x, y, z, 6)."""
        return self.image(self.components)

    @property
    def fa(self) -> Volume:
        return self.image(anisotropy(self.components))

    @property
    def md(self) -> Volume:
        return self.image(self.components[:, :3].mean(1))

    @property
    def ad(self) -> Volume:
        return self.image(self.eigen[0][:, 0])

    @property
    def rd(self) -> Volume:
        return self.image(self.eigen[0][:, 1:].mean(1))

    @property
    def mode(self) -> Volume:
        return self.image(mode(self.components))

    @property
    def norm(self) -> Volume:
        return self.image(norm(self.components))

    @property
    def v1(self) -> Volume:
        return self.image(self.eigen[1][:, :, 0])

    @property
    def colour_fa(self) -> Volume:
        """Red is left-right, green front-back and blue up-down."""
        return self.image(np.abs(self.eigen[1][:, :, 0]) * anisotropy(self.components)[:, None])

    def image(self, values: Array) -> Volume:
        return Volume(unmask(values, self.mask), self.grid.affine)

    def within(self, region: BoolArray) -> "TensorField":
        return TensorField(self.grid, self.mask & region, self.components[region[self.mask]], self.bval)


def norm(components: FloatArray) -> FloatArray:
    """The Frobenius norm."""
    return np.asarray(np.sqrt(components**2 @ np.array([1, 1, 1, 2, 2, 2], np.float32)))


def anisotropy(components: FloatArray) -> FloatArray:
    """FA = √(3/2) ‖Ã‖ / ‖D‖, with Ã the deviatoric part."""
    return np.minimum(ratio(1.5**0.5 * norm(_deviatoric(components)), norm(components)), 1)


def mode(components: FloatArray) -> FloatArray:
    """3√6 det(Ã/‖Ã‖), from -1 for a disc to 1 for a needle (Ennis and Kindlmann 2006)."""
    deviatoric = _deviatoric(components)
    xx, yy, zz, xy, xz, yz = ratio(deviatoric, norm(deviatoric)[:, None]).T
    determinant = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
    return np.asarray(np.clip(3 * 6**0.5 * determinant, -1, 1))


def eigen(components: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Eigenvalues (n, 3), the largest first, and eigenvectors (n, 3, 3) in columns."""
    values, vectors = np.empty((len(components), 3), np.float32), np.empty((len(components), 3, 3), np.float32)
    _jacobi(np.ascontiguousarray(components, np.float32), values, vectors)
    return values, vectors


def eigenvalues(components: FloatArray) -> FloatArray:
    """(3, n), the largest first. Cardano's formula (Smith 1961), which is quicker than `eigen`."""
    entry = dict(zip(zip(ROWS, COLUMNS, strict=True), np.ascontiguousarray(components.T, float), strict=True))
    mean = (entry[0, 0] + entry[1, 1] + entry[2, 2]) / 3
    xx, yy, zz = (entry[axis, axis] - mean for axis in range(3))
    xy, xz, yz = entry[0, 1], entry[0, 2], entry[1, 2]
    radius = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.clip(ratio(determinant, 2 * radius * radius * radius), -1, 1).astype(np.float32)) / 3
    turns = np.array([[0], [-2 * np.pi / 3], [2 * np.pi / 3]], np.float32)
    return np.asarray(mean + 2 * radius * np.cos(angle + turns), np.float32)


def composed(values: FloatArray, vectors: FloatArray) -> FloatArray:
    """The inverse of `eigen`."""
    axes = np.ascontiguousarray(np.moveaxis(vectors, 0, -1))  # numpy is slow on short last axes
    scaled = axes * values.T
    entries = [(scaled[row] * axes[column]).sum(0) for row, column in zip(ROWS, COLUMNS, strict=True)]
    return np.stack(entries, 1, dtype=np.float32)


def logarithm(components: FloatArray) -> FloatArray:
    """Matrix logarithms, whose means do not swell (Arsigny et al. 2006)."""
    values, vectors = eigen(components)
    return composed(np.log(np.maximum(values, LOG_FLOOR)), vectors)


def exponential(components: FloatArray) -> FloatArray:
    values, vectors = eigen(components)
    return composed(np.exp(values), vectors)


def reoriented(components: FloatArray, jacobians: FloatArray) -> FloatArray:
    """Tensors carried by linear maps, one or one each: the principal direction follows it (Alexander et al. 2001)."""
    values, vectors = eigen(components)
    carried = np.asarray(jacobians, np.float32) @ vectors
    first = unit(carried[..., 0])
    third = unit(np.cross(first, carried[..., 1]))
    return composed(values, np.stack([first, np.cross(third, first), third], -1))


def mean_field(fields: Iterable[TensorField]) -> TensorField:
    """The mean, at each voxel, of the fields that have it. They share one grid, and their order cannot matter."""
    remaining = iter(fields)
    first = next(remaining)
    # Rows are added for the voxels that a field is the first to have, so that only one field is held at a time.
    mask, total, count = first.mask, first.components.astype(np.float64), np.ones(len(first.components))
    for field in remaining:
        if (field.mask & ~mask).any():
            known, mask = mask, mask | field.mask
            total, count = unmask(total, known[mask]), unmask(count, known[mask])
        rows = np.flatnonzero(field.mask[mask])
        total[rows] += field.components
        count[rows] += 1
    return TensorField.rounded(first.grid, mask, total / count[:, None])


def _deviatoric(components: FloatArray) -> FloatArray:
    deviatoric = np.array(components)
    mean = (components[:, 0] + components[:, 1] + components[:, 2]) / 3
    for axis in range(3):
        deviatoric[:, axis] -= mean
    return deviatoric


@kernel
def _jacobi(components: FloatArray, values: FloatArray, vectors: FloatArray) -> None:
    """Cyclic Jacobi rotations, several times as fast as LAPACK at this size.

    Each rotation waits for the one before, so a block of tensors take their turns together.
    """
    diagonal, opposite, axes = np.empty((JACOBI_BLOCK, 3)), np.empty((JACOBI_BLOCK, 3)), np.empty((JACOBI_BLOCK, 3, 3))
    negligible = np.empty(JACOBI_BLOCK)
    for first in range(0, len(components), JACOBI_BLOCK):
        block = components[first : first + JACOBI_BLOCK]
        for n in range(len(block)):
            for axis in range(3):
                # `opposite[n, r]` joins the two axes other than r.
                diagonal[n, axis], opposite[n, axis] = block[n, axis], block[n, 5 - axis]
                for row in range(3):
                    axes[n, row, axis] = 1.0 if row == axis else 0.0
            negligible[n] = 1e-8 * (abs(diagonal[n, 0]) + abs(diagonal[n, 1]) + abs(diagonal[n, 2])) + 1e-30
        for turn in range(3 * JACOBI_SWEEPS):
            r, p, q = np.uint32(turn % 3), np.uint32((turn + 1) % 3), np.uint32((turn + 2) % 3)
            for n in range(len(block)):
                if abs(opposite[n, r]) <= negligible[n]:
                    continue
                gap = (diagonal[n, q] - diagonal[n, p]) / 2
                tangent = opposite[n, r] / (gap + np.copysign(np.sqrt(gap * gap + opposite[n, r] ** 2), gap))
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                sine = tangent * cosine
                diagonal[n, p] -= tangent * opposite[n, r]
                diagonal[n, q] += tangent * opposite[n, r]
                with_p, with_q, opposite[n, r] = opposite[n, q], opposite[n, p], 0.0
                opposite[n, q], opposite[n, p] = cosine * with_p - sine * with_q, sine * with_p + cosine * with_q
                for row in range(3):
                    with_p, with_q = axes[n, row, p], axes[n, row, q]
                    axes[n, row, p], axes[n, row, q] = cosine * with_p - sine * with_q, sine * with_p + cosine * with_q
        for n in range(len(block)):
            for one in range(3):
                rank = 0
                for other in range(3):
                    tied = (diagonal[n, other] == diagonal[n, one]) & (other < one)
                    rank += (diagonal[n, other] > diagonal[n, one]) | tied
                values[first + n, rank] = diagonal[n, one]
                for row in range(3):
                    vectors[first + n, row, rank] = axes[n, row, one]
