"""The most probable course of head and eddy currents, given poses that were measured with error.

A head wanders and jolts in time, and eddy currents follow the gradient. How much each does is fitted to the scan
(empirical Bayes), so that real movement is kept whole while a still head is left where it is.
"""

import numpy as np

from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.scan import Gradients
from tractlapse.preprocess.poses import EDDY, RIGID, Measured
from tractlapse.preprocess.prediction import fit_weights

UNKNOWN_MM2 = 100.0  # the variance of what was not measured
LEAST_ERROR_MM2 = 1e-5


def eddy_course(measured: Measured, gradients: Gradients) -> Measured:
    """Weighted volumes' poses with their eddy-current terms settled, which are zero where there is no gradient."""
    q, poses = _q(gradients), measured.poses.copy()
    strength = np.linalg.norm(q, axis=1)
    # A brain looks smaller at high b, and flattened along the gradient. Unlike eddy currents, both are even in q.
    contrast = [np.exp(-0.5 * (np.subtract.outer(strength, strength) / 0.3) ** 2), (q @ q.T) ** 2]
    for index in range(EDDY.start, EDDY.stop):
        parts = _decompose(poses[:, index], measured.errors[index], [q @ q.T, np.diag(strength**2), *contrast])
        poses[:, index] = parts[0] + parts[1]
    # A shear can pass for part of a rotation, which gets back what the shear gave up.
    given_up = measured.poses[:, EDDY] - poses[:, EDDY]
    trade = np.linalg.solve(measured.coupling[RIGID, RIGID], measured.coupling[RIGID, EDDY])
    poses[:, RIGID] += (given_up - given_up.mean(0)) @ trade.T
    return Measured(poses, measured.errors, measured.coupling)


def head_course(
    measured: Measured, gradients: Gradients, runs: IntArray, phase_axis: int
) -> tuple[FloatArray, FloatArray]:
    """Poses about the head's mean position, and the part of their phase-encoding shift that eddy currents made."""
    q, poses, time = _q(gradients), measured.poses.copy(), np.linspace(0, 1, len(gradients))
    movements = [np.minimum.outer(time, time), np.outer(time, time), np.eye(len(time))]
    if runs.max() > runs.min():
        movements.append(np.equal.outer(runs, runs).astype(float))
    eddy_shifts, previous = np.zeros(len(poses)), np.r_[0 * q[:1], q[:-1]]  # slow currents outlast a volume
    for index in range(RIGID.stop):
        eddy = [q @ q.T, previous @ previous.T] if index == phase_axis else []
        parts = _decompose(poses[:, index], measured.errors[index], movements + eddy)
        head = parts[: len(movements)].sum(0)
        poses[:, index] = head - head.mean()
        if eddy:
            eddy_shifts = parts[len(movements) :].sum(0)
            poses[:, index] += eddy_shifts
    return poses, eddy_shifts


def _q(gradients: Gradients) -> FloatArray:
    return np.asarray(gradients.directions * np.sqrt(gradients.bvals / gradients.bvals.max())[:, None])


def _decompose(values: FloatArray, errors: FloatArray, terms: list[FloatArray]) -> FloatArray:
    """The expected part of `values` that each covariance term accounts for; a constant and the errors are the rest."""
    known = errors + UNKNOWN_MM2 + LEAST_ERROR_MM2 * np.eye(len(values))
    values, stack = values - values.mean(), np.array(terms)
    weights = fit_weights(stack, values, known=known)
    return np.asarray(weights[:, None] * (stack @ np.linalg.solve(known + np.tensordot(weights, stack, 1), values)))
