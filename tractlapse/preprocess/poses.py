"""The nine numbers that place a volume, and the images and points on which they are measured.

Three shifts, three rotations, and three eddy-current terms: the displacement along the phase-encoding axis that grows
along each axis, which is a scale and two shears. The eddy currents' own shift looks like a shift of the head, and is
told from it later. Axes are the grid's, and all nine are in mm at `RADIUS_MM` from the brain's centre.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from tractlapse.core.arrays import Array, BoolArray, FloatArray, indices_of
from tractlapse.core.filters import blurred
from tractlapse.core.geometry import Grid, inverse, nearest_rotation, rotation_matrix, rotation_vector, transform
from tractlapse.preprocess import splines
from tractlapse.preprocess.correction import Motion

RADIUS_MM = 50.0
RIGID, EDDY = slice(0, 6), slice(6, 9)
PARAMETERS = 9
BLOCKS_A_SIDE = 4
BACKGROUND = 2.0  # times the smoothing
CROP_MARGIN_MM = 12.0
RIDGE = 1e-4


@dataclass(frozen=True)
class Frame:
    """Coordinates in mm along the grid's axes, from the brain's centre."""

    to_world: FloatArray
    phase_axis: int

    @classmethod
    def around(cls, grid: Grid, mask: BoolArray, phase_axis: int) -> "Frame":
        to_world = np.eye(4)
        to_world[:3, :3] = nearest_rotation(grid.affine[:3, :3] / grid.voxel_mm)
        to_world[:3, 3] = transform(grid.affine, np.array(scipy.ndimage.center_of_mass(mask)))
        return cls(to_world, phase_axis)

    def motion(self, poses: FloatArray, eddy_shifts: FloatArray | float = 0.0) -> Motion:
        """World transforms for poses (volumes, 9), of whose phase-encoding shift `eddy_shifts` is not the head's."""
        head, eddy = np.tile(np.eye(4), (2, len(poses), 1, 1))
        head[:, :3, :3], head[:, :3, 3] = (
            rotation_matrix(poses[:, 3:6] / RADIUS_MM),
            poses[:, :3],
        )
        head[:, self.phase_axis, 3] -= eddy_shifts
        eddy[:, self.phase_axis, :3] += poses[:, EDDY] / RADIUS_MM
        eddy[:, self.phase_axis, 3] = eddy_shifts * eddy[:, self.phase_axis, self.phase_axis]
        from_world = inverse(self.to_world)
        return Motion(self.to_world @ head @ from_world, self.to_world @ eddy @ from_world)

    def pose(self, move: FloatArray) -> FloatArray:
        """The nine numbers of a rigid world transform."""
        local = inverse(self.to_world) @ move @ self.to_world
        return np.asarray(
            np.r_[
                local[:3, 3],
                RADIUS_MM * rotation_vector(local[:3, :3]),
                0,
                0,
                0,
            ]
        )

    def generators(self) -> FloatArray:
        """(9, 3, 4): each parameter's displacement, as an affine function of the position."""
        basis = np.zeros((PARAMETERS, 3, 4))
        for axis, direction in enumerate(np.eye(3)):
            basis[axis, axis, 3] = 1
            basis[3 + axis, :, :3] = np.cross(direction, np.eye(3)).T / RADIUS_MM
            basis[6 + axis, self.phase_axis, axis] = 1 / RADIUS_MM
        return basis

    @cached_property
    def flat_generators(self) -> FloatArray:
        return self.generators().reshape(PARAMETERS, 12)


@dataclass(frozen=True)
class Scale:
    sigma_mm: float  # smoothing
    count: int  # of points or patches; a multiple of the number of blocks
    depth_mm: float  # how far inside the mask they lie; negative to take in the brain's outline
    patch_mm: float = 0.0  # spacing of the 3 × 3 × 3 points of a patch; zero makes all points one patch


