"""Rigid registration of b = 0 volumes: to one another, and across contrasts to the weighted volumes.

The cost is Σ log(1 − r²) over small patches inside the brain. Tissue may thus be brighter than its surround in one
image and darker in the other, and a coil's uneven gain plays no part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Grid, inverse
from tractlapse.preprocess import splines
from tractlapse.preprocess.poses import PARAMETERS, RIGID, Frame, Level, Scale, regular

OUTLINE, BROAD_PATCHES, FINE_PATCHES = Scale(4.5, 6400, -8), Scale(2, 512, 10, 3.5), Scale(1, 1536, 7, 2.5)
MOST_ROUNDS = 30
SETTLED = 0.005  # the step at which to stop, as a share of the smoothing
RESIDUAL_FLOOR = 0.05  # of a typical patch's variance, so that no patch weighs without bound
PROBE_MM = 0.5


@dataclass(frozen=True)
class _Look:
    cost: float
    scores: FloatArray  # (blocks, 6): each block's part of the cost's gradient
    curvature: FloatArray  # (6, 6), as Gauss-Newton estimates it


class Matcher:
    def __init__(self, grid: Grid, depth: FloatArray, frame: Frame, target: Callable[[Level], FloatArray]) -> None:
        """`target` gives the target's values at a level's points."""
        self.levels = [Level(grid, depth, frame, scale) for scale in (OUTLINE, BROAD_PATCHES, FINE_PATCHES)]
        self.targets = {level: _centred(target(level).reshape(-1, level.patch_points)) for level in self.levels}
        self.brain = depth > 0

    def match(self, volume: Array, start: FloatArray) -> FloatArray:
        """The volume's pose. Patches match only from nearby; the outline is easily misled, so it only offers starts."""
        outline, broad, fine = self.levels
        rough, _ = self._descend(outline, outline.spline(np.minimum(volume, np.median(volume[self.brain]))), start)
        spline, candidates = broad.spline(volume), list[FloatArray]()
        for pose in (start, np.r_[rough[:3], np.zeros(PARAMETERS - 3)], rough):
            pose, _ = self._descend(broad, spline, pose)
            if all(np.linalg.norm(pose - other) > fine.sigma_mm for other in candidates):
                candidates.append(pose)
        spline = fine.spline(volume)
        return min((self._descend(fine, spline, pose) for pose in candidates), key=lambda found: found[1])[0]

    def variance(self, volume: Array, pose: FloatArray) -> FloatArray:
        """Of each of a match's nine numbers. The curvature is probed, since Gauss-Newton's counts noise as detail."""
        fine = self.levels[-1]
        spline, probes = fine.spline(volume), PROBE_MM * np.eye(PARAMETERS)[RIGID]
        ahead, behind = ([self._look(fine, spline, pose + s * p).scores.sum(0) for p in probes] for s in (1, -1))
        curvature = (np.array(ahead) - behind) / (2 * PROBE_MM)
        pulls = self._look(fine, spline, pose).scores @ np.linalg.inv(regular((curvature + curvature.T) / 2))
        return np.asarray(np.r_[(pulls**2).sum(0), 0, 0, 0])

    def _descend(self, level: Level, spline: FloatArray, start: FloatArray) -> tuple[FloatArray, float]:
        pose, previous, stride = start.copy(), np.zeros(RIGID.stop), 1.0
        for _ in range(MOST_ROUNDS):
            look = self._look(level, spline, pose)
            step = -np.linalg.solve(regular(look.curvature), look.scores.sum(0))
            length = float(np.linalg.norm(step))
            # Steps between unlike contrasts fall short, so they are lengthened while they keep their heading.
            stride = 1.5 * stride if step @ previous > 0.5 * length * np.linalg.norm(previous) else 1.0
            pose[RIGID] += step * min(stride, level.sigma_mm / max(length, 1e-9))
            previous = step
            if length < SETTLED * level.sigma_mm:
                break
        return pose, look.cost

    def _look(self, level: Level, spline: FloatArray, pose: FloatArray) -> _Look:
        fixed, placement = self.targets[level], level.placements(pose[None])
        rows = _centred(level.sample(spline, placement[0]).reshape(4, *fixed.shape))
        moving, slopes, inside = rows[0], rows[1:], level.in_view(placement).reshape(fixed.shape)
        energy = _sums(moving, moving) + 1e-30
        gain, variance = _sums(moving, fixed) / energy, _sums(fixed, fixed)
        residual, floor = gain * moving - fixed, RESIDUAL_FLOOR * np.median(variance) + 1e-30
        unexplained = _sums(residual, residual) + floor
        weight = (inside / np.sqrt(unexplained)).astype(np.float32)
        slopes = (slopes - moving * (_sums(slopes, moving) / energy)) * (gain * weight)
        design = level.design(slopes.reshape(3, -1))[RIGID]
        scores = level.block_scores((slopes * (residual * weight)).reshape(3, -1))[:, RIGID]
        return _Look(float(np.mean(np.log(unexplained / (variance + floor)) * inside)), scores, design @ design.T)


def rigid_mean(
    images: Sequence[Array], grid: Grid, depth: FloatArray, frame: Frame, starts: FloatArray, threads: int = 1
) -> tuple[FloatArray, FloatArray]:
    """The images' mean, lying as the first does, and the move (images, 4, 4) from there to each."""
    total = images[0].astype(np.float32)
    if len(images) == 1:
        return total, np.eye(4)[None]
    matcher = Matcher(grid, depth, frame, lambda level: level.sample(level.spline(images[0]), frame.to_world)[0])
    poses = map_threads(lambda index: matcher.match(images[index], starts[index]), range(1, len(images)), threads)
    moves, points = frame.motion(np.array([np.zeros(PARAMETERS), *poses])).head, grid.points().astype(np.float32)
    for image, move in zip(images[1:], moves[1:], strict=True):
        total += splines.sample(splines.coefficients(image), inverse(grid.affine) @ move, points).reshape(grid.shape)
    return total / len(images), moves


def _centred(patches: FloatArray) -> FloatArray:
    return np.asarray(patches - patches.mean(-1, keepdims=True))


def _sums(one: FloatArray, other: FloatArray) -> FloatArray:
    """Each patch's inner product."""
    return np.asarray(np.einsum("...i,...i->...", one, other)[..., None])
