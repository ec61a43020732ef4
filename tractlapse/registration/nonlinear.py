"""Symmetric diffeomorphic registration by local correlation, in the log domain (after Lorenzi et al. 2013).

Both images flow half way, in opposite directions along one velocity field, so swapping them negates it. The field
has a node in each block of 2 × 2 × 2 image voxels; local statistics and forces are summed by block.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, ratio
from tractlapse.core.compiled import bare_kernel, map_threads
from tractlapse.core.filters import _gaussian, blurred, cell
from tractlapse.core.geometry import Grid, Volume, inverse
from tractlapse.core.vectors import trilinear_four, with_slack
from tractlapse.registration.warp import Warp, flow, interpolate

Levels = tuple[tuple[float, int], ...]  # voxel size in mm and iterations, coarse to fine

LEVELS = ((8.0, 20), (4.0, 20), (2.0, 10))
WINDOW_NODES = 1.2  # σ of the local statistics
FLAT_SHARE = 0.03  # local variance below this share of an image's is noise, and pulls little
DAMPING = 0.1  # of the mean curvature, so that featureless regions follow their neighbours
STEP, MOMENTUM = 1.5, 0.5
LONGEST_STEP = 0.5  # voxels
QUANTUM_MM = 2.0**-8
QUARTER = np.float32(0.25)  # of the nodes' spacing, from a node to its voxels


@dataclass(frozen=True)
class Smoothness:
    """Gaussian widths (σ) in mm."""

    update_mm: float = 6.0  # of each update: the size of the smallest detail that moves on its own
    total_mm: float = 2.0  # of the whole field after each update: how fast unsupported deformation fades


SUPPLE = Smoothness(6.0, 2.2)  # between different brains
STIFF = Smoothness(10.0, 2.5)  # between visits: follows shifts of tissue, and leaves a local change in place


def register(
    fixed: Volume,
    moving: Volume,
    smoothness: Smoothness = STIFF,
    *,
    start: Warp | None = None,
    fixed_seen: BoolArray | None = None,
    moving_seen: BoolArray | None = None,
    levels: Levels = LEVELS,
    threads: int = 1,
) -> Warp:
    """The warp from `fixed` to `moving`, which have the same number of channels and positively related contrast.

    `start` gives the affine, which is kept, and a first velocity. Voxels outside the `seen` masks, such as those
    beyond a field of view, do not count.
    """
    warp = start or Warp.linear(np.eye(4))
    images = [_with_weight(fixed, fixed_seen), _with_weight(moving, moving_seen)]
    images[1] = Volume(images[1].data, inverse(warp.affine) @ images[1].affine)
    velocity = warp.velocity
    for voxel_mm, iterations in levels:
        level = _Level(fixed.grid, voxel_mm, images, threads)
        velocity = level.descend(velocity, smoothness, iterations)
    return Warp(Volume(np.rint(velocity.data / QUANTUM_MM) * np.float32(QUANTUM_MM), velocity.affine), warp.affine)


def _with_weight(image: Volume, seen: BoolArray | None) -> Volume:
    """Channels of unit variance and then a weight, which falls to zero at the image's edge."""
    seen = np.ones(image.grid.shape, bool) if seen is None else seen
    data = image.data.reshape(*image.grid.shape, -1)
    weighted = np.zeros((*np.add(seen.shape, 2), data.shape[3] + 1), np.float32)
    inner = weighted[1:-1, 1:-1, 1:-1]
    inner[..., -1] = seen
    for channel in range(data.shape[3] if seen.any() else 0):
        own = data[..., channel].astype(np.float32)
        values = own[seen]
        inner[..., channel] = ratio(own - values.mean(), np.asarray(values.std())) * seen
    affine = image.affine.copy()
    affine[:3, 3] -= affine[:3, :3].sum(1)
    return Volume(weighted, affine)


def _blurred(image: Volume, voxel_mm: float) -> Volume:
    """The image at this resolution. Unseen voxels take their neighbours' values, so that their border is no edge."""
    sigma = np.sqrt(np.maximum((0.5 * voxel_mm / image.grid.voxel_mm) ** 2 - 0.1, 0.16))
    smooth = blurred(image.data, sigma, "constant", truncate=3)
    weight = smooth[..., -1].copy()
    for channel in range(smooth.shape[3] - 1):
        smooth[..., channel] = ratio(smooth[..., channel], weight)
    smooth[..., -1] = np.clip(4 * weight - 3, 0, 1)
    return Volume(with_slack(smooth), image.affine)


