"""Fitting Bingham-NODDI to a scan, and the maps that follow from the fit."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, ratio, unit, unmask
from tractlapse.core.compiled import chunks, map_threads
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.models import noddi_signal as model
from tractlapse.models.noddi_crossings import BOUNDED, PAIR_UNKNOWNS, Crossings, fit_pairs, supported
from tractlapse.models.noddi_signal import Protocol, concentration, dispersion_index
from tractlapse.models.noddi_solver import HIGH, LOW, solve
from tractlapse.moved import _renamed

LEAST_B = 250.0  # s/mm²: weaker weighting shows blood flow more than tissue
LEAST_TOP_B = 1400.0
LEAST_B_RATIO = 1.4
LEAST_A_SIDE, LEAST_VOLUMES = 6, 24
NOISE_VOXELS, NOISE_ROUNDS = 600, 3
VOXELS_A_CHUNK = 1024
LEAST_TISSUE, LEAST_TISSUE_SNR = 0.02, 2.0  # with less of the signal than either, neurites cannot be measured
ANISOTROPY_CHI2 = 5.99  # 5 %, for β and the fanning axis
LEAST_FANNING, MOST_FLUID = 0.06, 0.7  # a crossing reads as at least this dispersion index along the fanning axis


@dataclass(frozen=True)
class Noddi:
    """The fit at each voxel of `mask`. Neurites have the density exp(κ(main·n)² + β(fanning·n)²), κ ≥ β ≥ 0.

    Where free water leaves too little tissue to measure, every measure of the neurites is zero.
    """

    grid: Grid
    mask: BoolArray
    measurable: BoolArray  # (voxels,)
    ndi: FloatArray
    fwf: FloatArray
    kappa: FloatArray
    beta: FloatArray
    main: FloatArray  # (voxels, 3), world axes
    fanning: FloatArray
    error: FloatArray  # root mean square residual over S0
    noise: float  # in the scan's units
    snr: float  # of the b = 0 volumes, median over the voxels
    anisotropic: BoolArray | None = None  # where β can be told from 0
    crossings: Crossings | None = None

    @property
    def odi(self) -> FloatArray:
        return dispersion_index(np.sqrt(self.kappa * (self.kappa - self.beta))) * self.measurable

    def volume(self, values: FloatArray) -> Volume:
        return Volume(unmask(values, self.mask), self.grid.affine)

    def maps(self) -> dict[str, Volume]:
        """Every map, by its name in the outputs (Tariq et al. 2016 for the indices)."""
        beta = self.beta if self.anisotropic is None else self.beta * self.anisotropic
        values = {
            "ndi": self.ndi,
            "fwf": self.fwf,
            "odi": self.odi,
            "odip": dispersion_index(self.kappa - self.beta) * self.measurable,
            "odis": dispersion_index(self.kappa) * self.measurable,
            "dai": 2 / np.pi * np.arctan2(beta, self.kappa - beta),
            "kappa": self.kappa,
            "beta": self.beta,
            "direction": self.main,
            "fanning": self.fanning,
            "nrmse": self.error,
        }
        if pairs := self.crossings:
            parts = {"crossing": pairs.shares[:, 1], "direction1": pairs.axes[:, 0], "direction2": pairs.axes[:, 1]}
            values |= {name: unmask(part, pairs.found) for name, part in parts.items()}
        return {name: self.volume(value) for name, value in values.items()}


def unsuitable(gradients: Gradients) -> str:
    """Why NODDI cannot be fitted to this table; empty when it can."""
    rising = np.sort(gradients.bvals[gradients.bvals >= LEAST_B])
    if gradients.weighted.all():
        return "NODDI needs a b = 0 volume, and the scan has none."
    if len(rising) < LEAST_VOLUMES:
        return f"NODDI needs {LEAST_VOLUMES} weighted volumes in two or more shells, and the scan has {len(rising)}."
    low, high = rising[LEAST_A_SIDE - 1], rising[-LEAST_A_SIDE]
    if high < LEAST_B_RATIO * low:
        return (
            f"The scan is single-shell (b = {np.median(rising):.0f} s/mm²). NODDI needs two shells of at least "
            f"{LEAST_A_SIDE} directions, with b-values a factor of {LEAST_B_RATIO} apart."
        )
    if high < LEAST_TOP_B:
        return f"NODDI needs a shell of b ≥ {LEAST_TOP_B:.0f} s/mm², and the highest is b = {high:.0f}."
    return ""


def fit_noddi(scan: AlignedScan, noise: float | None = None, threads: int = 1, *, crossings: bool = True) -> Noddi:
    """Least squares against the Rician mean of the model. `noise` is by default estimated from the scan."""
    if reason := unsuitable(scan.gradients):
        raise ValueError(reason)
    fitter = Fitter(scan.gradients)
    usable = np.asarray(scan.packed[:, ~scan.gradients.weighted].any(1))
    rows = np.flatnonzero(usable)
    if not len(rows):
        raise ValueError("the brain mask holds no signal")
    sigma = fitter.noise(scan.signal(rows[:: max(1, len(rows) // NOISE_VOXELS)])) if noise is None else noise

    def fit(at: slice) -> tuple[FloatArray, ...]:
        signal = scan.signal(rows[at])
        values, frames, error = fitter.fit(signal, sigma)
        values, frames = _sorted(values, frames)
        rivals = fitter.rivals(signal, sigma, values, frames, error, crossings=crossings)
        return values, frames, error, *rivals

    parts = map_threads(fit, chunks(len(rows), VOXELS_A_CHUNK), threads)
    values, frames, error, evenness, gains, pairs, axes = (np.concatenate(part) for part in zip(*parts, strict=True))
    s0, ndi, fwf = values[:, [model.S0, model.NDI, model.FWF]].T
    measurable = (1 - fwf > LEAST_TISSUE) & ((1 - fwf) * s0 > LEAST_TISSUE_SNR * sigma)
    narrow, kappa = concentration(values[:, model.INDEX_1 :]).T
    neurites = [
        (part.T * measurable).T.astype(np.float32)
        for part in (ndi, kappa, kappa - narrow, *frames[:, [2, 0]].swapaxes(0, 1))
    ]
    ndi, kappa, beta, main, fanning = neurites
    snr = float(np.median(s0) / sigma) if sigma else np.inf
    fwf, error, mask = fwf.astype(np.float32), error.astype(np.float32), unmask(usable, scan.mask)
    found = supported(mask, gains * measurable, pairs, axes) if crossings else None
    tested = evenness > ANISOTROPY_CHI2, found
    fitted = Noddi(scan.grid, mask, measurable, ndi, fwf, kappa, beta, main, fanning, error, sigma, snr, *tested)
    return fitted if scan.jacobians is None else _reoriented(fitted, np.linalg.inv(scan.jacobians[usable]))


def _sorted(values: FloatArray, frames: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The same densities, with the frames' rows as the fanning, minor and main axis."""
    falloff = np.c_[concentration(values[:, model.INDEX_1 :]), np.zeros(len(values))]
    order = np.argsort(falloff, 1, kind="stable")[:, [1, 2, 0]]
    falloff = np.take_along_axis(falloff, order, 1)
    indices = dispersion_index(falloff[:, :2] - falloff[:, 2:])
    return np.c_[values[:, : model.INDEX_1], indices], np.take_along_axis(frames, order[..., None], 1)


