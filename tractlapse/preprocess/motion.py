"""Head motion and eddy currents of volumes that share one phase encoding."""

from functools import partial

import numpy as np

from tractlapse.arrays import BoolArray, FloatArray, IntArray
from tractlapse.compiled import map_threads
from tractlapse.preprocess.alignment import Matcher, align_weighted
from tractlapse.preprocess.correction import Motion, Repairs
from tractlapse.preprocess.course import eddy_course, head_course
from tractlapse.preprocess.poses import PARAMETERS, RIGID, Frame, Level, Measured, Scale, depth_in
from tractlapse.preprocess.prediction import Predictor
from tractlapse.scan import Scan

COARSE, FINE = Scale(4.5, 6400, -6), Scale(2.0, 25_600, -5)
MOST_ROUNDS = 10
TARGET_VOLUMES = 20  # the baselines' target is the mean of about this many of the least weighted volumes, or a shell


class MotionFit:
    """Registers the scan's `volumes`. It can go on from where it was once slices have been repaired."""

    def __init__(self, scan: Scan, volumes: IntArray, mask: BoolArray, phase_axis: int, threads: int) -> None:
        self.scan, self.volumes, self.threads = scan, volumes, threads
        self.gradients = scan.gradients.select(volumes)
        self.frame, self.depth = Frame.around(scan.grid, mask, phase_axis), depth_in(mask, scan.grid)
        self.levels = [Level(scan.grid, self.depth, self.frame, scale) for scale in (COARSE, FINE)]
        self.predictor = Predictor(self.gradients.select(self.gradients.weighted))
        self.poses = np.zeros((self.gradients.weighted.sum(), PARAMETERS))

    def refine(self, repairs: Repairs) -> Motion:
        weighted = self.gradients.weighted
        for level in self.levels:
            edges = map_threads(partial(self._edges, level, repairs), self.volumes[weighted], self.threads)
            measured = align_weighted(level, edges, self.predictor, self.poses, MOST_ROUNDS, self.threads)
            self.poses = measured.poses
            del edges
        self.levels = self.levels[-1:]
        measured = self._with_baselines(eddy_course(measured, self.gradients.select(weighted)), repairs)
        runs = run_numbers(self.scan)[self.volumes]
        return self.frame.motion(*head_course(measured, self.gradients, runs, self.frame.phase_axis))

    def _edges(self, level: Level, repairs: Repairs, volume: int) -> FloatArray:
        return level.edges(repairs.volume(self.scan, volume))

    def _with_baselines(self, weighted: Measured, repairs: Repairs) -> Measured:
        """No weighted volume predicts a baseline, so baselines are matched to their mean across contrasts."""
        others, baselines = np.flatnonzero(self.gradients.weighted), np.flatnonzero(~self.gradients.weighted)
        poses, errors = np.zeros((len(self.volumes), PARAMETERS)), np.zeros((PARAMETERS, *[len(self.volumes)] * 2))
        poses[others], errors[:, others[:, None], others] = weighted.poses, weighted.errors
        if len(baselines):
            matcher = Matcher(self.scan.grid, self.depth, self.frame, partial(self._mean_weighted, poses, repairs))
            poses[baselines, RIGID] = poses[others[np.abs(others - baselines[:, None]).argmin(1)], RIGID]
            matches = map_threads(
                lambda index: matcher.match(repairs.volume(self.scan, self.volumes[index]), poses[index]),
                baselines,
                self.threads,
            )
            poses[baselines], pulls = [match.pose for match in matches], np.array([match.pulls for match in matches])
            errors[:, baselines[:, None], baselines] = np.einsum("vbp,wbp->pvw", pulls, pulls)
        return Measured(poses, errors, weighted.coupling)

    def _mean_weighted(self, poses: FloatArray, repairs: Repairs, level: Level) -> FloatArray:
        bvals = np.where(self.gradients.weighted, self.gradients.bvals, np.inf)
        limit = np.sort(bvals)[min(TARGET_VOLUMES, self.gradients.weighted.sum()) - 1]
        placements = level.placements(poses)

        def sample(index: int) -> FloatArray:
            return level.sample(level.spline(repairs.volume(self.scan, self.volumes[index])), placements[index])[0]

        return np.asarray(np.mean(map_threads(sample, np.flatnonzero(bvals <= 1.1 * limit), self.threads), axis=0))


def run_numbers(scan: Scan) -> IntArray:
    """For each volume, the run it came from."""
    sizes = [run.volumes for run in scan.runs] or [len(scan.data)]
    return np.repeat(np.arange(len(sizes)), sizes)
