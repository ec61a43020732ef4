"""Kurtosis (Jensen et al. 2005) and the free-water tensor (Hoy et al. 2014) of a scan with several shells, by dipy."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, unmask
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan, Gradients

KURTOSIS = ("mk", "ak", "rk")
HIGHEST_B = {"kurtosis": 3100.0, "free water": 2100.0}  # s/mm²: beyond, the model no longer describes tissue
LEAST_SPREAD = 1.4  # of the highest b-value over the lowest
UNKNOWNS = {"kurtosis": 21, "free water": 7}
KURTOSIS_RANGE = (0.0, 3.0)
NEARLY_ZERO = 1e-6  # stands for a true zero, since zero means not measured


def model_of(name: str) -> str:
    return "kurtosis" if name in KURTOSIS else "free water"


def obstacle(gradients: Gradients, model: str) -> str:
    """Why the scan cannot give the model's measures; empty if it can."""
    used = gradients.bvals[gradients.weighted & (gradients.bvals <= HIGHEST_B[model])]
    if not len(used) or used.max() < LEAST_SPREAD * used.min():
        return f"needs two shells up to b = {HIGHEST_B[model] - 100:.0f}"
    if len(used) <= UNKNOWNS[model]:
        return f"needs over {UNKNOWNS[model]} weighted volumes up to b = {HIGHEST_B[model] - 100:.0f}"
    return ""


def fit_maps(scan: AlignedScan, model: str, names: Sequence[str]) -> dict[str, Volume]:
    """Those of mk, ak and rk, or of fw (the fraction of free water), fwfa and fwmd (the tissue's, in µm²/ms)."""
    from dipy.core.gradients import gradient_table  # slow to import

    used: BoolArray = scan.gradients.bvals <= HIGHEST_B[model]
    table = gradient_table(scan.gradients.bvals[used], bvecs=scan.gradients.directions[used], b0_threshold=1)
    signal = np.maximum(scan.signal()[:, used], scan.scale).astype(float)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of single voxels that do not converge
        found = _kurtosis(table, signal, names) if model == "kurtosis" else _free_water(table, signal)
    known = {name: np.where(np.isnan(found[name]), 0, np.maximum(found[name], NEARLY_ZERO)) for name in names}
    return {name: Volume(unmask(one.astype(np.float32), scan.mask), scan.grid.affine) for name, one in known.items()}


def _kurtosis(table: Any, signal: FloatArray, names: Sequence[str]) -> dict[str, FloatArray]:
    from dipy.reconst import dki

    parameters = dki.DiffusionKurtosisModel(table, fit_method="WLS").fit(signal).model_params
    measures = {"mk": dki.mean_kurtosis, "ak": dki.axial_kurtosis, "rk": dki.radial_kurtosis}
    low, high = KURTOSIS_RANGE
    return {name: measures[name](parameters, min_kurtosis=low, max_kurtosis=high) for name in names}


def _free_water(table: Any, signal: FloatArray) -> dict[str, FloatArray]:
    from dipy.reconst import fwdti

    fit = fwdti.FreeWaterTensorModel(table).fit(signal)
    tissue = np.where(fit.md > 0, 1.0, np.nan)  # dipy gives a voxel of pure water a tensor of zeros
    return {"fw": fit.f, "fwfa": fit.fa * tissue, "fwmd": 1000 * fit.md * tissue}
