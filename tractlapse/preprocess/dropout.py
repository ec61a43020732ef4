"""Finding slices that lost signal, and replacing them by their prediction (Andersson et al. 2016).

Only whole slices of single volumes are judged. An injury is local and present in every volume, so the prediction
contains it too, and it is never repaired away.
"""

from dataclasses import replace

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, indices_of, ratio, unmask
from tractlapse.core.compiled import bare_kernel, chunks, kernel, map_threads
from tractlapse.core.geometry import inverse
from tractlapse.core.masking import grown
from tractlapse.core.scan import Gradients, Scan
from tractlapse.preprocess import splines
from tractlapse.preprocess.correction import Correction, Repairs
from tractlapse.preprocess.prediction import Predictor, leave_one_out
from tractlapse.preprocess.resample import VOLUMES_AT_ONCE, Sampler

DEVIATIONS = 4.0
LEAST_LOSS, CERTAIN_LOSS = 0.07, 0.25
INTACT = 0.8  # slices with less of their signal are kept out of the statistics
LEAST_AREA_MM2 = 1500.0
DARKEST_VOLUME = 0.8  # a volume that is darker as a whole has lost signal in every slice
PEERS = 6  # volumes that a shell needs for that to be told
SURROUND_MM = 9.0
JUDGED_MM = 3.2  # the widest spacing within a slice to which its voxels are thinned
FITTED_POINTS = 20_000
MAD_TO_SD = 1.4826


