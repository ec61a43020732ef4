"""RESTORE (Chang et al. 2005): a nonlinear tensor fit that finds outlying measurements and leaves them out."""

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.compiled import chunks, kernel, map_threads
from tractlapse.core.errors import InputError
from tractlapse.core.masking import local_mean
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.models.tensor import COLUMNS, ROWS, TensorField, composed, eigen, reoriented

PARAMETERS = 7  # six components and ln S0
GAUSSIAN_BVAL = 1550.0  # s/mm²: above this a tensor describes tissue poorly, so higher shells serve only at need
LEAST_BVAL, ENOUGH_VOLUMES, WORST_CONDITION = 650.0, 18, 5.0
SINGULAR_CONDITION = 100.0
OUTLIER_SIGMAS = 3.0
OUTLIER_SHARE = 1 / 3  # of the redundant measurements; leaving out more makes the fit itself unsound
NOISE_SCALE_MM = 8.0
MAD_TO_SIGMA = 1.4826
DIFFUSIVITY_RANGE = (0.001, 4.0)  # µm²/ms; free water has 3
ITERATIONS, REWEIGHTINGS, CONVERGED = 20, 10, 1e-3
VOXELS_A_CHUNK = 4096


def fit_restore(scan: AlignedScan, threads: int = 1) -> TensorField:
    volumes = tensor_volumes(scan.gradients)
    gradients = scan.gradients.select(volumes)
    design, parts = design_matrix(gradients), chunks(len(scan.packed), VOXELS_A_CHUNK)
    fits, noise = np.zeros((len(scan.packed), PARAMETERS)), np.zeros(len(scan.packed))
    fastest_decay = np.exp(-gradients.bvals / 1000 * DIFFUSIVITY_RANGE[1]) * gradients.weighted

    def signal(part: slice) -> FloatArray:
        # A signal of zero, from a scanner that subtracts its noise floor, would ask for an infinite diffusivity.
        values = np.maximum(scan.packed[part][:, volumes], 0.5)
        least = values[:, ~gradients.weighted].mean(1, keepdims=True) * fastest_decay
        return np.ascontiguousarray(np.maximum(values, least), np.float64)

    def fit_all(part: slice) -> None:
        _fit_all(design, signal(part), fits[part])
        noise[part] = _noise(design, signal(part), fits[part], gradients.weighted)

    map_threads(fit_all, parts, threads)
    if most := int(OUTLIER_SHARE * (gradients.weighted.sum() - 6)):
        # Parallel imaging makes the noise vary across the head, so no single level will do.
        sigma = local_mean(unmask(noise, scan.mask), scan.mask, scan.grid, NOISE_SCALE_MM)[scan.mask].astype(float)
        map_threads(
            lambda part: _refit(design, signal(part), gradients.weighted, sigma[part], most, fits[part]), parts, threads
        )
    values, vectors = eigen(np.nan_to_num(fits[:, :6], posinf=0, neginf=0))
    components = composed(np.clip(values, *DIFFUSIVITY_RANGE), vectors)
    if scan.jacobians is not None:
        components = reoriented(components, np.linalg.inv(scan.jacobians))
    return TensorField.rounded(scan.grid, scan.mask, components, float(gradients.bvals.max()))


def design_matrix(gradients: Gradients) -> FloatArray:
    """ln S = design @ (components, ln S0)."""
    return np.ascontiguousarray(np.c_[-gradients.bvals[:, None] / 1000 * _products(gradients), np.ones(len(gradients))])


def tensor_volumes(gradients: Gradients) -> IntArray:
    """The b = 0 volumes and the low shells, with higher shells added until the directions determine a tensor well."""
    chosen = ~gradients.weighted
    for shell in gradients.shells():
        used = gradients.select(chosen & gradients.weighted)
        enough = len(used) >= ENOUGH_VOLUMES and used.bvals.max() >= LEAST_BVAL and _condition(used) <= WORST_CONDITION
        if enough and gradients.bvals[shell].mean() > GAUSSIAN_BVAL:
            break
        chosen[shell] = True
    if _condition(gradients.select(chosen & gradients.weighted)) > SINGULAR_CONDITION:
        raise InputError("A tensor needs six gradient directions that do not lie on one cone. Check the .bvec file.")
    return np.flatnonzero(chosen)


def _products(gradients: Gradients) -> FloatArray:
    return np.asarray(
        gradients.directions[:, ROWS] * gradients.directions[:, COLUMNS] * np.where(ROWS == COLUMNS, 1, 2)
    )


def _condition(gradients: Gradients) -> float:
    return float(np.linalg.cond(_products(gradients))) if len(gradients) >= 6 else np.inf


