"""Susceptibility distortion from two images of opposite phase encoding (Chang and Fitzpatrick 1992).

The field d minimises Σ (A(p + d e)(1 + d′) − B(R p − k d e)(1 − k d′))² + α |∇d|² + β d′⁴, with e the phase-encoding
direction, d′ the derivative along it, k the ratio of the readout times and R the head's move between the images.
It is solved by Gauss-Newton steps from coarse to fine, as in Ruthotto et al. 2012.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.geometry import Grid, Volume, inverse, transform
from tractlapse.preprocess import splines
from tractlapse.preprocess.poses import PARAMETERS, RIGID, Frame

STAGES = ((9.0, 7.0), (6.0, 3.5), (4.0, 2.0), (2.0, 0.8))  # spacing of the field, and smoothing of the images, in mm
ROUGHNESS_WEIGHT = 0.07  # α, for images whose brain has a mean of one
FOLDING_WEIGHT = 0.3  # β
MOST_STEPS, CG_STEPS = 8, 40
SETTLED = 0.01  # relative fall of the cost


@dataclass(frozen=True)
class FieldFit:
    field: Volume  # mm along the positive direction of the phase-encoding axis, as the first image is displaced
    corrected_to_reverse: FloatArray  # the head's move between the images
    agreement: tuple[float, float]  # their correlation in the brain, before and after


def fit_field(
    forward: Volume,
    reverse: Volume,
    mask: BoolArray,
    axis: int,
    readout_ratio: float = 1.0,
    stages: Sequence[tuple[float, float]] = STAGES,
) -> FieldFit:
    """The field on `forward`'s grid or a coarser one. `axis` and `mask` belong to `forward`."""
    frame, field = Frame.around(forward.grid, mask, axis), None
    pose: FloatArray = np.zeros(PARAMETERS)
    # Distortion moves signal but keeps its sum, so sums over a generous region give the two images' gains.
    region = scipy.ndimage.binary_dilation(mask, iterations=3)
    region[region] = reverse.grid.contains(forward.grid.points(region))
    points, level = forward.grid.points(region), max(float(forward.data[mask].mean()), 1e-30)
    gain = forward.data[region].sum(dtype=float) / max(reverse.sample(points).sum(dtype=float), 1e-30)
    pair = Volume(forward.data / level, forward.affine), Volume(reverse.data * (gain / level), reverse.affine)
    for spacing, sigma in stages:
        stage = _Stage(*pair, frame, readout_ratio, _coarser(forward.grid, spacing), sigma)
        start = np.zeros(len(stage.points)) if field is None else _values_at(field, stage.points)
        shifts, pose = stage.solve(start, pose)
        field = Volume(shifts.reshape(stage.grid.shape).astype(np.float32), stage.grid.affine)
    assert field is not None
    brain = (Volume(mask, forward.affine).sample(stage.points, 0) > 0) & stage.shared
    before, after = stage.corrected(0 * shifts, 0 * pose), stage.corrected(shifts, pose)
    agreement = _correlation(before, brain), _correlation(after, brain)
    return FieldFit(field, frame.motion(pose[None]).head[0], agreement)


