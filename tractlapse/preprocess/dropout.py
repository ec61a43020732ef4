"""Finding slices that lost signal, and replacing them by their prediction (Andersson et al. 2016).

Only whole slices of single volumes are judged. An injury is local and present in every volume, so the prediction
contains it too, and it is never repaired away.
"""

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, indices_of, ratio, unmask
from tractlapse.core.compiled import bare_kernel, chunks, kernel, map_threads
from tractlapse.core.geometry import inverse
from tractlapse.core.masking import grown
from tractlapse.core.scan import Gradients, Scan
from tractlapse.preprocess import splines
from tractlapse.preprocess.correction import Correction, Repairs
from tractlapse.preprocess.prediction import Predictor, leave_one_out
from tractlapse.preprocess.resample import Sampler

DEVIATIONS = 4.0
LEAST_LOSS, CERTAIN_LOSS = 0.07, 0.25
INTACT = 0.8  # slices with less of their signal are kept out of the statistics
LEAST_AREA_MM2 = 1500.0
DARKEST_VOLUME = 0.8  # a volume that is darker as a whole has lost signal in every slice
PEERS = 6  # volumes that a shell needs for that to be told
SURROUND_MM = 9.0
FITTED_POINTS = 20_000
MAD_TO_SD = 1.4826


class DropoutSearch:
    """Compares the scan's `volumes`, which share one phase encoding, with their predictions."""

    def __init__(self, scan: Scan, volumes: IntArray, mask: BoolArray, threads: int) -> None:
        self.scan, self.volumes, self.mask, self.threads = scan, volumes, mask, threads
        self.gradients = scan.gradients.select(volumes)
        self.region = grown(mask, scan.grid, SURROUND_MM)
        self.predictor = Predictor(self.gradients)
        self.brain, self.flat = indices_of(mask).astype(np.float32), np.flatnonzero(mask)
        self.slices = np.nonzero(mask)[scan.slice_axis].copy()

    def repairs(self, correction: Correction) -> Repairs:
        """All slices judged afresh, against predictions that the correction's own repairs have cleaned."""
        sampler = Sampler(self.scan, correction, self.scan.grid.points(self.region))
        predicted = self._predict(sampler)
        to_corrected = inverse(self.scan.affine) @ inverse(sampler.to_acquired[self.volumes]) @ self.scan.affine
        known = self.region.copy()
        known[self.region] = sampler.covered()

        def shown(row: int, voxels: Array) -> tuple[FloatArray, BoolArray]:
            """The prediction at voxels of the volume as acquired, and where there is one."""
            spline = splines.coefficients(unmask(predicted[row], self.region))
            valid = np.empty(len(voxels), bool)
            _known_at(known, to_corrected[row], np.ascontiguousarray(voxels, np.float32), valid)
            return splines.sample(spline, to_corrected[row], voxels), valid

        def compare(row: int) -> FloatArray:
            return self._slice_ratios(self.volumes[row], *shown(row, self.brain))

        ratios = np.array(map_threads(compare, range(len(self.volumes)), self.threads))
        scales = correction.gains[self.volumes] / np.linalg.det(to_corrected)
        areas = np.bincount(self.slices, minlength=ratios.shape[1])
        signal, levels, lost = judge_slices(ratios * scales[:, None], areas, self.gradients)

        def replace(row: int) -> FloatArray:
            stack = np.moveaxis(self.scan.data[self.volumes[row]], self.scan.slice_axis, 0)[lost[row]]
            voxels = np.moveaxis(np.indices(self.mask.shape), (1 + self.scan.slice_axis, 0), (0, -1))[lost[row]]
            values, valid = shown(row, voxels.reshape(-1, 3))
            values = np.maximum(values * levels[row] / scales[row], 0)
            return np.asarray(np.where(valid, values, stack.ravel()).reshape(stack.shape), np.float32)

        table = np.full((len(self.scan.data), signal.shape[1]), np.nan, np.float32)
        table[self.volumes] = signal
        if not lost.any():
            return Repairs(signal=table)
        rows, slices = np.nonzero(lost)
        patches = np.concatenate(map_threads(replace, np.unique(rows), self.threads))
        return Repairs(np.c_[self.volumes[rows], slices], patches, table)

    def _predict(self, sampler: Sampler) -> FloatArray:
        """(volumes, points of the region)."""
        values = np.empty((len(self.volumes), len(sampler.points)), np.float32)

        def sample(row: int) -> None:
            values[row] = sampler.values(self.volumes[row])

        map_threads(sample, range(len(values)), self.threads)
        brain = np.flatnonzero(self.mask[self.region])
        some = values[:, brain[:: max(1, len(brain) // FITTED_POINTS)]].astype(float)
        weights = leave_one_out(self.predictor.precision(some @ some.T))

        def predict(part: slice) -> None:
            values[:, part] = weights @ values[:, part]

        map_threads(predict, chunks(values.shape[1], 4096), self.threads)
        return values

    def _slice_ratios(self, volume: int, predicted: FloatArray, valid: BoolArray) -> FloatArray:
        """Measured over predicted signal in each slice; NaN where the slice holds too little brain."""
        grid, axis = self.scan.grid, self.scan.slice_axis
        values = self.scan.data[volume].take(self.flat).astype(np.float32)
        measured, expected, count = _slice_sums(self.slices, values, predicted, valid, grid.shape[axis])
        enough = count * grid.voxel_volume / grid.voxel_mm[axis] >= LEAST_AREA_MM2
        return np.where(enough & (expected > 0), ratio(measured, expected), np.nan)


@bare_kernel
def _known_at(known: BoolArray, affine: FloatArray, voxels: FloatArray, valid: BoolArray) -> None:
    for n in range(len(voxels)):
        x, y, z = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        i = np.rint(affine[0, 0] * x + affine[0, 1] * y + affine[0, 2] * z + affine[0, 3])
        j = np.rint(affine[1, 0] * x + affine[1, 1] * y + affine[1, 2] * z + affine[1, 3])
        k = np.rint(affine[2, 0] * x + affine[2, 1] * y + affine[2, 2] * z + affine[2, 3])
        inside = 0 <= i < known.shape[0] and 0 <= j < known.shape[1] and 0 <= k < known.shape[2]
        valid[n] = inside and known[int(i), int(j), int(k)]


@kernel
def _slice_sums(slices: IntArray, measured: Array, predicted: Array, valid: BoolArray, size: int) -> FloatArray:
    sums = np.zeros((3, size))
    for n in range(len(slices)):
        if valid[n]:
            sums[0, slices[n]] += measured[n]
            sums[1, slices[n]] += predicted[n]
            sums[2, slices[n]] += 1
    return sums


def judge_slices(ratios: FloatArray, areas: Array, gradients: Gradients) -> tuple[FloatArray, FloatArray, BoolArray]:
    """From ratios (volumes, slices): each slice's relative signal, each volume's level, and which slices are lost."""
    b0s = ~gradients.weighted
    ratios = np.where(b0s[:, None] & (b0s.sum() < 2), np.nan, ratios)  # nothing predicts a lone b = 0 volume
    # Every other slice may be lost, as when the head moved during one sweep, so the brighter ones set the level.
    bright = _quantile(ratios, 1, 1.0, 0.75)
    levels = _quantile(np.where(ratios > INTACT * bright, ratios, np.nan), 1, 1.0)
    for shell in gradients.shells():
        if len(shell) >= PEERS:
            levels[shell] = np.where(levels[shell] < DARKEST_VOLUME * np.median(levels[shell]), 1, levels[shell])
    signal = ratios / np.maximum(levels, 1e-6)
    signal = signal / np.maximum(_quantile(signal, 0, 1.0), 1e-6)
    # Slices through few, aligned fibres vary more with the gradient than others, and volumes more at high b.
    scatter = np.where(signal > INTACT, MAD_TO_SD * np.abs(signal - 1), np.nan)
    typical = max(_quantile(scatter.reshape(1, -1), 1, 0.0).item(), 1e-6)
    by_volume, by_area = np.clip(_quantile(scatter, 1, typical) / typical, 1, 3), np.sqrt(areas.max() / (areas + 1))
    by_slice = np.maximum(_quantile(scatter / by_volume, 0, typical), typical * by_area)
    limit = np.clip(DEVIATIONS * by_volume * by_slice, LEAST_LOSS, CERTAIN_LOSS * by_area)
    return signal, levels[:, 0], np.asarray(1 - signal > limit)


def _quantile(table: FloatArray, axis: int, default: float, share: float = 0.5) -> FloatArray:
    """Of the values that are not NaN, keeping the axis; `default` where there are none."""
    empty = np.isnan(table).all(axis, keepdims=True)
    return np.asarray(np.nanquantile(np.where(empty, default, table), share, axis, keepdims=True))