class _Level:
    def __init__(self, domain: Grid, voxel_mm: float, images: list[Volume], threads: int) -> None:
        self.voxel_mm, self.threads = voxel_mm, threads
        shape = np.maximum(np.ceil(np.array(domain.shape) * domain.voxel_mm / (2 * voxel_mm) - 1e-6).astype(int), 2)
        affine = domain.affine @ np.diag([*(2 * voxel_mm / domain.voxel_mm), 1])
        affine[:3, 3] += domain.affine[:3, :3] @ (np.array(domain.shape) - 1) / 2 - affine[:3, :3] @ (shape - 1) / 2
        self.nodes = Grid(tuple(shape.tolist()), affine)
        self.points = self.nodes.points()
        self.images = [_blurred(image, voxel_mm) for image in images]
        self.halfway = np.zeros((2, *(2 * shape), images[0].data.shape[3]), np.float32)

    def descend(self, start: Volume, smoothness: Smoothness, iterations: int) -> Volume:
        velocity = interpolate(start, self.points).reshape(*self.nodes.shape, 3)
        update = np.zeros_like(velocity)
        # A coarse level sees less detail, so it is smoothed over as many nodes as the finest is, or a little fewer.
        node_mm = 2 * np.sqrt(self.voxel_mm * LEVELS[-1][0])
        for _ in range(iterations):
            self._meet(Volume(velocity, self.nodes.affine))
            update = MOMENTUM * update + self._step(smoothness.update_mm / node_mm)
            velocity = _smooth(velocity + update, smoothness.total_mm / node_mm)
        return Volume(velocity, self.nodes.affine)

    def _meet(self, velocity: Volume) -> None:
        def carry(side: int) -> None:
            image = self.images[side]
            voxels = image.grid.to_voxel(flow(velocity, self.points, side - 0.5, steps=2))
            places, length = np.ascontiguousarray(voxels.T, np.float32), self.halfway.shape[3]
            scratch = np.empty(length + 2, np.float32), np.empty((3, length), np.float32), np.empty(length, np.int32)
            _pull(image.data, places.reshape(3, *self.nodes.shape), scratch, self.halfway[side])

        map_threads(carry, range(2), self.threads)

    def _step(self, sigma_nodes: float) -> FloatArray:
        """A Gauss-Newton step in mm, with forces and curvature pooled over `sigma_nodes`."""
        sums = np.zeros((*self.nodes.shape, 4), np.float32)
        for channel in range(self.halfway.shape[-1] - 1):
            _add_forces(self.halfway[0], self.halfway[1], channel, self._statistics(channel), sums)
        pooled = _smooth(sums, sigma_nodes)
        if not (curvature := sums[..., 3][sums[..., 3] > 0]).size:
            return np.zeros_like(pooled[..., :3])
        step = STEP * pooled[..., :3] / (pooled[..., 3:] + DAMPING * curvature.mean())
        step /= np.sqrt(1 + np.einsum("...c,...c", step, step)[..., None] / LONGEST_STEP**2)
        return np.asarray(step @ (self.nodes.affine[:3, :3].T / 2).astype(np.float32))

    def _statistics(self, channel: int) -> FloatArray:
        """At each node: both means, both reciprocal deviations, and the correlation where it is positive."""
        moments = np.zeros((*self.nodes.shape, 6), np.float32)
        _add_moments(self.halfway[0], self.halfway[1], channel, moments)
        moments = _smooth(moments, WINDOW_NODES)
        f, m, ff, mm, fm = np.moveaxis(moments[..., 1:] / (moments[..., :1] + np.float32(1e-6)), -1, 0)
        over_f, over_m = (1 / np.sqrt(np.maximum(spread, 0) + FLAT_SHARE) for spread in (ff - f * f, mm - m * m))
        return np.stack([f, m, over_f, over_m, np.maximum((fm - f * m) * (over_f * over_m), 0)], -1)


def _smooth(data: FloatArray, sigma: float) -> FloatArray:
    """A Gaussian filter of an image with channels, as matrix products, which are faster than scipy's filter."""
    for axis in range(3):
        size = data.shape[axis]
        stacked = data.reshape(int(np.prod(data.shape[:axis])), size, -1)
        data = (_gaussian(size, sigma, "nearest") @ stacked).reshape(data.shape)
    return data


