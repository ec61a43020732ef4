"""Diffeomorphisms as the flow of a stationary velocity field, whose inverse is the same flow run backwards."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import bare_kernel, inline_kernel
from tractlapse.core.geometry import Grid, Volume, inverse, transform

FLOW_STEPS = 4


@dataclass(frozen=True)
class Warp:
    """From the fixed image's world to the moving image's: first the flow, then the affine."""

    velocity: Volume  # (x, y, z, 3) in mm, over the fixed image; beyond its edge the outermost values hold
    affine: FloatArray = field(default_factory=lambda: np.eye(4))

    @classmethod
    def linear(cls, affine: FloatArray) -> "Warp":
        return cls(Volume(np.zeros((2, 2, 2, 3), np.float32), np.eye(4)), affine)

    def apply(self, points: FloatArray) -> FloatArray:
        return transform(self.affine, flow(self.velocity, points, 1.0))

    def apply_inverse(self, points: FloatArray) -> FloatArray:
        return flow(self.velocity, transform(inverse(self.affine), points), -1.0)

    def forward(self, grid: Grid) -> Volume:
        """The displacement in mm at each voxel of a grid in the fixed world."""
        return Volume((self.apply(grid.points()) - grid.points()).reshape(*grid.shape, 3), grid.affine)

    def jacobians(self, points: FloatArray) -> FloatArray:
        """(n, 3, 3): a direction u at a fixed point is J u in the moving world."""
        grid = self.velocity.grid
        moved = grid.to_voxel(flow(self.velocity, grid.points(), 1.0)).reshape(*grid.shape, 3)
        in_voxels = np.stack([np.gradient(moved, axis=axis) for axis in range(3)], -1).reshape(*grid.shape, 9)
        local = interpolate(Volume(in_voxels, grid.affine), points).reshape(-1, 3, 3)
        return np.asarray((self.affine @ grid.affine)[:3, :3] @ local @ inverse(grid.affine)[:3, :3], np.float32)

    def scaled(self, share: float) -> "Warp":
        """With this share of the flow: a half reaches the halfway space."""
        return Warp(Volume(self.velocity.data * np.float32(share), self.velocity.affine), self.affine)

    def pull(self, moving: Volume, grid: Grid, order: int = 1) -> Volume:
        """The moving image on a grid in the fixed world."""
        values = moving.sample(self.apply(grid.points()), order)
        return Volume(values.reshape(grid.shape + moving.data.shape[3:]), grid.affine)


def flow(velocity: Volume, points: FloatArray, time: float, steps: int = FLOW_STEPS) -> FloatArray:
    """Where world points (n, 3) are after `time`, by the midpoint rule."""
    to_voxel = inverse(velocity.affine)
    voxels = np.ascontiguousarray(transform(to_voxel, points), np.float64)
    _flow(np.ascontiguousarray(velocity.data, np.float32), time / steps * to_voxel[:3, :3], steps, voxels)
    return transform(velocity.affine, voxels)


def interpolate(image: Volume, points: FloatArray) -> FloatArray:
    """Trilinear values (n, channels) of an image (x, y, z, channels), which holds its edge values beyond."""
    values = np.zeros((len(points), image.data.shape[3]), np.float32)
    voxels = np.ascontiguousarray(image.grid.to_voxel(points), np.float64)
    _interpolate(np.ascontiguousarray(image.data, np.float32), voxels, values)
    return values


@inline_kernel
def cell(position: float, size: int) -> tuple[Any, Any, Any]:
    """The two voxels around a position that is kept within the axis, and the share of the upper one."""
    position = min(max(position, 0.0), size - 1.0)
    low = int(position)
    return np.uint32(low), np.uint32(min(low + 1, size - 1)), np.float32(position - low)


@inline_kernel
def blend(data: FloatArray, x: Any, y: Any, z: Any, channel: int) -> Any:
    """One channel, interpolated within the cells along each axis."""
    (i, ii, a), (j, jj, b), (k, kk, c) = x, y, z
    v00 = data[i, j, k, channel] + c * (data[i, j, kk, channel] - data[i, j, k, channel])
    v01 = data[i, jj, k, channel] + c * (data[i, jj, kk, channel] - data[i, jj, k, channel])
    v10 = data[ii, j, k, channel] + c * (data[ii, j, kk, channel] - data[ii, j, k, channel])
    v11 = data[ii, jj, k, channel] + c * (data[ii, jj, kk, channel] - data[ii, jj, k, channel])
    v0, v1 = v00 + b * (v01 - v00), v10 + b * (v11 - v10)
    return v0 + a * (v1 - v0)


@bare_kernel
def _interpolate(data: FloatArray, voxels: FloatArray, values: FloatArray) -> None:
    for n in range(len(voxels)):
        x, y = cell(voxels[n, 0], data.shape[0]), cell(voxels[n, 1], data.shape[1])
        z = cell(voxels[n, 2], data.shape[2])
        for channel in range(data.shape[3]):
            values[n, channel] = blend(data, x, y, z, channel)


@bare_kernel
def _flow(velocity: FloatArray, step: FloatArray, steps: int, voxels: FloatArray) -> None:
    for _ in range(steps):
        for n in range(len(voxels)):
            i, j, k = voxels[n, 0], voxels[n, 1], voxels[n, 2]
            for share in (0.5, 1.0):
                x, y, z = cell(i, velocity.shape[0]), cell(j, velocity.shape[1]), cell(k, velocity.shape[2])
                u = v = w = 0.0
                for axis in range(3):
                    speed = share * blend(velocity, x, y, z, axis)
                    u, v, w = u + step[0, axis] * speed, v + step[1, axis] * speed, w + step[2, axis] * speed
                i, j, k = voxels[n, 0] + u, voxels[n, 1] + v, voxels[n, 2] + w
            voxels[n, 0], voxels[n, 1], voxels[n, 2] = i, j, k
