"""Two populations of neurites in a voxel, where they explain the signal better than one Bingham density.

Each has a Watson density of its own, and they share the neurite density and the free water. A single density can
match their tensor, so only the finer angular detail tells them apart, and a voxel's neighbours have a say.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, ratio, unit, unmask
from tractlapse.core.compiled import bare_kernel
from tractlapse.models import noddi_signal as model
from tractlapse.models.noddi_signal import LEAST_INDEX, TURN, UNKNOWNS, Protocol, Tables, evaluate, rician
from tractlapse.models.noddi_solver import FIRST_DAMPING, damped_step, normal_equations, turn

# After S0, ndi and fwf: the first population's share and each one's dispersion index; then two turns of each.
SHARE, INDEX, BOUNDED, PAIR_UNKNOWNS = 3, 4, 6, 10
LOW, HIGH = np.array([0.05, 0, 0, 0.02, LEAST_INDEX, LEAST_INDEX]), np.array([20, 1, 1, 0.98, 0.5, 0.5])
MAX_ITERATIONS, TOLERANCE = 20, 1e-3
STARTS = 4
LEAST_SHARE, LEAST_DEGREES = 0.15, 35.0  # anything less is a fan, which one density describes
LEAST_SUPPORT = 9.0  # in χ²: the voxel's own gain, and its neighbours' mean gain
NEIGHBOURS_SAY, MOST_SAY = 2.0, 12.0  # as how many voxels they count, and the most that one of them can give


@dataclass(frozen=True)
class Crossings:
    """At the voxels of a fit that hold a crossing, the larger population first."""

    found: BoolArray  # (voxels of the fit,)
    shares: FloatArray  # (crossings, 2)
    kappas: FloatArray
    axes: FloatArray  # (crossings, 2, 3)


def fit_pairs(
    protocol: Protocol, signal: FloatArray, noise: FloatArray, values: FloatArray, frames: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Values (n, 6), axes (n, 2, 3) and summed squared residuals, from single fits whose axes are sorted."""
    ordered, noise = np.ascontiguousarray(signal[:, protocol.order], np.float64), np.asarray(noise, np.float64)
    system, factor = np.empty((2, PAIR_UNKNOWNS + 1, PAIR_UNKNOWNS))
    rows = np.empty((PAIR_UNKNOWNS + 1, signal.shape[1]))
    work = (*protocol.scratch(), rows, system, factor, np.empty(BOUNDED), np.empty(TURN), np.empty((2, 3, 3)))

    def solve(pairs: FloatArray, turned: FloatArray, iterations: int) -> FloatArray:
        costs = np.empty(len(signal))
        _solve(protocol.tables, ordered, noise, pairs, turned, costs, iterations, work)
        return costs

    starts = [_start(protocol, values, frames, np.pi / 2 * step / STARTS) for step in range(STARTS)]
    best = np.argmin([solve(*start, 1) for start in starts], 0), np.arange(len(signal))
    pairs, turned = (np.ascontiguousarray(np.array(part)[best]) for part in zip(*starts, strict=True))
    costs = solve(pairs, turned, MAX_ITERATIONS)
    return pairs, turned[:, :, 2], costs


def supported(mask: BoolArray, gains: FloatArray, pairs: FloatArray, axes: FloatArray) -> Crossings:
    """`gains` is how much better, in χ², each voxel of `mask` is fitted by its pair; zero where none was tried."""
    around = np.ones((3, 3, 3), np.float32)
    around[1, 1, 1] = 0
    said = unmask(np.clip(gains, -MOST_SAY, MOST_SAY).astype(np.float32), mask)
    total, count = (
        scipy.ndimage.correlate(one, around, mode="constant")[mask] for one in (said, mask.astype(np.float32))
    )
    shares = np.c_[pairs[:, SHARE], 1 - pairs[:, SHARE]]
    found = (gains > 0) & (gains + NEIGHBOURS_SAY * ratio(total, count) > LEAST_SUPPORT) & (shares.min(1) > LEAST_SHARE)
    found &= np.abs((axes[:, 0] * axes[:, 1]).sum(1)) < np.cos(np.radians(LEAST_DEGREES))
    order = np.flatnonzero(found)[:, None], np.argsort(-shares[found], 1)
    parts = shares[order], model.concentration(pairs[:, INDEX:])[order], axes[order]
    return Crossings(found, *(part.astype(np.float32) for part in parts))


