"""Kernel matching: each centre of an atlas tract moves, across the tract, to where the subject's fibres match.

S(q) = Σₚ s(atlas at p, subject at p + q) · s(atlas at p, atlas at the centre), over a kernel of white matter.
With Knutsson's mapping w, the similarity of two directions is s = (w₁·w₂ + 1)/2 = (3 cos²θ + 1)/4.
"""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray, ratio, unit
from tractlapse.core.compiled import bare_kernel
from tractlapse.core.geometry import inverse
from tractlapse.models.tensor import anisotropy, eigen, exponential, mode
from tractlapse.profiles.atlas import LogTensors
from tractlapse.profiles.centreline import Tract, arc_length, spline_basis, tangents
from tractlapse.registration.warp import Warp, blend, cell
from tractlapse.tracking.tensor import principal_projector

KERNEL = 2.0 * (np.argwhere(np.ones((5, 5, 5))) - 2)  # mm
STEP_MM = 15 / 16  # of the 17 × 17 positions in the normal plane
PLANE = 2 * STEP_MM * (np.argwhere(np.ones((9, 9))) - 4)  # every other one: a kernel is 10 mm wide, so S is smooth
AROUND = STEP_MM * (np.argwhere(np.ones((3, 3))) - 1)  # those left out, around the best
BETWEEN = STEP_MM / 4 * (np.argwhere(np.ones((5, 5))) - 2)  # a finer search around the best of those
KERNEL_FA = 0.2
FEWEST_VOXELS, LEAST_COVERED = 5, 0.9
CHANCE = 0.5  # the mean of s over all directions, which stands in where the subject has no data
SHIFT_COST = 0.0003  # of the mean similarity for each mm²: within a wide tract S is flat, and noise would choose
KNOT_SPACING_MM = 15.0
OUTLIER_MM, REWEIGHTINGS = 1.5, 6
PENALTIES = (0.01, 0.1, 0.2)  # on the spline's size, slope and bend, in units of one centre's weight


@dataclass(frozen=True)
class Match:
    """A tract in the subject's space."""

    centres: FloatArray
    points: FloatArray
    shifts: FloatArray  # (nodes, 3), already applied
    similarity: FloatArray  # at each centre, from 1/4 to 1; NaN where the kernel has nothing to match


def carried(tract: Tract, warp: Warp) -> Match:
    """The tract where the registration alone puts it."""
    centres = warp.apply(tract.centres)
    return Match(centres, warp.apply(tract.points), np.zeros_like(centres), np.full(len(centres), np.nan))


def kernel_match(tract: Tract, warp: Warp, atlas: LogTensors, subject: LogTensors) -> Match:
    start = carried(tract, warp)
    positions = start.centres[:, None] + KERNEL
    directions, weights = _kernels(positions, warp, atlas)
    planes, moves = _normal_planes(start.centres), np.zeros_like(start.centres)
    for offsets, cost in ((PLANE, SHIFT_COST), (AROUND, SHIFT_COST), (BETWEEN, 0)):
        tried = moves[:, None] + offsets @ planes
        scores = _similarity(subject, positions, directions, weights, tried) - cost * (tried**2).sum(2)
        moves = tried[np.arange(len(tried)), scores.argmax(1)]
    # A kernel that leaves the field of view would be drawn into it, and be measured in the wrong place.
    covered = subject.at(positions.reshape(-1, 3))[1].reshape(weights.shape)
    usable = ((weights > 0).sum(1) >= FEWEST_VOXELS) & ((weights * covered).sum(1) >= LEAST_COVERED * weights.sum(1))
    shifts = regularised(start.centres, moves, usable.astype(float))
    memberships = tract.memberships
    points = start.points + ratio(memberships.T @ shifts, memberships.sum(0)[:, None])
    reached = _similarity(subject, positions, directions, weights, shifts[:, None])[:, 0]
    return Match(start.centres + shifts, points, shifts, np.where(usable, reached, np.nan))


