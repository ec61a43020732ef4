"""Signal drift within a run (Vos et al. 2017), and differences of gain between runs, from the b = 0 volumes."""

import dataclasses

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.scan import Scan
from tractlapse.moved import moved_names
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.motion import run_numbers
from tractlapse.preprocess.resample import Sampler

__getattr__ = moved_names(__name__)


LINEAR_FROM, QUADRATIC_FROM = 3, 6  # b = 0 volumes
LEAST_SPAN = 0.5  # of a run: b = 0 volumes that are bunched together say nothing of the rest


def b0_levels(scan: Scan, correction: Correction, region: BoolArray) -> FloatArray:
    """Each b = 0 volume's mean over the same tissue, before any gain; NaN for weighted volumes."""
    sampler = Sampler(scan, dataclasses.replace(correction, gains=np.ones(len(scan.data))), scan.grid.points(region))
    covered, levels = sampler.covered(), np.full(len(scan.data), np.nan)
    for index in np.flatnonzero(~correction.gradients.weighted).tolist() if covered.any() else ():
        levels[index] = sampler.values(index)[covered].mean(dtype=float)
    return levels


def steady_gains(scan: Scan, levels: FloatArray, *, drift: bool) -> tuple[FloatArray, bool]:
    """Gains that bring every volume to the level of the scan's start, and whether drift could be fitted."""
    runs, expected, fitted = run_numbers(scan), np.full(len(levels), np.nan), False
    for run in np.unique(runs):
        level = levels[runs == run]
        time, known = np.linspace(0, 1, len(level)), level > 0
        if known.any():
            degree = _degree(time[known]) if drift else 0
            curve = np.polyfit(time[known], np.log(level[known]), degree)
            # A parabola is not trusted beyond the b = 0 volumes.
            held = np.clip(time, time[known].min(), time[known].max()) if degree == 2 else time
            expected[runs == run] = np.exp(np.polyval(curve, held))
            fitted |= degree > 0
    known = np.isfinite(expected)
    return (np.where(known, expected[known.argmax()] / expected, 1.0), fitted)


def _degree(times: FloatArray) -> int:
    if len(times) < LINEAR_FROM or np.ptp(times) < LEAST_SPAN:
        return 0
    middle = np.abs(times - (times.min() + times.max()) / 2) < np.ptp(times) / 4
    return 2 if len(times) >= QUADRATIC_FROM and middle.any() else 1
