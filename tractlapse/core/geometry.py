"""Voxel grids and images. World coordinates are RAS millimetres."""

from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import Array, BoolArray, FloatArray, indices_of
from tractlapse.core.filters import blurred, looked_up

ROW = 64  # points that take their shift at once; numpy is slow to broadcast over rows of three


def transform(affine: FloatArray, points: Array) -> FloatArray:
    """Points (..., 3) carried through a 4 × 4 affine."""
    if np.size(points) < 30 * ROW:
        return np.asarray(points @ affine[:3, :3].T + affine[:3, 3])
    moved = np.ascontiguousarray(np.asarray(points, np.result_type(points, affine)) @ affine[:3, :3].T.copy())
    flat, whole = moved.reshape(-1), moved.size // (3 * ROW) * 3 * ROW
    flat[:whole].reshape(-1, 3 * ROW)[...] += np.tile(affine[:3, 3], ROW)
    flat[whole:].reshape(-1, 3)[...] += affine[:3, 3]
    return moved


def inverse(affine: FloatArray) -> FloatArray:
    return np.linalg.inv(affine)


def zoom(factor: float) -> FloatArray:
    """The affine that enlarges the world about its origin."""
    return np.diag([factor, factor, factor, 1.0])


def zoomed(move: FloatArray, factor: float) -> FloatArray:
    """A move within one world, or a stack of moves, as it reads once that world is enlarged."""
    return np.asarray(zoom(factor) @ move @ zoom(1 / factor))


def rotation_matrix(vectors: FloatArray) -> FloatArray:
    """Of one axis times its angle in radians, or of a stack."""
    return np.asarray(scipy.spatial.transform.Rotation.from_rotvec(vectors).as_matrix())


def rotation_vector(matrices: FloatArray) -> FloatArray:
    return np.asarray(scipy.spatial.transform.Rotation.from_matrix(matrices).as_rotvec())


def nearest_rotation(matrix: FloatArray) -> FloatArray:
    """The orthogonal factor of the polar decomposition, for one 3 × 3 matrix or a stack."""
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left @ right)


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    affine: FloatArray  # voxel index to world
    scale: float = 1.0  # on a subject space's grid, the brain's size over an adult's; lengths are multiplied by it

    @property
    def voxel_mm(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def voxel_volume(self) -> float:
        return abs(float(np.linalg.det(self.affine[:3, :3])))

    @property
    def adult(self) -> "Grid":
        """The same voxels, enlarged so that the brain has an adult's size."""
        return Grid(self.shape, zoom(1 / self.scale) @ self.affine)

    def to_voxel(self, points: Array) -> FloatArray:
        return transform(inverse(self.affine), points)

    def points(self, mask: BoolArray | None = None) -> FloatArray:
        """World positions (n, 3) of all voxels, or of those in `mask`, in C order."""
        if mask is not None:
            return transform(self.affine, indices_of(mask))
        # One matrix product takes each (i, j, 1) to its whole line of points along the last axis.
        plane = np.c_[np.indices(self.shape[:2]).reshape(2, -1).T, np.ones(self.shape[0] * self.shape[1])]
        line = self.affine[:3, 3] + np.outer(np.arange(self.shape[2]), self.affine[:3, 2])
        to_lines = np.vstack([np.tile(self.affine[:3, :2].T, self.shape[2]), line.ravel()])
        return np.asarray(plane @ to_lines).reshape(-1, 3)

    def contains(self, points: Array, margin: float = 0.5) -> BoolArray:
        """Whether each point is at most `margin` voxels beyond the outermost voxel centres."""
        axes = zip(np.moveaxis(self.to_voxel(points), -1, 0), self.shape, strict=True)
        return np.asarray(np.all([(along >= -margin) & (along <= size - 1 + margin) for along, size in axes], 0))


def grid_around(points: FloatArray, voxel_mm: float, margin_mm: float) -> Grid:
    """An RAS grid that holds `points`, with its voxel centres on multiples of `voxel_mm`."""
    low = np.floor((np.array([axis.min() for axis in points.T]) - margin_mm) / voxel_mm)
    high = np.ceil((np.array([axis.max() for axis in points.T]) + margin_mm) / voxel_mm)
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = low * voxel_mm
    return Grid(tuple(int(size) for size in high - low + 1), affine)


@dataclass(frozen=True)
class Volume:
    """An image (x, y, z), or (x, y, z, channels)."""

    data: Array
    affine: FloatArray

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine)

    def sample(self, points: Array, order: int = 1) -> FloatArray:
        """Values at world points (n, 3): nearest for order 0, trilinear for 1, and zero outside."""
        return self._at(self.grid.to_voxel(points), order)

    def _at(self, voxels: FloatArray, order: int) -> FloatArray:
        image = self.data.reshape(*self.data.shape[:3], -1)
        if order < 2:
            values = looked_up(image, voxels, nearest=not order)
        else:
            channels, options = np.moveaxis(image, -1, 0).astype(np.float32), {"order": order, "mode": "grid-constant"}
            values = np.stack([scipy.ndimage.map_coordinates(one, voxels.T, **options) for one in channels], -1)
        return values.reshape(len(voxels), *self.data.shape[3:])

    def resampled(self, grid: Grid, grid_to_volume: FloatArray | None = None, order: int = 1) -> "Volume":
        """This image on another grid; `grid_to_volume` maps that grid's world to this image's."""
        to_world = grid.affine if grid_to_volume is None else grid_to_volume @ grid.affine
        voxels = Grid(grid.shape, inverse(self.affine) @ to_world).points()
        return Volume(self._at(voxels, order).reshape(grid.shape + self.data.shape[3:]), grid.affine)

    def smoothed(self, sigma_mm: float) -> "Volume":
        return Volume(blurred(self.data, sigma_mm / self.grid.voxel_mm, "nearest"), self.affine)