def regularised(centres: FloatArray, shifts: FloatArray, trust: FloatArray) -> FloatArray:
    """The shifts on a robust B-spline, so that a centre that went astray follows its neighbours."""
    arc = arc_length(centres)
    basis = spline_basis(arc, arc[-1], KNOT_SPACING_MM)
    differences = [np.diff(np.eye(basis.shape[1]), order, axis=0) for order in range(3)]
    penalty, weights = sum(cost * one.T @ one for cost, one in zip(PENALTIES, differences, strict=True)), trust
    for _ in range(REWEIGHTINGS):
        smooth = basis @ np.linalg.solve(basis.T * weights @ basis + penalty, basis.T * weights @ shifts)
        weights = trust / (1 + ((shifts - smooth) ** 2).sum(1) / OUTLIER_MM**2)
    along = tangents(centres)
    return np.asarray(smooth - along * (smooth * along).sum(1, keepdims=True))


def similarity(one: FloatArray, other: FloatArray) -> FloatArray:
    return np.asarray((3 * (one * other).sum(-1) ** 2 + 1) / 4)


def _kernels(positions: FloatArray, warp: Warp, atlas: LogTensors) -> tuple[FloatArray, FloatArray]:
    """The atlas's directions at the kernels' voxels, turned into the subject's space, and each voxel's weight."""
    there = warp.apply_inverse(positions.reshape(-1, 3))
    logs, inside = atlas.at(there)
    tensors = exponential(logs)
    directions, white = np.zeros((len(there), 3)), np.zeros(len(there), bool)
    directions[inside] = unit((warp.jacobians(there[inside]) @ eigen(logs)[1][:, :, :1])[..., 0])
    white[inside] = (anisotropy(tensors) > KERNEL_FA) & (mode(tensors) > 0)
    kernels = directions.reshape(positions.shape)
    return kernels, white.reshape(positions.shape[:2]) * similarity(kernels, kernels[:, len(KERNEL) // 2, None])


def _normal_planes(centres: FloatArray) -> FloatArray:
    """(nodes, 2, 3): two unit vectors across the line at each centre."""
    along = tangents(centres)
    first = unit(np.cross(along, np.eye(3)[np.abs(along).argmin(1)]))
    return np.stack([first, np.cross(along, first)], 1)


def _similarity(
    subject: LogTensors, positions: FloatArray, directions: FloatArray, weights: FloatArray, moves: FloatArray
) -> FloatArray:
    """S(q) over the sum of the weights, for each node and each of its moves."""
    grid, sums = subject.image.grid, np.zeros(moves.shape[:2])
    steps = np.ascontiguousarray(moves @ inverse(grid.affine)[:3, :3].T)
    _sum_similarity(
        subject.image.data, np.ascontiguousarray(grid.to_voxel(positions)), directions, weights, steps, sums
    )
    return ratio(sums, weights.sum(1, keepdims=True))


@bare_kernel
def _sum_similarity(
    logs: FloatArray,
    voxels: FloatArray,
    directions: FloatArray,
    weights: FloatArray,
    steps: FloatArray,
    sums: FloatArray,
) -> None:
    """A tensor has the eigenvectors of its logarithm, so no exponential is needed."""
    for node in range(len(voxels)):
        for p in range(voxels.shape[1]):
            u, v, w = directions[node, p, 0], directions[node, p, 1], directions[node, p, 2]
            for q in range(steps.shape[1] if weights[node, p] > 0 else 0):
                x = cell(voxels[node, p, 0] + steps[node, q, 0], logs.shape[0])
                y = cell(voxels[node, p, 1] + steps[node, q, 1], logs.shape[1])
                z = cell(voxels[node, p, 2] + steps[node, q, 2], logs.shape[2])
                xx, yy, zz = blend(logs, x, y, z, 0), blend(logs, x, y, z, 1), blend(logs, x, y, z, 2)
                xy, xz, yz = blend(logs, x, y, z, 3), blend(logs, x, y, z, 4), blend(logs, x, y, z, 5)
                mean = (xx + yy + zz) / 3
                a, b, c, d, e, f = principal_projector(xx - mean, yy - mean, zz - mean, xy, xz, yz)
                along = a * u * u + b * v * v + c * w * w + 2 * (d * u * v + e * u * w + f * v * w)
                defined = a + b + c > 1e-9
                sums[node, q] += weights[node, p] * (0.75 * along / (a + b + c) + 0.25 if defined else CHANCE)
