"""Head motion and eddy currents of volumes that share one phase encoding."""

from functools import partial

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.scan import Scan
from tractlapse.core.vectors import upper_halves
from tractlapse.moved import moved_names
from tractlapse.preprocess.alignment import align_weighted
from tractlapse.preprocess.correction import Motion, Repairs
from tractlapse.preprocess.matching import Matcher, rigid_mean
from tractlapse.preprocess.pose_smoothing import eddy_course, head_course
from tractlapse.preprocess.poses import EDDY, PARAMETERS, Frame, Level, Measured, Scale, depth_in
from tractlapse.preprocess.prediction import Predictor

__getattr__ = moved_names(__name__)


COARSE, FINE = Scale(4.5, 6400, -6), Scale(2.0, 25_600, -5)
MOST_ROUNDS = 10
MOST_FULL_BYTES = 128 << 20
B0_ERROR_MM = 0.05  # of one b = 0 volume against another
TARGET_VOLUMES = (
    20  # the b = 0 volumes' target is the mean of about this many of the least weighted volumes, or a shell
)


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
            edges = self._edges(level, repairs, self.volumes[weighted])
            measured = align_weighted(level, edges, self.predictor, self.poses, MOST_ROUNDS, self.threads)
            self.poses = measured.poses
            del edges
        self.levels = self.levels[-1:]
        measured = self._with_b0s(eddy_course(measured, self.gradients.select(weighted)), repairs)
        runs = run_numbers(self.scan)[self.volumes]
        return self.frame.motion(*head_course(measured, self.gradients, runs, self.frame.phase_axis))

    def _edges(self, level: Level, repairs: Repairs, volumes: IntArray) -> Array:
        """In one array, which the system supplies in far fewer and larger pages; for a long scan, in 16 bits."""
        first = level.edges(repairs.volume(self.scan, volumes[0]))
        halved = len(volumes) * first.nbytes > MOST_FULL_BYTES
        edges = np.empty((len(volumes), *first.shape), np.uint16 if halved else np.float32)

        def fill(row: int) -> None:
            own = level.edges(repairs.volume(self.scan, volumes[row])) if row else first
            edges[row] = upper_halves(own) if halved else own

        map_threads(fill, range(len(volumes)), self.threads)
        return edges

    def _with_b0s(self, weighted: Measured, repairs: Repairs) -> Measured:
        """No weighted volume predicts a b = 0 volume, so the two kinds' means are matched across contrasts."""
        others, b0s = np.flatnonzero(self.gradients.weighted), np.flatnonzero(~self.gradients.weighted)
        poses, errors = np.zeros((len(self.volumes), PARAMETERS)), np.zeros((PARAMETERS, *[len(self.volumes)] * 2))
        poses[others], errors[:, others[:, None], others] = weighted.poses, weighted.errors
        if len(b0s):
            images = [repairs.volume(self.scan, volume) for volume in self.volumes[b0s]]
            nearest = poses[others[np.abs(others - b0s[:, None]).argmin(1)]]
            nearest[:, EDDY] = 0
            mean, moves = rigid_mean(images, self.scan.grid, self.depth, self.frame, nearest - nearest[0], self.threads)
            matcher = Matcher(self.scan.grid, self.depth, self.frame, partial(self._mean_weighted, poses, repairs))
            pose = matcher.match(mean, nearest[0])
            poses[b0s] = [self.frame.pose(move) for move in moves @ self.frame.motion(pose[None]).head]
            shared, own = matcher.variance(mean, pose)[:, None, None], B0_ERROR_MM**2 * np.eye(len(b0s))
            errors[:, b0s[:, None], b0s] = shared + own
        return Measured(poses, errors, weighted.coupling)

    def _mean_weighted(self, poses: FloatArray, repairs: Repairs, level: Level) -> FloatArray:
        bvals = np.where(self.gradients.weighted, self.gradients.bvals, np.inf)
        limit = np.sort(bvals)[min(TARGET_VOLUMES, self.gradients.weighted.sum()) - 1]
        placements = level.placements(poses)

        def sample(index: int) -> FloatArray:
            spline = level.spline(repairs.volume(self.scan, self.volumes[index]))
            return np.asarray(level.sample(spline, placements[index])[0])

        lowest = np.flatnonzero(bvals <= 1.1 * limit).tolist()
        return np.asarray(np.mean(map_threads(sample, lowest, self.threads), axis=0))


def run_numbers(scan: Scan) -> IntArray:
    """For each volume, the run it came from."""
    sizes = [run.volumes for run in scan.runs] or [len(scan.data)]
    return np.repeat(np.arange(len(sizes)), sizes)