def _noise(design: FloatArray, signal: FloatArray, fits: FloatArray, weighted: BoolArray) -> FloatArray:
    """Each voxel's noise, from its median residual (Chang et al. 2012)."""
    residuals = np.sort(np.abs(signal[:, weighted] - np.exp(np.minimum(fits @ design[weighted].T, 30))), 1)
    count = residuals.shape[1]
    median = (residuals[:, count // 2] + residuals[:, (count - 1) // 2]) / 2
    return np.asarray(np.nan_to_num(MAD_TO_SIGMA * np.sqrt(count / max(count - 6, 1)) * median))


@kernel
def _fit_all(design: FloatArray, signal: FloatArray, fits: FloatArray) -> None:
    weights, work, system = np.ones(len(design)), np.empty((4, len(design))), np.empty((PARAMETERS + 2, PARAMETERS))
    for voxel in range(len(signal)):
        _fit_logarithm(design, signal[voxel], weights, fits[voxel], work, system)
        _descend(design, signal[voxel], weights, fits[voxel], work, system, ITERATIONS)


@kernel
def _refit(
    design: FloatArray, signal: FloatArray, weighted: BoolArray, sigma: FloatArray, most: int, fits: FloatArray
) -> None:
    """Where a residual is too large, find the outliers with Geman-McClure weights and fit again without them.

    The b = 0 volumes are never outliers: the fit cannot do without them.
    """
    count = len(design)
    weights, misfit = np.empty(count), np.empty(count)
    work, system, fit = np.empty((4, count)), np.empty((PARAMETERS + 2, PARAMETERS)), np.empty(PARAMETERS)
    for voxel in range(len(signal)):
        for p in range(PARAMETERS):
            fit[p] = fits[voxel, p]
        if not _misfit(design, signal[voxel], weighted, fit, sigma[voxel], misfit) > OUTLIER_SIGMAS:
            continue
        for _ in range(REWEIGHTINGS):
            for v in range(count):
                weights[v] = 1 / (1 + (misfit[v] / OUTLIER_SIGMAS) ** 2) ** 2
            moved = _descend(design, signal[voxel], weights, fit, work, system, 1)
            _misfit(design, signal[voxel], weighted, fit, sigma[voxel], misfit)
            if moved < CONVERGED:
                break
        for v in range(count):
            worse = 0
            for other in range(count if misfit[v] > OUTLIER_SIGMAS else 0):
                worse += misfit[other] > misfit[v]
            weights[v] = 0.0 if misfit[v] > OUTLIER_SIGMAS and worse < most else 1.0
        _descend(design, signal[voxel], weights, fit, work, system, ITERATIONS)
        for p in range(PARAMETERS):
            fits[voxel, p] = fit[p]


@kernel
def _misfit(
    design: FloatArray, signal: FloatArray, weighted: BoolArray, fit: FloatArray, sigma: float, out: FloatArray
) -> float:
    """Absolute residuals in units of `sigma`, and the largest."""
    _predict(design, fit, out)
    largest = 0.0
    for v in range(len(design)):
        out[v] = abs(signal[v] - out[v]) / max(sigma, 1e-3) if weighted[v] else 0.0
        largest = max(largest, out[v])
    return largest


@kernel
def _predict(design: FloatArray, fit: FloatArray, out: FloatArray) -> None:
    for v in range(len(design)):
        exponent = 0.0
        for p in range(PARAMETERS):
            exponent += design[v, p] * fit[p]
        out[v] = np.exp(exponent)


@kernel
def _fit_logarithm(
    design: FloatArray, signal: FloatArray, weights: FloatArray, fit: FloatArray, work: FloatArray, system: FloatArray
) -> None:
    """Weighted linear least squares, as the start."""
    for v in range(len(design)):
        work[1, v] = weights[v] * signal[v] ** 2
        work[2, v] = work[1, v] * np.log(signal[v])
    _solve(design, work[1], work[2], system)
    for p in range(PARAMETERS):
        fit[p] = system[PARAMETERS, p]


@kernel
def _descend(
    design: FloatArray,
    signal: FloatArray,
    weights: FloatArray,
    fit: FloatArray,
    work: FloatArray,
    system: FloatArray,
    iterations: int,
) -> float:
    """Gauss-Newton on Σ w (S - exp(design @ fit))², halving steps that go uphill. Returns the last step's size."""
    predicted, step, trial = work[0], system[PARAMETERS], system[PARAMETERS + 1]
    _predict(design, fit, predicted)
    size = 0.0
    for _ in range(iterations):
        cost = 0.0
        for v in range(len(design)):
            work[1, v] = weights[v] * predicted[v] ** 2
            work[2, v] = weights[v] * predicted[v] * (signal[v] - predicted[v])
            cost += weights[v] * (signal[v] - predicted[v]) ** 2
        _solve(design, work[1], work[2], system)
        for halving in range(9):
            if halving == 8:
                return 0.0
            size, after = 0.0, 0.0
            for p in range(PARAMETERS):
                trial[p] = fit[p] + step[p] / (1 << halving)
                size = max(size, abs(trial[p] - fit[p]))
            _predict(design, trial, predicted)
            for v in range(len(design)):
                after += weights[v] * (signal[v] - predicted[v]) ** 2
            if after <= cost:
                break
        for p in range(PARAMETERS):
            fit[p] = trial[p]
        if size < CONVERGED:
            break
    return size


@kernel
def _solve(design: FloatArray, weights: FloatArray, pulls: FloatArray, system: FloatArray) -> None:
    """Solve (Xᵀ W X) x = Xᵀ pulls by Cholesky's method, into the row after the matrix."""
    for p in range(PARAMETERS + 1):
        for q in range(PARAMETERS):
            system[p, q] = 0.0
    for v in range(len(design)):
        for p in range(PARAMETERS):
            weighted = weights[v] * design[v, p]
            system[PARAMETERS, p] += pulls[v] * design[v, p]
            for q in range(p + 1):
                system[p, q] += weighted * design[v, q]
    for q in range(PARAMETERS):
        pivot = system[q, q]
        for k in range(q):
            pivot -= system[q, k] ** 2
        system[q, q] = 1 / np.sqrt(max(pivot, 1e-12 * system[q, q] + 1e-300))
        for p in range(q + 1, PARAMETERS + 1):
            for k in range(q):
                system[p, q] -= system[p, k] * system[q, k]
            system[p, q] *= system[q, q]
    for q in range(PARAMETERS - 1, -1, -1):
        for p in range(q + 1, PARAMETERS):
            system[PARAMETERS, q] -= system[p, q] * system[PARAMETERS, p]
        system[PARAMETERS, q] *= system[q, q]
