"""Diffeomorphisms as the flow of a stationary velocity field, whose inverse is the same flow run backwards."""

from dataclasses import dataclass, field

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import bare_kernel
from tractlapse.core.filters import blend as blend
from tractlapse.core.filters import cell as cell
from tractlapse.core.geometry import Grid, Volume, inverse, transform
from tractlapse.core.vectors import four_channels, with_slack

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
    _flow(with_slack(velocity.data), time / steps * to_voxel[:3, :3], steps, voxels)
    return transform(velocity.affine, voxels)


def interpolate(image: Volume, points: FloatArray) -> FloatArray:
    """Trilinear values (n, channels) of an image (x, y, z, channels), which holds its edge values beyond."""
    values = np.zeros((len(points), image.data.shape[3]), np.float32)
    voxels = np.ascontiguousarray(image.grid.to_voxel(points), np.float64)
    _interpolate(np.ascontiguousarray(image.data, np.float32), voxels, values)
    return values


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
                u, v, w, _ = four_channels(velocity, i, j, k, 0)
                i = voxels[n, 0] + share * (step[0, 0] * u + step[0, 1] * v + step[0, 2] * w)
                j = voxels[n, 1] + share * (step[1, 0] * u + step[1, 1] * v + step[1, 2] * w)
                k = voxels[n, 2] + share * (step[2, 0] * u + step[2, 1] * v + step[2, 2] * w)
            voxels[n, 0], voxels[n, 1], voxels[n, 2] = i, j, k