class Level:
    """One scale of a registration: smoothed, cropped images, and scattered points in and around the brain."""

    def __init__(self, grid: Grid, depth: FloatArray, frame: Frame, scale: Scale) -> None:
        self.grid, self.frame, self.sigma_mm = grid, frame, scale.sigma_mm
        self.stride = np.maximum(np.floor(1.6 * scale.sigma_mm / grid.voxel_mm), 1).astype(int)
        voxels = indices_of(depth > min(scale.depth_mm, depth.max() / 2))
        margin = np.ceil(CROP_MARGIN_MM / grid.voxel_mm).astype(int)
        low = np.maximum(voxels.min(0) - margin, 0)
        self.crop = tuple(map(slice, low, voxels.max(0) + margin + 1))
        to_grid = np.diag([*self.stride, 1.0])
        to_grid[:3, 3] = low
        self.to_spline = inverse(grid.affine @ to_grid)
        # Points off the voxel centres keep interpolation from favouring whole or half voxels.
        chosen = voxels[np.linspace(0, len(voxels) - 1, scale.count).astype(int)]
        chosen = chosen + np.random.default_rng(0).uniform(-0.5, 0.5, chosen.shape)
        points = _in_blocks(transform(inverse(frame.to_world) @ grid.affine, chosen))
        offsets = scale.patch_mm * (np.array(list(np.ndindex(3, 3, 3))) - 1) if scale.patch_mm else np.zeros((1, 3))
        self.points = (points[:, None] + offsets).reshape(-1, 3).astype(np.float32)
        self.patch_points = len(offsets) if scale.patch_mm else len(self.points)
        self.homogeneous = np.c_[self.points, np.ones(len(self.points), np.float32)]
        self.columns = np.ascontiguousarray(self.homogeneous.T)

    def spline(self, volume: Array) -> FloatArray:
        return splines.coefficients(volume[self.crop], self.sigma_mm / self.grid.voxel_mm, self.stride)

    def edges(self, volume: Array) -> FloatArray:
        """The spline of a difference of Gaussians.

        Tissue that is brighter in one volume than in the next makes an edge look shifted. Without the background, such
        a change is odd about the edge while a shift is even, so the two are not mistaken for each other.
        """
        cropped, sigma = volume[self.crop].astype(np.float32), self.sigma_mm / self.grid.voxel_mm
        fine, broad = (blurred(cropped, width, "nearest", stride=self.stride) for width in (sigma, BACKGROUND * sigma))
        return splines.coefficients(np.subtract(fine, broad, out=fine))

    def placements(self, poses: FloatArray) -> FloatArray:
        """From the frame to the world of each volume as acquired."""
        return np.asarray(self.frame.motion(poses).corrected_to_acquired @ self.frame.to_world)

    def sample(self, spline: Array, placement: FloatArray) -> FloatArray:
        """Rows (4, points): values, and slopes per mm along the frame's axes."""
        return splines.sample_with_slopes(spline, self.to_spline @ placement, self.points)

    def values(self, spline: Array, placement: FloatArray) -> FloatArray:
        return splines.sample(spline, self.to_spline @ placement, self.points)

    def in_view(self, placements: FloatArray) -> BoolArray:
        """Points that stay clear of the faces of the field of view, where the image does not move with the head."""
        shape = np.array(self.grid.shape)
        allowed = (shape / 2 - np.minimum(0.5 + self.sigma_mm / self.grid.voxel_mm, shape / 4))[:, None]
        to_middle = (inverse(self.grid.affine) @ placements)[:, :3].astype(np.float32)
        to_middle[..., 3] -= (shape - 1) / 2
        outside = sum((np.abs(matrix @ self.columns) > allowed).any(0) for matrix in to_middle)
        return np.asarray(outside <= 0.1 * len(placements))

    def design(self, slopes: FloatArray) -> FloatArray:
        """(9, points): how an image with these slopes (3, points) changes with each parameter."""
        moments = (slopes[:, None] * self.columns).reshape(12, -1)
        return np.asarray(self.frame.flat_generators.astype(np.float32) @ moments)

    def block_scores(self, pulls: FloatArray) -> FloatArray:
        """(blocks, 9): `design(pulls)` summed within each block of points."""
        blocks = BLOCKS_A_SIDE**3
        moments = pulls.reshape(3, blocks, -1).swapaxes(0, 1) @ self.homogeneous.reshape(blocks, -1, 4)
        return np.asarray(moments.reshape(blocks, 12) @ self.frame.flat_generators.T)


@dataclass(frozen=True)
class Measured:
    """Poses as the images give them, with their errors.

    Each block of the brain pulls a pose its own way, and the scatter of those pulls is the error (a sandwich
    estimate). It takes in what differences of contrast do to a registration, as well as noise.
    """

    poses: FloatArray  # (volumes, 9)
    errors: FloatArray  # (9, volumes, volumes): covariance between volumes, for each parameter
    coupling: FloatArray  # (9, 9): the cost's curvature, which says how one parameter stands in for another


def regular(curvature: FloatArray) -> FloatArray:
    """With a small ridge, so that a movement which the images do not show is left alone."""
    ridge = RIDGE * np.trace(curvature) / len(curvature) + 1e-30
    return np.asarray(curvature + ridge * np.eye(len(curvature)), float)


def depth_in(mask: BoolArray, grid: Grid) -> FloatArray:
    """Each voxel's distance in mm from the mask's surface, negative outside."""
    if mask.all():
        return np.ones(mask.shape)
    inside, outside = (scipy.ndimage.distance_transform_edt(part, grid.voxel_mm) for part in (mask, ~mask))
    return np.asarray(inside - outside, np.float32)


def _in_blocks(points: FloatArray) -> FloatArray:
    """The points, ordered into blocks of equal count that are each compact in space."""
    order = np.arange(len(points))
    for axis in range(3):
        parts = np.split(order, BLOCKS_A_SIDE**axis)
        order = np.concatenate([part[np.argsort(points[part, axis], kind="stable")] for part in parts])
    return points[np.sort(order.reshape(BLOCKS_A_SIDE**3, -1)).ravel()]
