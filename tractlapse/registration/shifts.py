"""A smooth field of shifts along one direction, which is how susceptibility distorts an echo-planar image."""

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid, Volume, grid_around
from tractlapse.registration.warp import interpolate

NODE_MM = 10.0
STIFFNESS = 0.5  # of the field's slope between nodes, against what the images tell of an average node
OUTLIER_SCALE = 3.5  # residuals of this many median residuals get half weight, so that a lesion does not pull
INVERSE_ROUNDS = 8


@dataclass(frozen=True)
class Shifts:
    """What the scan shows at p truly lies at p + field(p) · direction."""

    field: Volume  # (x, y, z, 1) in mm
    direction: FloatArray

    def at(self, points: FloatArray) -> FloatArray:
        return interpolate(self.field, points)[:, 0]

    def undistorted(self, points: FloatArray) -> FloatArray:
        return np.asarray(points + np.outer(self.at(points), self.direction))

    def distorted(self, points: FloatArray) -> FloatArray:
        found = points
        for _ in range(INVERSE_ROUNDS):
            found = points - np.outer(self.at(found), self.direction)
        return found


class ShiftSolver:
    """Gauss-Newton steps for the field's nodes, from residuals at fixed points."""

    def __init__(self, points: FloatArray) -> None:
        self.nodes = grid_around(points, NODE_MM, 1.0)
        self.basis, self.roughness = _trilinear(self.nodes, points), _roughness(self.nodes.shape)

    def still(self, direction: FloatArray) -> Shifts:
        return Shifts(Volume(np.zeros((*self.nodes.shape, 1), np.float32), self.nodes.affine), direction)

    def step(self, shifts: Shifts, residual: FloatArray, slope: FloatArray) -> Shifts:
        """`slope` is how fast each residual falls as its point shifts."""
        typical = np.median(np.abs(residual[residual != 0])) if residual.any() else 1.0
        weight = 1 / (1 + (residual / (OUTLIER_SCALE * typical)) ** 2)
        normal = self.basis.T @ scipy.sparse.diags(weight * slope**2) @ self.basis
        if not (told := normal.diagonal()).any():
            return shifts
        penalty, values = STIFFNESS * told[told > 0].mean() * self.roughness, shifts.field.data.ravel()
        system, pull = (normal + penalty).tocsr(), self.basis.T @ (weight * slope * residual) - penalty @ values
        change, _ = scipy.sparse.linalg.cg(
            system, pull, rtol=0.01, maxiter=100, M=scipy.sparse.diags(1 / system.diagonal())
        )
        field = (values + change).reshape(shifts.field.data.shape).astype(np.float32)
        return Shifts(Volume(field, self.nodes.affine), shifts.direction)


def _trilinear(nodes: Grid, points: FloatArray) -> Any:
    """The sparse matrix that interpolates the nodes at the points."""
    voxels = nodes.to_voxel(points)
    corners = np.floor(voxels).astype(np.intp)[:, None] + np.array(list(itertools.product((0, 1), repeat=3)))
    weights = np.prod(1 - np.abs(voxels[:, None] - corners), -1).ravel()
    columns = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), nodes.shape)
    return scipy.sparse.csr_matrix(
        (weights, columns, 8 * np.arange(len(points) + 1)), (len(points), np.prod(nodes.shape))
    )


def _roughness(shape: tuple[int, ...]) -> Any:
    """The quadratic form of the summed squared differences between neighbouring nodes."""
    lines = [scipy.sparse.csr_matrix((steps := np.diff(np.eye(size), axis=0)).T @ steps) for size in shape]
    return reduce(lambda inner, outer: scipy.sparse.kronsum(inner, outer, "csr"), lines[::-1])
