"""Signal matching: the factors that put two scans in the same units."""

from itertools import combinations_with_replacement

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, unmask
from tractlapse.core.geometry import Volume
from tractlapse.core.masking import grown, local_mean

GAIN_MM = 20.0
LEAST_OUTLIER = 0.12  # log ratio; smaller departures from a smooth field are never taken for a lesion
MAD_TO_SD = 1.4826


def global_gains(baseline: Volume, followup: Volume, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The paper's matching: both scans' summed signals become equal."""
    one, other = (np.full(int(mask.sum()), 1 / image.data[mask].mean()) for image in (baseline, followup))
    return one, other


def local_gains(baseline: Volume, followup: Volume, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Each scan is divided by its own smoothed mean DWI, taken over the tissue that did not change."""
    steady = mask & ~_departures(baseline, followup, mask)
    gains = []
    for image in (baseline, followup):
        level = local_mean(image.data, steady, image.grid, GAIN_MM)[mask]
        gains.append(1 / np.where(level > 0, level, image.data[steady].mean()))
    return gains[0], gains[1]


def _departures(baseline: Volume, followup: Volume, mask: BoolArray) -> BoolArray:
    """Where the ratio of the scans leaves a robust quadratic field. Left in, a large lesion would cancel itself."""
    one, other = (np.maximum(image.smoothed(2.0).data[mask], 1e-6) for image in (baseline, followup))
    log_ratio, points = np.log(other / one), baseline.grid.points(mask)
    scaled = np.c_[np.ones(len(points)), (points - points.mean(0)) / 70].astype(np.float32)
    design = np.stack([scaled[:, a] * scaled[:, b] for a, b in combinations_with_replacement(range(4), 2)], 1)
    residual = log_ratio - np.median(log_ratio)
    for _ in range(6):
        limit = max(LEAST_OUTLIER, 3 * MAD_TO_SD * float(np.median(np.abs(residual))))
        weighted = design.T * np.clip(1 - (residual / limit) ** 2, 0, None) ** 2
        residual = log_ratio - design @ np.linalg.lstsq(weighted @ design, weighted @ log_ratio)[0]
    departs = grown(unmask(np.abs(residual) > limit, mask), baseline.grid, 2.5)
    # When most of the brain departs, no part of it is a better yardstick than the rest.
    return departs if departs[mask].mean() < 0.6 else np.zeros_like(mask)