@bare_kernel
def _pull(image: FloatArray, voxels: FloatArray, scratch: Any, out: FloatArray) -> None:
    """The image at twice the resolution of `voxels` (3, x, y, z), which holds each node's position in it.

    A line's cells are found first, in loops that the compiler turns into vector instructions.
    """
    (line, shares, starts), one, nodes = scratch, np.float32(1), voxels.shape[3]
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            (i0, i1, a), (j0, j1, b) = cell(0.5 * i - 0.25, voxels.shape[1]), cell(0.5 * j - 0.25, voxels.shape[2])
            for axis in range(3):
                places, share, size = voxels[axis], shares[axis], np.int32(image.shape[axis])
                for k in range(nodes):
                    near = places[i0, j0, k] + b * (places[i0, j1, k] - places[i0, j0, k])
                    far = places[i1, j0, k] + b * (places[i1, j1, k] - places[i1, j0, k])
                    line[k + 1] = near + a * (far - near)
                line[0], line[nodes + 1] = line[1], line[nodes]
                for k in range(nodes):
                    share[2 * k] = line[k + 1] + QUARTER * (line[k] - line[k + 1])
                    share[2 * k + 1] = line[k + 1] + QUARTER * (line[k + 2] - line[k + 1])
                for k in range(len(share)):
                    within = share[k] if share[k] > 0 else np.float32(0)  # also catches NaN
                    within = within if within < np.float32(size - 1) else np.float32(size - 1)
                    low = np.int32(min(np.int32(within), size - 2))
                    starts[k], share[k] = (starts[k] * size if axis else 0) + low, within - np.float32(low)
            for k in range(len(starts)):
                x, y, z = shares[0, k], shares[1, k], shares[2, k]
                for first in range(0, image.shape[3], 4):
                    start = starts[k] * image.shape[3] + first
                    values = trilinear_four(image, start, (one - x, x), (one - y, y), (one - z, z))
                    for lane in range(4):
                        if first + lane < image.shape[3]:
                            out[i, j, k, first + lane] = values[lane]


@bare_kernel
def _add_moments(fixed: FloatArray, moving: FloatArray, channel: int, moments: FloatArray) -> None:
    last = fixed.shape[3] - 1
    for i in range(fixed.shape[0]):
        for j in range(fixed.shape[1]):
            for k in range(fixed.shape[2]):
                weight = fixed[i, j, k, last] * moving[i, j, k, last]
                if weight > 0:
                    f, m, a, b, c = fixed[i, j, k, channel], moving[i, j, k, channel], i >> 1, j >> 1, k >> 1
                    moments[a, b, c, 0] += weight
                    moments[a, b, c, 1] += weight * f
                    moments[a, b, c, 2] += weight * m
                    moments[a, b, c, 3] += weight * (f * f)
                    moments[a, b, c, 4] += weight * (m * m)
                    moments[a, b, c, 5] += weight * (f * m)


@bare_kernel
def _add_forces(fixed: FloatArray, moving: FloatArray, channel: int, statistics: FloatArray, sums: FloatArray) -> None:
    """For the squared difference of the locally standardised images, weighted by their local correlation."""
    last = fixed.shape[3] - 1
    for i in range(1, fixed.shape[0] - 1):
        for j in range(1, fixed.shape[1] - 1):
            for k in range(1, fixed.shape[2] - 1):
                a, b, c = i >> 1, j >> 1, k >> 1
                weight = fixed[i, j, k, last] * moving[i, j, k, last] * statistics[a, b, c, 4]
                if not weight > 0:
                    continue
                over_f, over_m = statistics[a, b, c, 2], statistics[a, b, c, 3]
                residual = (fixed[i, j, k, channel] - statistics[a, b, c, 0]) * over_f
                residual -= (moving[i, j, k, channel] - statistics[a, b, c, 1]) * over_m
                for axis in range(3):
                    u, v, w = int(axis == 0), int(axis == 1), int(axis == 2)
                    slope = over_f * (fixed[i + u, j + v, k + w, channel] - fixed[i - u, j - v, k - w, channel])
                    slope += over_m * (moving[i + u, j + v, k + w, channel] - moving[i - u, j - v, k - w, channel])
                    sums[a, b, c, axis] += weight * residual * slope / 4
                    sums[a, b, c, 3] += weight * slope * slope / 16