class DropoutSearch:
    """Compares the scan's `volumes`, which share one phase encoding, with their predictions.

    A slice is judged by its sum, for which every few rows and columns of a fine scan are enough.
    """

    def __init__(self, scan: Scan, volumes: IntArray, mask: BoolArray, threads: int) -> None:
        self.scan, self.volumes, self.mask, self.threads = scan, volumes, mask, threads
        self.gradients = scan.gradients.select(volumes)
        self.region = grown(mask, scan.grid, SURROUND_MM)
        self.predictor = Predictor(self.gradients)
        strides = np.maximum(JUDGED_MM // scan.grid.voxel_mm, 1).astype(int)
        strides[scan.slice_axis] = 1
        self.rows = tuple(slice(None, None, stride) for stride in strides)
        self.judged = replace(scan, data=scan.data[:, *self.rows], affine=scan.affine @ np.diag([*strides, 1]))
        self.brain = indices_of(mask[self.rows])

    def repairs(self, correction: Correction) -> Repairs:
        """All slices judged afresh, against predictions that the correction's own repairs have cleaned."""
        axis, earlier = self.scan.slice_axis, correction.repairs
        in_plane = (rows for number, rows in enumerate(self.rows) if number != axis)
        thinned = replace(correction, repairs=replace(earlier, slices=earlier.slices[:, *in_plane]))
        prediction = _Prediction(self.judged, thinned, self.volumes, self.region[self.rows], self.threads)
        others = prediction.of_all(self.predictor, self.mask[self.rows])

        ratios = self._slice_ratios(prediction)
        scales = correction.gains[self.volumes] / np.linalg.det(prediction.to_corrected)
        areas = np.bincount(self.brain[:, axis], minlength=ratios.shape[1])
        signal, levels, lost = judge_slices(ratios * scales[:, None], areas, self.gradients)
        table = np.full((len(self.scan.data), signal.shape[1]), np.nan, np.float32)
        table[self.volumes] = signal
        if not lost.any():
            return Repairs(signal=table)

        rows, slices = np.nonzero(lost)
        if self.judged.data.shape != self.scan.data.shape:
            prediction = _Prediction(self.scan, correction, self.volumes, self.region, self.threads)
            prediction.of_some(np.unique(rows), others)

        def patch(row: int) -> FloatArray:
            stack = np.moveaxis(self.scan.data[self.volumes[row]], axis, 0)[lost[row]]
            voxels = np.moveaxis(np.indices(self.mask.shape), (1 + axis, 0), (0, -1))[lost[row]]
            values, valid = prediction.shown(row, voxels.reshape(-1, 3))
            values = np.maximum(values * levels[row] / scales[row], 0)
            return np.asarray(np.where(valid, values, stack.ravel()).reshape(stack.shape), np.float32)

        patches = np.concatenate(map_threads(patch, np.unique(rows), self.threads))
        return Repairs(np.c_[self.volumes[rows], slices], patches, table)

    def _slice_ratios(self, prediction: "_Prediction") -> FloatArray:
        """(volumes, slices): measured over predicted signal; NaN where the slice holds too little brain."""
        grid, axis = self.judged.grid, self.scan.slice_axis
        voxels, slices = self.brain.astype(np.float32), self.brain[:, axis].copy()
        flat = np.ravel_multi_index(tuple(self.brain.T), grid.shape)

        def compare(row: int) -> FloatArray:
            values = self.judged.data[self.volumes[row]].take(flat).astype(np.float32)
            measured, expected, count = _slice_sums(slices, values, *prediction.shown(row, voxels), grid.shape[axis])
            enough = count * grid.voxel_volume / grid.voxel_mm[axis] >= LEAST_AREA_MM2
            return np.where(enough & (expected > 0), ratio(measured, expected), np.nan)

        return np.array(map_threads(compare, range(len(self.volumes)), self.threads))


class _Prediction:
    """Volumes as the others predict them, within a `region` of the corrected scan. Rows number the `volumes`."""

    def __init__(self, scan: Scan, correction: Correction, volumes: IntArray, region: BoolArray, threads: int) -> None:
        self.volumes, self.region, self.threads = volumes, region, threads
        self.sampler = Sampler(scan, correction, scan.grid.points(region))
        self.to_corrected = inverse(scan.affine) @ inverse(self.sampler.to_acquired[volumes]) @ scan.affine
        self.known = unmask(self.sampler.covered(), region)
        self.values: dict[int, FloatArray] = {}

    def of_all(self, predictor: Predictor, brain: BoolArray) -> FloatArray:
        """Predict every volume. Returns the weights (volumes, volumes) of the others in each."""
        values = self._sampled(slice(None))
        inside = np.flatnonzero(brain[self.region])
        some = values[:, inside[:: max(1, len(inside) // FITTED_POINTS)]].astype(float)
        others = leave_one_out(predictor.precision(some @ some.T))

        def predict(part: slice) -> None:
            values[:, part] = others @ values[:, part]

        map_threads(predict, chunks(values.shape[1], 4096), self.threads)
        self.values = dict(enumerate(values))
        return others

    def of_some(self, rows: IntArray, others: FloatArray) -> None:
        """Predict these rows alone, which never needs all volumes in memory."""
        values = np.zeros((len(rows), len(self.sampler.points)), np.float32)
        for block in chunks(len(self.volumes), VOLUMES_AT_ONCE):
            sampled = self._sampled(block)
            for part in chunks(values.shape[1], 1 << 16):
                values[:, part] += others[rows, block] @ sampled[:, part]
        self.values = dict(zip(rows.tolist(), values, strict=True))

    def shown(self, row: int, voxels: Array) -> tuple[FloatArray, BoolArray]:
        """The prediction at voxels of the volume as acquired, and where there is one."""
        spline = splines.coefficients(unmask(self.values[row], self.region))
        valid = np.empty(len(voxels), bool)
        _known_at(self.known, self.to_corrected[row], np.ascontiguousarray(voxels, np.float32), valid)
        return splines.sample(spline, self.to_corrected[row], voxels), valid

    def _sampled(self, rows: slice) -> FloatArray:
        volumes = self.volumes[rows]
        values = np.empty((len(volumes), len(self.sampler.points)), np.float32)

        def sample(row: int) -> None:
            values[row] = self.sampler.values(volumes[row])

        map_threads(sample, range(len(volumes)), self.threads)
        return values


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