def _reoriented(fit: Noddi, to_space: FloatArray) -> Noddi:
    """Axes fitted in the gradients' frame, carried by each voxel's local map. The dispersion stays as measured."""
    main, fanning = (np.einsum("nij,nj->ni", to_space, axis).astype(np.float32) for axis in (fit.main, fit.fanning))
    main = unit(main)
    fit = replace(fit, main=main, fanning=unit(fanning - main * (fanning * main).sum(1, keepdims=True)))
    if not (pairs := fit.crossings):
        return fit
    axes = unit(np.einsum("nij,nkj->nki", to_space[pairs.found], pairs.axes)).astype(np.float32)
    return replace(fit, crossings=replace(pairs, axes=axes))


def _variance(residual: FloatArray, noise: FloatArray) -> FloatArray:
    return np.asarray(np.maximum(residual, noise**2) + model.POLYNOMIAL_ERROR**2)


@_renamed(baselines="b0s")
class Fitter:
    """Starts each voxel from its tensor's axes, and from the simulated tissue with the most similar invariants."""

    def __init__(self, gradients: Gradients) -> None:
        self.protocol = Protocol.of(gradients)
        self.b0s = ~gradients.weighted
        x, y, z = gradients.directions.T
        terms = np.stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], 1)
        weights = np.exp(-0.7e-3 * gradients.bvals)  # the signal of typical tissue
        design = np.c_[-1e-3 * gradients.bvals[:, None] * terms, np.ones(len(x))]
        self.to_tensor = (np.linalg.pinv(design * weights[:, None]) * weights).T
        self.to_means = np.stack([np.isin(np.arange(len(x)), at) / len(at) for at in gradients.shells()], 1)
        indices = itertools.combinations_with_replacement((0.7, 0.4, 0.22, 0.1, 0.04), 2)
        tissues = itertools.product(np.linspace(0.1, 0.9, 7), (0.0, 0.12, 0.3, 0.55, 0.8, 0.93), indices)
        self.atoms = np.array([(1, ndi, fwf, *pair) for ndi, fwf, pair in tissues])
        upright = np.tile(np.eye(3), (len(self.atoms), 1, 1))
        self.features = self._invariants(model.predict(self.protocol, self.atoms, upright, 0.02))[0]

    def _invariants(self, signal: FloatArray) -> tuple[FloatArray, FloatArray]:
        tensors = np.log(np.maximum(signal, 0.01)) @ self.to_tensor
        diffusivities, axes = np.linalg.eigh(tensors[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
        means = signal @ self.to_means
        anisotropy = (diffusivities - diffusivities.mean(1, keepdims=True)) * means.mean(1, keepdims=True)
        return np.c_[means, anisotropy / 2], np.ascontiguousarray(axes.swapaxes(1, 2)[:, [1, 0, 2]])

    def fit(self, signal: FloatArray, noise: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Values (S0, ndi, fwf, two indices), frames and relative error for each row of `signal`."""
        scale = signal[:, self.b0s].mean(1, dtype=np.float64)
        relative = ratio(signal, scale[:, None])
        features, frames = self._invariants(relative)
        values = self.atoms[((self.features**2).sum(1) / 2 - features @ self.features.T).argmin(1)]
        costs = solve(self.protocol, relative, noise / scale, values, frames)
        error = np.sqrt(costs / signal.shape[1]) / values[:, model.S0]
        values[:, model.S0] *= scale
        return values, frames, error

    def rivals(
        self,
        signal: FloatArray,
        noise: float,
        values: FloatArray,
        frames: FloatArray,
        error: FloatArray,
        *,
        crossings: bool,
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """In χ², how much worse an even density fits, and how much better two populations do; then those two."""
        volumes, s0 = signal.shape[1], values[:, model.S0]
        relative, floor, cost = signal / s0[:, None], noise / s0, volumes * error**2
        values = np.c_[np.ones(len(s0)), values[:, model.NDI :].clip(LOW[1:], HIGH[1:])]
        even = values.copy()
        even[:, model.INDEX_1 :] = values[:, model.INDEX_1 :].mean(1, keepdims=True)
        worse = solve(self.protocol, relative, floor, even, frames.copy(), 1) - cost
        tried = crossings & (values[:, model.INDEX_1] > LEAST_FANNING) & (values[:, model.FWF] < MOST_FLUID)
        pairs, axes, gains = np.zeros((len(s0), BOUNDED)), np.zeros((len(s0), 2, 3)), np.zeros(len(s0))
        if tried.any():
            pairs[tried], axes[tried], paired = fit_pairs(
                self.protocol, *(part[tried] for part in (relative, floor, values, frames))
            )
            gains[tried] = (cost[tried] - paired) / _variance(paired / (volumes - PAIR_UNKNOWNS), floor[tried])
        return worse / _variance(cost / (volumes - model.UNKNOWNS), floor), gains, pairs, axes

    def noise(self, signal: FloatArray) -> float:
        """The deviation of the noise, from residuals. Near the floor a magnitude varies less than the noise does."""
        noise, volumes = 0.0, signal.shape[1]
        for _ in range(NOISE_ROUNDS):
            values, frames, error = self.fit(signal, noise)
            variance = (error * values[:, model.S0]) ** 2 * volumes / (volumes - model.UNKNOWNS)
            if noise:
                snr = model.predict(self.protocol, values, frames) / noise
                variance /= np.clip(2 + snr**2 - model.rice_mean(snr) ** 2, 0.4, 1).mean(1)
            noise = float(np.sqrt(np.median(variance)))
        return noise
