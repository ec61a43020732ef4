"""Bounded Levenberg–Marquardt for one voxel of Bingham-NODDI at a time."""

from typing import Any

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import bare_kernel
from tractlapse.models.noddi_signal import LEAST_INDEX, MOST_INDEX, TURN, UNKNOWNS, Protocol, Tables, evaluate

LOW = np.array([0.05, 0.0, 0.0, LEAST_INDEX, LEAST_INDEX])
HIGH = np.array([20.0, 1.0, 1.0, MOST_INDEX, MOST_INDEX])
MAX_ITERATIONS = 40
TOLERANCE = 1e-4  # share of the cost; one standard error of a parameter is about 1 / volumes of it
FIRST_DAMPING = 1e-2


def solve(
    protocol: Protocol,
    signal: FloatArray,
    noise: FloatArray,
    values: FloatArray,
    frames: FloatArray,
    iterations: int = MAX_ITERATIONS,
) -> Any:
    """Refine `values` and `frames` in place, and return each voxel's sum of squared residuals."""
    costs = np.empty(len(signal))
    system, factor = np.empty((2, UNKNOWNS + 1, UNKNOWNS))
    work = (*protocol.scratch(), system, factor, np.empty(TURN), np.empty((3, 3)), iterations)
    ordered = np.ascontiguousarray(signal[:, protocol.order], np.float64)
    _solve_voxels(protocol.tables, ordered, np.asarray(noise, np.float64), values, frames, costs, work)
    return costs


@bare_kernel
def _solve_voxels(
    tables: Tables, signal: Any, noise: Any, values: FloatArray, frames: FloatArray, costs: FloatArray, work: Any
) -> None:
    local, out, system, factor, trial, turned, iterations = work
    step = factor[UNKNOWNS]
    for voxel in range(len(signal)):
        best, frame = values[voxel], frames[voxel]
        cost, damping = np.inf, FIRST_DAMPING
        for unknown in range(UNKNOWNS):
            step[unknown] = 0.0
        for _ in range(iterations):
            for unknown in range(TURN):
                trial[unknown] = min(max(best[unknown] + step[unknown], LOW[unknown]), HIGH[unknown])
            turn(frame, step[TURN], step[TURN + 1], step[TURN + 2], turned)
            evaluate(tables, trial, turned, noise[voxel], local, out)
            new_cost = 0.0
            for volume in range(signal.shape[1]):
                out[UNKNOWNS, volume] = signal[voxel, volume] - out[UNKNOWNS, volume]
                new_cost += out[UNKNOWNS, volume] * out[UNKNOWNS, volume]
            if new_cost < cost:
                settled, cost, damping = cost - new_cost < TOLERANCE * new_cost, new_cost, damping / 4
                for unknown in range(TURN):
                    best[unknown] = trial[unknown]
                for entry in range(9):
                    frame[entry // 3, entry % 3] = turned[entry // 3, entry % 3]
                if settled:
                    break
                normal_equations(out, best, LOW, HIGH, system)
            else:
                damping *= 8
            damped_step(system, damping, factor)
        costs[voxel] = cost


@bare_kernel
def normal_equations(out: FloatArray, values: FloatArray, low: Any, high: Any, system: FloatArray) -> None:
    """The lower half of JᵀJ, with Jᵀr as its last row. An unknown that pushes against its bound is frozen."""
    unknowns = system.shape[1]
    for row in range(unknowns + 1):
        for column in range(min(row + 1, unknowns)):
            total = 0.0
            for volume in range(out.shape[1]):
                total += out[row, volume] * out[column, volume]
            system[row, column] = total
    for unknown in range(len(low)):
        push = system[unknowns, unknown]
        if (values[unknown] <= low[unknown] and push < 0) or (values[unknown] >= high[unknown] and push > 0):
            system[unknown, unknown] = 1e30


@bare_kernel
def damped_step(system: FloatArray, damping: float, factor: FloatArray) -> None:
    """Solve by Cholesky's method, into the last row of `factor`."""
    unknowns = system.shape[1]
    for row in range(unknowns + 1):
        for column in range(min(row + 1, unknowns)):
            total = system[row, column]
            for inner in range(column):
                total -= factor[row, inner] * factor[column, inner]
            factor[row, column] = np.sqrt(total + damping + 1e-9) if row == column else total / factor[column, column]
    for row in range(unknowns - 1, -1, -1):
        for inner in range(row + 1, unknowns):
            factor[unknowns, row] -= factor[inner, row] * factor[unknowns, inner]
        factor[unknowns, row] /= factor[row, row]


@bare_kernel
def turn(frame: FloatArray, about_1: float, about_2: float, about_3: float, turned: FloatArray) -> None:
    """The frame turned about its own axes, by Cayley's rotation."""
    a, b, c = about_1 / 2, about_2 / 2, about_3 / 2
    scale = 2 / (1 + a * a + b * b + c * c)
    for axis in range(3):
        x, y, z = frame[0, axis], frame[1, axis], frame[2, axis]
        p, q, r = c * y - b * z, a * z - c * x, b * x - a * y
        turned[0, axis] = x + scale * (p + c * q - b * r)
        turned[1, axis] = y + scale * (q + a * r - c * p)
        turned[2, axis] = z + scale * (r + b * p - a * q)
