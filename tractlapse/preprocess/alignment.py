"""Measuring where each weighted volume lies, against its prediction from the others."""

import numpy as np
import scipy

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.compiled import chunks, kernel, map_threads
from tractlapse.preprocess.poses import Level, Measured, regular
from tractlapse.preprocess.prediction import Predictor, leave_one_out

SETTLED = 0.02  # the RMS step at which to stop, as a share of the smoothing
FRESH_ROUNDS = 2  # the first round only finds which points to trust
STALE = 0.25  # the RMS movement, as a share of the smoothing, after which the slopes are measured again
LEAST_CURVATURE = 0.01  # of a combination of volumes, relative to that of a single one
POINTS_AT_ONCE = 4096
FEW_VOLUMES, POINTS_A_VOLUME = 48, 12


def align_weighted(
    level: Level, images: Array, predictor: Predictor, poses: FloatArray, rounds: int, threads: int
) -> Measured:
    """Newton's method on Σ yᵀ P y, with y the volumes at a point and P the predictor's inverse covariance.

    Moving each volume to its own prediction would leave alone the errors that similar volumes share, so all volumes
    take one joint step. The Hessian is taken to fall apart into nine independent movements, each with its own
    matrix over volumes. It and the slopes are kept from round to round for as long as the volumes move little.
    """
    previous, damping = np.zeros_like(poses), 1.0
    trust: FloatArray = np.ones(len(level.points))
    model = None
    for number in range(rounds):
        if model is None or number < FRESH_ROUNDS or _rms(poses - model.poses) > STALE * level.sigma_mm:
            del model  # it is large
            model = _LinearModel(level, images, predictor, poses, trust, threads)
            measured = model.measured
        else:
            measured = model.values_at(images, poses)
        scores, misfit = model.scores(measured, trust)
        trust = _trust(misfit)
        pulls = [(modes, to_pulls @ scores[..., index]) for index, (modes, to_pulls) in enumerate(model.modes)]
        step = np.array([-modes @ own.sum(1) for modes, own in pulls]).T @ model.movements.T
        step = (step - np.median(step, axis=0)) * measured.any(1, keepdims=True)  # a blank volume stays where it is
        if np.vdot(step, previous) < -0.5 * np.vdot(previous, previous):  # overshooting
            damping *= 0.6
        previous, lengths = step, np.linalg.norm(step, axis=1, keepdims=True)
        poses = poses + step * np.minimum(damping, level.sigma_mm / np.maximum(lengths, 1e-9))
        poses = poses - poses.mean(0)
        if _rms(step) < SETTLED * level.sigma_mm:
            break
    assert model is not None
    errors = np.array([_covariance(modes, own) for modes, own in pulls])
    return Measured(poses, np.tensordot(model.movements**2, errors, 1), model.coupling)


def _rms(moves: FloatArray) -> float:
    return float(np.sqrt(np.mean((moves**2).sum(1))))


class _LinearModel:
    """The cost near some `poses`: the images' slopes, the predictor's precision, and the Hessian's modes."""

    def __init__(
        self, level: Level, images: Array, predictor: Predictor, poses: FloatArray, trust: FloatArray, threads: int
    ) -> None:
        self.level, self.poses, self.trust, self.threads = level, poses, trust, threads
        placements = level.placements(poses)
        self.inside = (trust * level.in_view(placements)).astype(np.float32)
        rows = _sample_all(level, images, placements, self.inside, threads)
        self.coupling, self.movements = _movements(level, rows)
        products = _movement_products(level, rows, self.movements, threads)
        precision = predictor.precision(np.mean([part / max(np.trace(part), 1e-30) for part in products], axis=0))
        self.modes = map_threads(lambda product: _modes(precision * product), products, threads)
        self.others, self.firmness = leave_one_out(precision), np.diag(precision)
        self.measured = rows[:, 0].copy()
        # Slopes are the prediction's: a volume's own would share its noise, and pull it to where splines smooth most.
        self.slopes = self._predicted(rows.reshape(len(rows), -1)[:, rows.shape[2] :]).reshape(len(rows), 3, -1)

    def values_at(self, images: Array, poses: FloatArray) -> FloatArray:
        """(volumes, points), weighted as `measured` is."""
        placements = self.level.placements(poses)

        def sample(index: int) -> FloatArray:
            return self.level.values(images[index], placements[index]) * self.inside

        return np.array(map_threads(sample, range(len(images)), self.threads))

    def scores(self, measured: FloatArray, trust: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The cost's gradient (volumes, blocks, movements) under this `trust`, and each point's misfit without any."""
        predicted, reweighted = self._predicted(measured.copy()), ((trust / self.trust) ** 2).astype(np.float32)

        def score(index: int) -> FloatArray:
            own, expected = measured[index], predicted[index]
            gain = (own @ expected) / max(expected @ expected, 1e-30)
            return self.level.block_scores(self.slopes[index] * (reweighted * (own - gain * expected)))

        scores = np.array(map_threads(score, range(len(measured)), self.threads)) * self.firmness[:, None, None]
        misfit = self.firmness.astype(np.float32) @ (measured - predicted) ** 2 / self.trust**2
        return scores @ self.movements, misfit

    def _predicted(self, values: FloatArray) -> FloatArray:
        """In place, each row from the others."""

        def predict(part: slice) -> None:
            values[:, part] = self.others @ values[:, part]

        map_threads(predict, chunks(values.shape[1], POINTS_AT_ONCE), self.threads)
        return values


def _sample_all(level: Level, images: Array, placements: FloatArray, inside: FloatArray, threads: int) -> FloatArray:
    """(volumes, 4, points): values and slopes, times each point's weight."""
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


def _trust(misfit: FloatArray) -> FloatArray:
    """Points count less where they are poorly predicted, as in the sharpest bundles or where the brain pulses."""
    typical = np.median(misfit[misfit > 0]) if misfit.any() else 1.0
    return np.asarray(1 / np.sqrt(1 + misfit / typical))


def _modes(links: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One movement's patterns over the volumes, and the matrix from scores to Newton's pull on each pattern."""
    # Moving all volumes together costs nothing, which fixes the diagonal.
    hessian = links - np.diag(links.sum(1))
    firmness = np.maximum(np.abs(np.diag(hessian)), LEAST_CURVATURE * np.diag(links)) + 1e-30
    firmness = np.maximum(firmness, LEAST_CURVATURE * np.median(firmness))
    together = np.sqrt(firmness / firmness.sum())
    normalised = hessian / np.sqrt(np.outer(firmness, firmness))
    curvature, modes = np.linalg.eigh(normalised + 1e3 * np.outer(together, together))
    modes = modes[:, :-1] / np.sqrt(firmness)[:, None]
    return modes, modes.T / np.maximum(np.abs(curvature[:-1]), LEAST_CURVATURE)[:, None]


def _covariance(modes: FloatArray, pulls: FloatArray) -> FloatArray:
    """Of one movement's step between the volumes, from each block's pulls (modes, blocks)."""
    # Blocks are too few to show every pattern of error among many volumes, so each mode's own scatter is added.
    scatter = pulls - pulls.mean(1, keepdims=True)
    shared = scatter @ scatter.T
    return np.asarray(modes @ (shared + np.diag(np.diag(shared))) @ modes.T)