def _start(protocol: Protocol, values: FloatArray, frames: FloatArray, angle: float) -> tuple[FloatArray, FloatArray]:
    """Two axes in the fanning plane that have the single density's tensor. Each `angle` gives another such pair."""
    place = (values[:, model.INDEX_1 :] - LEAST_INDEX) / (model.MOST_INDEX - LEAST_INDEX) * (model.NODES - 1)
    fanning, minor = protocol.tables[3][(*np.rint(place).astype(int).T, slice(2))].T
    spreads = np.sqrt(np.maximum(np.c_[1 - fanning - 2 * minor, fanning - minor], 1e-3))
    mixing = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    vectors = mixing @ (spreads[..., None] * frames[:, [2, 0]])
    sizes, axes, normal = (vectors**2).sum(-1), unit(vectors), np.repeat(frames[:, 1:2], 2, 1)
    pairs = np.c_[values[:, :SHARE], sizes[:, 0] / sizes.sum(1), values[:, [model.INDEX_2] * 2]]
    return np.clip(pairs, LOW, HIGH), np.ascontiguousarray(np.stack([np.cross(normal, axes), normal, axes], 2))


@bare_kernel
def _evaluate_pair(
    tables: Tables, pair: Any, frames: Any, noise: float, one: Any, local: Any, out: Any, rows: Any
) -> None:
    """Like `evaluate`, into `rows`."""
    for side in range(2):
        one[0], one[1], one[2], one[3], one[4] = pair[0], pair[1], pair[2], pair[INDEX + side], pair[INDEX + side]
        evaluate(tables, one, frames[side], 0.0, local, out)
        share = pair[SHARE] if side == 0 else 1 - pair[SHARE]
        for volume in range(out.shape[1]):
            for row in range(SHARE):
                rows[row, volume] = share * out[row, volume] + (rows[row, volume] if side else 0.0)
            signal = out[UNKNOWNS, volume]
            rows[SHARE, volume] = rows[SHARE, volume] - signal if side else signal
            rows[INDEX + side, volume] = share * (out[model.INDEX_1, volume] + out[model.INDEX_2, volume])
            rows[BOUNDED + 2 * side, volume] = share * out[TURN, volume]
            rows[BOUNDED + 2 * side + 1, volume] = share * out[TURN + 1, volume]
            rows[PAIR_UNKNOWNS, volume] = share * signal + (rows[PAIR_UNKNOWNS, volume] if side else 0.0)
    for volume in range(out.shape[1]):
        rows[PAIR_UNKNOWNS, volume], slope = rician(rows[PAIR_UNKNOWNS, volume], noise, tables[4])
        for row in range(PAIR_UNKNOWNS):
            rows[row, volume] *= slope


@bare_kernel
def _solve(
    tables: Tables, signal: Any, noise: Any, pairs: Any, frames: Any, costs: Any, iterations: int, work: Any
) -> None:
    local, out, rows, system, factor, trial, one, turned = work
    step = factor[PAIR_UNKNOWNS]
    for voxel in range(len(signal)):
        best, frame, cost, damping = pairs[voxel], frames[voxel], np.inf, FIRST_DAMPING
        for unknown in range(PAIR_UNKNOWNS):
            step[unknown] = 0.0
        for _ in range(iterations):
            for unknown in range(BOUNDED):
                trial[unknown] = min(max(best[unknown] + step[unknown], LOW[unknown]), HIGH[unknown])
            for side in range(2):
                turn(frame[side], step[BOUNDED + 2 * side], step[BOUNDED + 2 * side + 1], 0.0, turned[side])
            _evaluate_pair(tables, trial, turned, noise[voxel], one, local, out, rows)
            new_cost = 0.0
            for volume in range(signal.shape[1]):
                rows[PAIR_UNKNOWNS, volume] = signal[voxel, volume] - rows[PAIR_UNKNOWNS, volume]
                new_cost += rows[PAIR_UNKNOWNS, volume] ** 2
            if new_cost < cost:
                settled, cost, damping = cost - new_cost < TOLERANCE * new_cost, new_cost, damping / 4
                for unknown in range(BOUNDED):
                    best[unknown] = trial[unknown]
                for entry in range(18):
                    frame[entry // 9, entry // 3 % 3, entry % 3] = turned[entry // 9, entry // 3 % 3, entry % 3]
                if settled or iterations == 1:
                    break
                normal_equations(rows, best, LOW, HIGH, system)
            else:
                damping *= 8
            damped_step(system, damping, factor)
        costs[voxel] = cost
