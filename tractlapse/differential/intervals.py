"""95 % intervals for the false discovery rates of the fixed thresholds."""

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray
from tractlapse.differential.sweep import Cell, Extent
from tractlapse.settings.differential import Recipe

Interval = tuple[float, float]
# Findings come in clumps about as long as the threshold, so the clumps are what is counted.
CLUMP_ASPECT = 0.05  # a clump's volume over the cube of that length
SITTINGS = 2.0  # the factor by which one sitting's false findings can exceed another's


def fdr_interval(cell: Cell, recipe: Recipe = "default") -> Interval | None:
    """For the share of the decreases that are false. The sham and the increases are each one draw of the false ones."""
    if not cell.decrease.count:
        return None
    if recipe == "paper" and not cell.sham:
        return 0.0, 1.0  # interpolating one scan alone gives false decreases, of which the increases say nothing
    clump = CLUMP_ASPECT * cell.length_threshold**3
    bounds = [_bounds(one, cell.decrease, clump) for one in (cell.increase, cell.sham) if one]
    return min(1.0, min(low for low, _ in bounds) / SITTINGS), min(1.0, max(high for _, high in bounds) * SITTINGS)


def _bounds(false: Extent, found: Extent, clump_mm3: float) -> Interval:
    """Garwood's interval for a Poisson count of clumps, times the findings that a clump holds."""
    clumps = false.volume_mm3 / clump_mm3
    each = false.count / clumps if clumps >= 1 else max(false.count, 0.1 * found.count * clump_mm3 / found.volume_mm3)
    low = _gamma(0.025, clumps) if clumps >= 1 else 0.0
    return float(low * each / found.count), float(_gamma(0.975, clumps + 1) * each / found.count)


def ratio_interval(controls: FloatArray, members: FloatArray, least: float) -> Interval | None:
    """For the ratio of two groups' mean volumes, where most controls may have none and a few have much.

    The controls' mean gets Fay and Feuer's (1997) gamma interval, which allows for one more control like the worst,
    or with the volume `least`. The group's mean adds its error on the log scale.
    """
    if not members.any():
        return None
    if len(members) < 2 or len(controls) < 2:
        return 0.0, 1.0
    total, squares, extra = controls.sum(), (controls**2).sum(), max(float(controls.max()), least)
    low = _gamma(0.025, total**2 / squares) * squares / total if total else 0.0
    total_up, squares_up = total + extra, squares + extra**2
    high = _gamma(0.975, total_up**2 / squares_up) * squares_up / total_up
    spread = (
        scipy.special.stdtrit(len(members) - 1, 0.975) * members.std(ddof=1) / members.mean() / np.sqrt(len(members))
    )
    centre, per_total = total or high, 1 / len(controls) / members.mean()
    down = centre * np.exp(-np.hypot(np.log(centre / low), spread)) if low else 0.0
    up = centre * np.exp(np.hypot(np.log(high / centre), spread))
    return min(1.0, float(down * per_total)), min(1.0, float(up * per_total))


def _gamma(share: float, shape: float) -> float:
    """A quantile of the gamma distribution. scipy.stats is slow to import."""
    return float(scipy.special.gammaincinv(shape, share))
