"""Measuring where each volume lies: weighted volumes against their predictions, baselines against the mean image."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tractlapse.arrays import Array, FloatArray
from tractlapse.compiled import chunks, map_threads
from tractlapse.geometry import Grid
from tractlapse.preprocess.poses import RIGID, Frame, Level, Measured, Scale
from tractlapse.preprocess.prediction import Predictor, leave_one_out

OUTLINE, BROAD_PATCHES, FINE_PATCHES = Scale(4.5, 6400, -8), Scale(2, 512, 10, 3.5), Scale(1, 1536, 7, 2.5)
SETTLED_MM = 0.02
RIDGE = 1e-4
LEAST_CURVATURE = 0.01  # of a combination of volumes, relative to that of a single one
BASELINE_ROUNDS = 30
RESIDUAL_FLOOR = 0.05  # of a typical patch's variance, so that no patch weighs without bound
POINTS_AT_ONCE = 4096


def align_weighted(
    level: Level, images: list[FloatArray], predictor: Predictor, poses: FloatArray, rounds: int, threads: int
) -> Measured:
    """Newton's method on Σ yᵀ P y, with y the volumes at a point and P the predictor's inverse covariance.

    Moving each volume to its own prediction would leave alone the errors that similar volumes share, so all volumes
    take one joint step. The Hessian is taken to fall apart into nine independent movements, each with its own
    matrix over volumes.
    """
    previous, damping, trust = np.zeros_like(poses), 1.0, np.ones(len(level.points))
    for _ in range(rounds):
        rows = _sample_all(level, images, level.placements(poses), trust, threads)
        coupling, movements = _movements(level, rows)
        products = _movement_products(level, rows, movements, threads)
        precision = predictor.precision(sum(product / max(np.trace(product), 1e-30) for product in products))
        measured = rows[:, 0].copy()
        scores = _scores(level, measured, rows, precision, threads) @ movements
        trust = _trust(np.diag(precision).astype(np.float32) @ (measured - rows[:, 0]) ** 2 / trust**2)
        solved = [_solve(precision * product, scores[..., index]) for index, product in enumerate(products)]
        step = np.array([shifts for shifts, _ in solved]).T @ movements.T
        step -= np.median(step, axis=0)
        if np.vdot(step, previous) < -0.5 * np.vdot(previous, previous):  # overshooting
            damping *= 0.6
        previous, lengths = step, np.linalg.norm(step, axis=1, keepdims=True)
        poses = poses + step * np.minimum(damping, level.sigma_mm / np.maximum(lengths, 1e-9))
        poses = poses - poses.mean(0)
        if np.sqrt(np.mean(lengths**2)) < SETTLED_MM * level.sigma_mm:
            break
    return Measured(poses, np.tensordot(movements**2, np.array([errors for _, errors in solved]), 1), coupling)


@dataclass(frozen=True)
class Match:
    pose: FloatArray
    pulls: FloatArray  # (blocks, 9): how far each block of points would move the pose
    cost: float


def align_rigidly(level: Level, image: FloatArray, target: FloatArray, pose: FloatArray) -> Match:
    """The rigid pose, from `pose`, at which an image best matches `target`, given at the level's points.

    Minimises Σ log(1 − r²) over small patches, so tissue may be brighter than its surround in one image and darker in
    the other, and a coil's uneven gain plays no part.
    """
    pose, previous, stride = pose.copy(), np.zeros(len(pose)), 1.0
    fixed = _centred(target.reshape(-1, level.patch_points))
    floor = RESIDUAL_FLOOR * np.median((fixed**2).sum(1)) + 1e-30
    for _ in range(BASELINE_ROUNDS):
        placement = level.placements(pose[None])
        rows = _centred(level.sample(image, placement[0]).reshape(4, *fixed.shape))
        moving, slopes = rows[0], rows[1:]
        energy = (moving**2).sum(1, keepdims=True) + 1e-30
        gain = (moving * fixed).sum(1, keepdims=True) / energy
        residual = gain * moving - fixed
        inside = level.in_view(placement).reshape(fixed.shape)
        weight = (inside / np.sqrt((residual**2).sum(1, keepdims=True) + floor)).astype(np.float32)
        slopes = (slopes - moving * (slopes * moving).sum(2, keepdims=True) / energy) * (gain * weight)
        design = level.design(slopes.reshape(3, -1))[RIGID]
        scores = level.block_scores((slopes * residual * weight).reshape(3, -1))
        pulls = np.zeros_like(scores)
        pulls[:, RIGID] = scores[:, RIGID] @ np.linalg.inv(_regular(design @ design.T))
        step = -pulls.sum(0)
        length = float(np.linalg.norm(step))
        # Steps between unlike contrasts fall short, so they are lengthened while they keep their heading.
        stride = 1.5 * stride if step @ previous > 0.5 * length * np.linalg.norm(previous) else 1.0
        previous = step
        pose += step * min(stride, level.sigma_mm / max(length, 1e-9))
        if length < SETTLED_MM * level.sigma_mm / 4:
            break
    unexplained = ((residual**2).sum(1) + floor) / ((fixed**2).sum(1) + floor)
    return Match(pose, pulls, float(np.mean(np.log(unexplained) * inside.mean(1))))


class Matcher:
    """Rigid registration to one target, of images that may have another contrast."""

    def __init__(self, grid: Grid, depth: FloatArray, frame: Frame, target: Callable[[Level], FloatArray]) -> None:
        """`target` gives the target's values at a level's points."""
        self.levels = [Level(grid, depth, frame, scale) for scale in (OUTLINE, BROAD_PATCHES, FINE_PATCHES)]
        self.targets = [target(level) for level in self.levels]
        self.brain = depth > 0

    def match(self, volume: Array, start: FloatArray) -> Match:
        """Patches match only from nearby. The outline reaches far but is easily misled, so it only offers starts."""
        outline, broad, fine = self.levels
        flattened = outline.spline(np.minimum(volume, np.median(volume[self.brain])))
        rough = align_rigidly(outline, flattened, self.targets[0], start).pose
        unturned = np.r_[rough[:3], np.zeros(len(rough) - 3)]
        spline, candidates = broad.spline(volume), []
        for pose in (start, unturned, rough):
            pose = align_rigidly(broad, spline, self.targets[1], pose).pose
            if all(np.linalg.norm(pose - other) > fine.sigma_mm for other in candidates):
                candidates.append(pose)
        spline = fine.spline(volume)
        return min((align_rigidly(fine, spline, self.targets[2], pose) for pose in candidates), key=lambda m: m.cost)


def _centred(patches: FloatArray) -> FloatArray:
    return np.asarray(patches - patches.mean(-1, keepdims=True))


def _sample_all(
    level: Level, images: list[FloatArray], placements: FloatArray, trust: FloatArray, threads: int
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
    single = _regular(sum((design := level.design(slopes)) @ design.T for slopes in some))
    shared = level.design(rows[:, 1:].mean(0))
    return single, linalg.eigh((shared @ shared.T).astype(float), single)[1]


def _movement_products(level: Level, rows: FloatArray, movements: FloatArray, threads: int) -> list[FloatArray]:
    """For each movement, the products (volumes, volumes) of the changes that it makes to the images."""

    def products(generator: FloatArray) -> FloatArray:
        change = np.einsum("van,an->vn", rows[:, 1:], generator.astype(np.float32) @ level.homogeneous.T)
        return np.asarray(change @ change.T, float)

    return map_threads(products, np.tensordot(movements.T, level.frame.generators(), 1), threads)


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
        return level.block_scores(rows[index, 1:] * (measured[index] - gain * predicted)) * precision[index, index]

    map_threads(predict, chunks(flat.shape[1], POINTS_AT_ONCE), threads)
    return np.array(map_threads(score, range(len(rows)), threads))


def _trust(misfit: FloatArray) -> FloatArray:
    """Points count less where they are poorly predicted, as in the sharpest bundles or where the brain pulses."""
    typical = np.median(misfit[misfit > 0]) if misfit.any() else 1.0
    return np.asarray(1 / np.sqrt(1 + misfit / typical))


def _solve(links: FloatArray, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One movement's Newton step for each volume, and its covariance, from the scores (volumes, blocks)."""
    # Moving all volumes together costs nothing, which fixes the diagonal.
    hessian = links - np.diag(links.sum(1))
    firmness = np.maximum(np.abs(np.diag(hessian)), LEAST_CURVATURE * np.diag(links)) + 1e-30
    together = np.sqrt(firmness / firmness.sum())
    normalised = hessian / np.sqrt(np.outer(firmness, firmness))
    curvature, modes = np.linalg.eigh(normalised + 1e3 * np.outer(together, together))
    modes = modes[:, :-1] / np.sqrt(firmness)[:, None]
    pulls = modes.T @ scores / np.maximum(np.abs(curvature[:-1]), LEAST_CURVATURE)[:, None]
    return -modes @ pulls.sum(1), (modes * pulls.var(1) * pulls.shape[1]) @ modes.T


def _regular(matrix: FloatArray) -> FloatArray:
    return np.asarray(matrix + (RIDGE * np.trace(matrix) / len(matrix) + 1e-30) * np.eye(len(matrix)), float)
