"""Measuring where each weighted volume lies, against its prediction from the others."""

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import chunks, kernel, map_threads
from tractlapse.preprocess.poses import Level, Measured, regular
from tractlapse.preprocess.prediction import Predictor, leave_one_out

SETTLED = 0.02  # the RMS step at which to stop, as a share of the smoothing
LEAST_CURVATURE = 0.01  # of a combination of volumes, relative to that of a single one
POINTS_AT_ONCE = 4096
FEW_VOLUMES, POINTS_A_VOLUME = 48, 12


def align_weighted(
    level: Level, images: FloatArray, predictor: Predictor, poses: FloatArray, rounds: int, threads: int
) -> Measured:
    """Newton's method on Σ yᵀ P y, with y the volumes at a point and P the predictor's inverse covariance.

    Moving each volume to its own prediction would leave alone the errors that similar volumes share, so all volumes
    take one joint step. The Hessian is taken to fall apart into nine independent movements, each with its own
    matrix over volumes.
    """
    previous, damping = np.zeros_like(poses), 1.0
    trust: FloatArray = np.ones(len(level.points))
    for _ in range(rounds):
        rows = _sample_all(level, images, level.placements(poses), trust, threads)
        coupling, movements = _movements(level, rows)
        products = _movement_products(level, rows, movements, threads)
        precision = predictor.precision(np.mean([part / max(np.trace(part), 1e-30) for part in products], axis=0))
        measured = rows[:, 0].copy()
        scores = _scores(level, measured, rows, precision, threads) @ movements
        trust = _trust(np.diag(precision).astype(np.float32) @ (measured - rows[:, 0]) ** 2 / trust**2)
        solved = [_solve(precision * product, scores[..., index]) for index, product in enumerate(products)]
        step = np.array([shifts for shifts, _ in solved]).T @ movements.T
        step = (step - np.median(step, axis=0)) * measured.any(1, keepdims=True)  # a blank volume stays where it is
        if np.vdot(step, previous) < -0.5 * np.vdot(previous, previous):  # overshooting
            damping *= 0.6
        previous, lengths = step, np.linalg.norm(step, axis=1, keepdims=True)
        poses = poses + step * np.minimum(damping, level.sigma_mm / np.maximum(lengths, 1e-9))
        poses = poses - poses.mean(0)
        if np.sqrt(np.mean(lengths**2)) < SETTLED * level.sigma_mm:
            break
    return Measured(poses, np.tensordot(movements**2, np.array([errors for _, errors in solved]), 1), coupling)


def _sample_all(
    level: Level, images: FloatArray, placements: FloatArray, trust: FloatArray, threads: int
) -> FloatArray:
    """(volumes, 4, points): values and slopes times each point's trust, and zero at points that are not in view."""
    inside = (trust * level.in_view(placements)).astype(np.float32)
    rows = np.empty((len(images), 4, len(inside)), np.float32)

    def sample(index: int) -> None:
        np.multiply(level.sample(images[index], placements[index]), inside, out=rows[index])

    map_threads(sample, range(len(images)), threads)
    return rows


def _movements(level: Level, rows: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The curvature (9, 9) of single volumes, and movements (columns) that are independent in them and in the mean.

    A round head's outline shows its shifts but not its turns, which therefore rest on what differs between volumes.
    """
    some = rows[:: max(1, len(rows) // 12), 1:]
    single = regular(np.sum([(design := level.design(slopes)) @ design.T for slopes in some], axis=0))
    shared = level.design(rows[:, 1:].mean(0))
    return single, scipy.linalg.eigh((shared @ shared.T).astype(float), single)[1]


def _movement_products(level: Level, rows: FloatArray, movements: FloatArray, threads: int) -> list[FloatArray]:
    """For each movement, the products (volumes, volumes) of the changes that it makes to the images."""

    # They only shape the step, and their cost grows with the square of the volumes, so long scans use some points.
    stride = max(1, min(len(rows) // FEW_VOLUMES, rows.shape[2] // (POINTS_A_VOLUME * len(rows))))
    some, columns = np.ascontiguousarray(rows[..., ::stride]), level.columns[:, ::stride]

    def products(generator: FloatArray) -> FloatArray:
        change = _along(some, generator.astype(np.float32) @ columns)
        return np.asarray(stride * (change @ change.T), float)

    return map_threads(products, np.tensordot(movements.T, level.frame.generators(), 1), threads)


@kernel
def _along(rows: FloatArray, moves: FloatArray) -> FloatArray:
    change = np.empty((len(rows), rows.shape[2]), np.float32)
    for volume in range(len(rows)):
        for n in range(rows.shape[2]):
            along = rows[volume, 1, n] * moves[0, n] + rows[volume, 2, n] * moves[1, n]
            change[volume, n] = along + rows[volume, 3, n] * moves[2, n]
    return change


def _scores(level: Level, measured: FloatArray, rows: FloatArray, precision: FloatArray, threads: int) -> FloatArray:
    """The cost's gradient (volumes, blocks, 9). Turns `rows` into their predictions.

    Slopes are the prediction's: a volume's own would share its noise, and pull it to where interpolation smooths most.
    """
    flat, weights = rows.reshape(len(rows), -1), leave_one_out(precision)

    def predict(part: slice) -> None:
        flat[:, part] = weights @ flat[:, part]

    def score(index: int) -> FloatArray:
        predicted = rows[index, 0]
        gain = (measured[index] @ predicted) / max(predicted @ predicted, 1e-30)
        return level.block_scores(rows[index, 1:] * (measured[index] - gain * predicted))

    map_threads(predict, chunks(flat.shape[1], POINTS_AT_ONCE), threads)
    return np.asarray(map_threads(score, range(len(rows)), threads) * np.diag(precision)[:, None, None])


def _trust(misfit: FloatArray) -> FloatArray:
    """Points count less where they are poorly predicted, as in the sharpest bundles or where the brain pulses."""
    typical = np.median(misfit[misfit > 0]) if misfit.any() else 1.0
    return np.asarray(1 / np.sqrt(1 + misfit / typical))


def _solve(links: FloatArray, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One movement's Newton step for each volume, and its covariance, from the scores (volumes, blocks)."""
    # Moving all volumes together costs nothing, which fixes the diagonal.
    hessian = links - np.diag(links.sum(1))
    firmness = np.maximum(np.abs(np.diag(hessian)), LEAST_CURVATURE * np.diag(links)) + 1e-30
    firmness = np.maximum(firmness, LEAST_CURVATURE * np.median(firmness))
    together = np.sqrt(firmness / firmness.sum())
    normalised = hessian / np.sqrt(np.outer(firmness, firmness))
    curvature, modes = np.linalg.eigh(normalised + 1e3 * np.outer(together, together))
    modes = modes[:, :-1] / np.sqrt(firmness)[:, None]
    pulls = modes.T @ scores / np.maximum(np.abs(curvature[:-1]), LEAST_CURVATURE)[:, None]
    # Blocks are too few to show every pattern of error among many volumes, so each mode's own scatter is added.
    scatter = pulls - pulls.mean(1, keepdims=True)
    shared = scatter @ scatter.T
    return -modes @ pulls.sum(1), modes @ (shared + np.diag(np.diag(shared))) @ modes.T
