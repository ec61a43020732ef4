"""Fitting Bingham-NODDI to a scan, and the maps that follow from the fit."""

import itertools
from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import BoolArray, FloatArray, ratio, unmask
from tractlapse.compiled import chunks, map_threads
from tractlapse.geometry import Grid, Volume
from tractlapse.models import noddi_signal as model
from tractlapse.models.noddi_signal import Protocol, concentration, dispersion_index
from tractlapse.models.noddi_solver import solve
from tractlapse.scan import AlignedScan, Gradients

LEAST_B = 250.0  # s/mm²: weaker weighting shows blood flow more than tissue
LEAST_TOP_B = 1400.0
LEAST_B_RATIO = 1.4
LEAST_A_SIDE, LEAST_VOLUMES = 6, 24
NOISE_VOXELS, NOISE_ROUNDS = 600, 3
VOXELS_A_CHUNK = 1024
LEAST_TISSUE, LEAST_TISSUE_SNR = 0.02, 2.0  # with less of the signal than either, neurites cannot be measured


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
    snr: float  # of the baselines, median over the voxels

    @property
    def odi(self) -> FloatArray:
        return dispersion_index(np.sqrt(self.kappa * (self.kappa - self.beta))) * self.measurable

    def volume(self, values: FloatArray) -> Volume:
        return Volume(unmask(values, self.mask), self.grid.affine)

    def maps(self) -> dict[str, Volume]:
        """Every map, by its name in the outputs (Tariq et al. 2016 for the indices)."""
        values = {
            "ndi": self.ndi,
            "fwf": self.fwf,
            "odi": self.odi,
            "odip": dispersion_index(self.kappa - self.beta) * self.measurable,
            "odis": dispersion_index(self.kappa) * self.measurable,
            "dai": 2 / np.pi * np.arctan2(self.beta, self.kappa - self.beta),
            "kappa": self.kappa,
            "beta": self.beta,
            "direction": self.main,
            "fanning": self.fanning,
            "nrmse": self.error,
        }
        return {name: self.volume(value) for name, value in values.items()}


def unsuitable(gradients: Gradients) -> str:
    """Why NODDI cannot be fitted to this table; empty when it can."""
    rising = np.sort(gradients.bvals[gradients.bvals >= LEAST_B])
    if gradients.weighted.all():
        return "NODDI needs a baseline volume, and the scan has none."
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


def fit_noddi(scan: AlignedScan, noise: float | None = None, threads: int = 1) -> Noddi:
    """Least squares against the Rician mean of the model. `noise` is by default estimated from the scan."""
    if reason := unsuitable(scan.gradients):
        raise ValueError(reason)
    fitter = Fitter(scan.gradients)
    usable = np.asarray(scan.packed[:, ~scan.gradients.weighted].any(1))
    rows = np.flatnonzero(usable)
    if not len(rows):
        raise ValueError("the brain mask holds no signal")
    sigma = fitter.noise(scan.signal(rows[:: max(1, len(rows) // NOISE_VOXELS)])) if noise is None else noise
    parts = map_threads(lambda at: fitter.fit(scan.signal(rows[at]), sigma), chunks(len(rows), VOXELS_A_CHUNK), threads)
    values, frames, error = (np.concatenate(part) for part in zip(*parts, strict=True))
    s0, ndi, fwf = values[:, [model.S0, model.NDI, model.FWF]].T
    measurable = (1 - fwf > LEAST_TISSUE) & ((1 - fwf) * s0 > LEAST_TISSUE_SNR * sigma)
    neurites = [(part.T * measurable).T.astype(np.float32) for part in (ndi, *_sorted_axes(values, frames))]
    ndi, kappa, beta, main, fanning = neurites
    snr = float(np.median(s0) / sigma) if sigma else np.inf
    fwf, error, mask = fwf.astype(np.float32), error.astype(np.float32), unmask(usable, scan.mask)
    return Noddi(scan.grid, mask, measurable, ndi, fwf, kappa, beta, main, fanning, error, sigma, snr)


def _sorted_axes(values: FloatArray, frames: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    falloff = np.c_[concentration(values[:, [model.INDEX_1, model.INDEX_2]]), np.zeros(len(values))]
    order = np.argsort(falloff, 1, kind="stable")
    least, middle, most = np.take_along_axis(falloff, order, 1).T
    voxels = np.arange(len(values))
    return most - least, most - middle, frames[voxels, order[:, 0]], frames[voxels, order[:, 1]]


class Fitter:
    """Starts each voxel from its tensor's axes, and from the simulated tissue with the most similar invariants."""

    def __init__(self, gradients: Gradients) -> None:
        self.protocol = Protocol.of(gradients)
        self.baselines = ~gradients.weighted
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
        scale = signal[:, self.baselines].mean(1, dtype=np.float64)
        relative = ratio(signal, scale[:, None])
        features, frames = self._invariants(relative)
        values = self.atoms[((self.features**2).sum(1) / 2 - features @ self.features.T).argmin(1)]
        costs = solve(self.protocol, relative, noise / scale, values, frames)
        error = np.sqrt(costs / signal.shape[1]) / values[:, model.S0]
        values[:, model.S0] *= scale
        return values, frames, error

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
