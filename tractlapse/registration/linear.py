"""Rigid and affine registration by robust Gauss-Newton on the correlation of one or more channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, ratio
from tractlapse.core.compiled import kernel
from tractlapse.core.geometry import Volume, inverse, nearest_rotation, rotation_matrix, transform

CONVERGED_MM = 0.01
HEAD_RADIUS_MM = 70.0
OUTLIER_SCALE = 3.5  # residuals of this many median residuals get half weight, so that a lesion does not pull
MIN_POINTS = 50


@dataclass(frozen=True)
class Samples:
    """The fixed image: its channels (n, channels) at world points."""

    points: FloatArray
    values: FloatArray


@dataclass(frozen=True)
class Fit:
    fixed_to_moving: FloatArray
    correlation: float
    overlap: float  # share of the fixed points inside the moving image


def sample_with_slopes(image: Volume, points: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Trilinear values (n, channels), their world gradients (n, channels, 3), and which points are inside."""
    to_voxel = inverse(image.affine)
    data = np.ascontiguousarray(image.data.reshape(*image.data.shape[:3], -1), np.float32)
    out, inside = np.zeros((len(points), data.shape[3], 4), np.float32), np.zeros(len(points), bool)
    voxels = np.ascontiguousarray(transform(to_voxel, points), np.float64)
    _trilinear(data, voxels, np.ascontiguousarray(to_voxel), out, inside)
    return out[..., 0], out[..., 1:], inside


@kernel
def _trilinear(data: FloatArray, voxels: FloatArray, to_voxel: FloatArray, out: FloatArray, inside: BoolArray) -> None:
    for n in range(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        if not (0 <= x < data.shape[0] - 1 and 0 <= y < data.shape[1] - 1 and 0 <= z < data.shape[2] - 1):
            continue
        inside[n] = True
        i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
        for channel in range(data.shape[3]):
            total, dx, dy, dz = 0.0, 0.0, 0.0, 0.0
            for corner in range(8):
                a, b, c = np.uint32(corner >> 2), np.uint32(corner >> 1 & 1), np.uint32(corner & 1)
                wx, wy, wz = x - i if a else 1 - (x - i), y - j if b else 1 - (y - j), z - k if c else 1 - (z - k)
                value = data[i + a, j + b, k + c, channel]
                total += value * wx * wy * wz
                dx += (value if a else -value) * wy * wz
                dy += (value if b else -value) * wx * wz
                dz += (value if c else -value) * wx * wy
            out[n, channel, 0] = total
            for axis in range(3):
                out[n, channel, 1 + axis] = dx * to_voxel[0, axis] + dy * to_voxel[1, axis] + dz * to_voxel[2, axis]


def refine(
    fixed: Samples, moving: Volume, start: FloatArray, iterations: int = 20, stiffness: float | None = None
) -> Fit:
    """The best fit near `start`. It is rigid, or affine with strain held back by `stiffness`."""
    fit, middle = Fit(start, -1.0, 0.0), fixed.points.sum(0) / max(len(fixed.points), 1)
    for _ in range(iterations):
        current = fit.fixed_to_moving
        points = transform(current, fixed.points)
        values, slopes, inside = sample_with_slopes(moving, points)
        if inside.sum() < MIN_POINTS:
            return Fit(current, -1.0, 0.0)
        centre = transform(current, middle)
        arms = ((np.ascontiguousarray(points.T) - centre[:, None]) / HEAD_RADIUS_MM).astype(np.float32)
        rows = [np.ascontiguousarray(np.moveaxis(one, 0, -1)) for one in (fixed.values, values, slopes)]
        seen = [one if inside.all() else one.compress(inside, -1) for one in (*rows, arms)]
        normal, pull, correlation = _normal_equations(*seen, affine=stiffness is not None)
        if stiffness is not None:
            _hold_strain(normal, pull, current, stiffness)
        step = np.linalg.solve(normal + 1e-9 * (1 + np.trace(normal)) * np.eye(len(pull)), pull)
        fit = Fit(_increment(step, centre) @ current, correlation, float(inside.mean()))
        if np.linalg.norm(step) < CONVERGED_MM:
            break
    return fit


def best_of(fixed: Samples, moving: Volume, starts: Sequence[FloatArray], stiffness: float | None = None) -> Fit:
    """The best fit from several starts. A fit does not win by sliding most of the image out of view."""
    fits = [refine(fixed, moving, start, 15, stiffness) for start in starts]
    enough = 0.6 * max(fit.overlap for fit in fits)
    return max(fits, key=lambda fit: (fit.overlap >= enough, fit.correlation))


def turned_starts(fixed_centre: FloatArray, moving_centre: FloatArray, degrees: Sequence[float]) -> list[FloatArray]:
    """Starts that put one centre on the other: upright, and turned both ways about each axis."""
    turns = [np.zeros(3), *(sign * angle * axis for angle in degrees for axis in np.eye(3) for sign in (1, -1))]
    return [rigid(rotation_matrix(np.radians(turn)), fixed_centre, moving_centre) for turn in turns]


def rigid(rotation: FloatArray, origin: FloatArray, destination: FloatArray) -> FloatArray:
    """The transform with this 3 × 3 part that takes `origin` to `destination`."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, destination - rotation @ origin
    return matrix


def _normal_equations(
    fixed: FloatArray, moving: FloatArray, slopes: FloatArray, arms: FloatArray, *, affine: bool
) -> tuple[FloatArray, FloatArray, float]:
    """For shift, rotation and optionally strain, all in mm at the head's surface. Points run along the last axes."""
    size = 12 if affine else 6
    normal, pull, correlations = np.zeros((size, size)), np.zeros(size), []
    x, y, z = arms
    for channel in range(len(fixed)):
        target, value = fixed[channel] - fixed[channel].mean(), moving[channel] - moving[channel].mean()
        target, spread = ratio(target, np.asarray(target.std())), max(float(value.std()), 1e-12)
        correlations.append(float(np.mean(target * value)) / spread)
        residual = target - value / spread
        weight = 1 / (1 + ratio(residual, np.asarray(OUTLIER_SCALE * np.median(np.abs(residual[::7])))) ** 2)
        gx, gy, gz = slopes[channel] / np.float32(spread)
        columns = [gx, gy, gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx]
        if affine:
            columns += [x * gx, y * gy, z * gz, x * gy + y * gx, x * gz + z * gx, y * gz + z * gy]
        design = np.array(columns)
        weighted = design * weight
        normal += weighted @ design.T
        pull += weighted @ residual
    return normal, pull, float(np.mean(correlations))


def _hold_strain(normal: FloatArray, pull: FloatArray, current: FloatArray, stiffness: float) -> None:
    """Penalise strain, and uniform scaling much less, since heads differ in size more than in shape."""
    strain = current[:3, :3] @ nearest_rotation(current[:3, :3]).T - np.eye(3)
    present = HEAD_RADIUS_MM * strain[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    penalty = np.eye(6)
    penalty[:3, :3] -= 0.9 / 3
    penalty *= stiffness * np.trace(normal[:3, :3]) / 3
    normal[6:, 6:] += penalty
    pull[6:] -= penalty @ present


def _increment(step: FloatArray, centre: FloatArray) -> FloatArray:
    linear = rotation_matrix(step[3:6] / HEAD_RADIUS_MM)
    if len(step) > 6:
        linear = linear @ (np.eye(3) + step[6:][[[0, 3, 4], [3, 1, 5], [4, 5, 2]]] / HEAD_RADIUS_MM)
    return rigid(linear, centre, centre + step[:3])