class _Stage:
    def __init__(
        self, forward: Volume, reverse: Volume, frame: Frame, ratio: float, grid: Grid, sigma_mm: float
    ) -> None:
        self.frame, self.grid, self.points = frame, grid, grid.points()
        self.images = [
            (splines.coefficients(image.data, sigma_mm / image.grid.voxel_mm), inverse(image.affine))
            for image in (forward, reverse)
        ]
        self.factors, self.direction = (1.0, -ratio), frame.to_world[:3, frame.phase_axis]
        self.shared = reverse.grid.contains(self.points)
        self.along = _difference(grid, frame.phase_axis, central=True)
        self.roughness = ROUGHNESS_WEIGHT * sum(
            (d := _difference(grid, axis, central=False)).T @ d for axis in range(3)
        )
        # A shift of the head along the phase-encoding axis cannot be told from a constant field.
        self.free = [index for index in range(RIGID.stop) if index != frame.phase_axis]
        self.positions = np.c_[transform(inverse(frame.to_world), self.points), np.ones(len(self.points))]

    def corrected(self, shifts: FloatArray, pose: FloatArray) -> list[FloatArray]:
        return [rows[0] * stretch for rows, stretch in self._sample(shifts, pose)]

    def solve(self, shifts: FloatArray, pose: FloatArray) -> tuple[FloatArray, FloatArray]:
        cost = self._cost(shifts, pose)
        for _ in range(MOST_STEPS):
            field_step, pose_step = self._step(shifts, pose)
            for length in 0.5 ** np.arange(5):
                trial = shifts + length * field_step, pose + length * pose_step
                if (lower := self._cost(*trial)) < cost:
                    break
            else:
                break
            (shifts, pose), cost, fall = trial, lower, 1 - lower / cost
            if fall < SETTLED:
                break
        return shifts, pose

    def _sample(self, shifts: FloatArray, pose: FloatArray) -> list[tuple[FloatArray, FloatArray]]:
        """For each image, its values and world slopes (4, points), and by how much it was stretched."""
        moved = transform(self.frame.motion(pose[None]).head[0], self.points)
        slope = self.along @ shifts
        return [
            (splines.sample_with_slopes(*image, points + np.outer(factor * shifts, self.direction)), 1 + factor * slope)
            for image, points, factor in zip(self.images, (self.points, moved), self.factors, strict=True)
        ]

    def _cost(self, shifts: FloatArray, pose: FloatArray) -> float:
        first, second = self.corrected(shifts, pose)
        misfit, slope = (first - second) * self.shared, self.along @ shifts
        return float(misfit @ misfit + shifts @ (self.roughness @ shifts) + FOLDING_WEIGHT * (slope**2) @ slope**2)

    def _step(self, shifts: FloatArray, pose: FloatArray) -> tuple[FloatArray, FloatArray]:
        (first, first_stretch), (second, second_stretch) = self._sample(shifts, pose)
        first, second, ratio, slope = first * self.shared, second * self.shared, -self.factors[1], self.along @ shifts
        misfit = first[0] * first_stretch - second[0] * second_stretch
        by_shift = self.direction @ first[1:] * first_stretch + ratio * (self.direction @ second[1:]) * second_stretch
        by_field = scipy.sparse.diags(by_shift) + scipy.sparse.diags(first[0] + ratio * second[0]) @ self.along
        slopes = self.frame.to_world[:3, :3].T @ second[1:] * -second_stretch
        by_pose = np.array([(slopes * (move @ self.positions.T)).sum(0) for move in self.frame.generators()[self.free]])
        folding = self.along.T @ scipy.sparse.diags(FOLDING_WEIGHT * slope**2) @ self.along
        hessian = (by_field.T @ by_field + self.roughness + 6 * folding).tocsr()
        pull = by_field.T @ misfit + self.roughness @ shifts + 2 * (folding @ shifts)
        cross, own = (by_field.T @ by_pose.T).T.copy(), by_pose @ by_pose.T
        own += (1e-4 * np.trace(own) + 1e-12) * np.eye(len(own))
        # The five numbers of the pose are eliminated, which leaves a sparse system less a term of rank five.
        response, square = np.linalg.solve(own, cross), (len(shifts),) * 2
        system = scipy.sparse.linalg.LinearOperator(square, lambda x: hessian @ x - (response @ x) @ cross, dtype=float)
        jacobi = scipy.sparse.diags(1 / np.maximum(hessian.diagonal(), 1e-12))
        field_step, _ = scipy.sparse.linalg.cg(
            system, (by_pose @ misfit) @ response - pull, rtol=0.02, maxiter=CG_STEPS, M=jacobi
        )
        pose_step = np.zeros(PARAMETERS)
        pose_step[self.free] = -np.linalg.solve(own, by_pose @ misfit) - response @ field_step
        return field_step, pose_step


def _coarser(grid: Grid, spacing_mm: float) -> Grid:
    """The same field of view, with voxels of at least `spacing_mm`."""
    shape = np.minimum(np.maximum(np.rint(grid.shape * grid.voxel_mm / spacing_mm), 2), grid.shape).astype(int)
    zoom = np.diag([*(grid.shape / shape), 1.0])
    zoom[:3, 3] = (grid.shape / shape - 1) / 2
    return Grid(tuple(shape.tolist()), grid.affine @ zoom)


def _difference(grid: Grid, axis: int, *, central: bool) -> Any:
    """The derivative per mm along one axis, as a sparse matrix on the flattened grid."""
    identity = np.eye(grid.shape[axis])
    line = np.gradient(identity, axis=0) if central else np.diff(identity, axis=0)
    factors = [scipy.sparse.identity(size, format="csr") for size in grid.shape]
    factors[axis] = scipy.sparse.csr_matrix(line / grid.voxel_mm[axis])
    return reduce(lambda left, right: scipy.sparse.kron(left, right, "csr"), factors)


def _values_at(field: Volume, points: FloatArray) -> FloatArray:
    return splines.sample(splines.coefficients(field.data), inverse(field.affine), points).astype(float)


def _correlation(images: list[FloatArray], brain: BoolArray) -> float:
    first, second = (image[brain] - image[brain].mean() for image in images)
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))
