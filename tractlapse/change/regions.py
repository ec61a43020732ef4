"""Regions, with their change in percent of baseline and an interval that allows for their having been selected."""

from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.change.contrast import Contrast
from tractlapse.change.fibres import FibreSet
from tractlapse.change.pools import Pools
from tractlapse.change.search import Found, Outcome
from tractlapse.core.arrays import BoolArray, ratio
from tractlapse.differential.change import of_baseline

TWO_SIDED = 0.025
# Voxels at an injury's edge hold healthy tissue too, so even a region's inner half shows only most of its change.
SEEN_SHARE = 0.8


@dataclass(frozen=True)
class Region:
    label: int
    measure: str  # "anisotropy" or "diffusivity"
    change: float  # percent of baseline; for a trend, from the first visit to the last
    low: float
    high: float
    p: float
    z: float
    volume_mm3: float
    centre_mni: tuple[float, ...]
    moved_mm: float  # how far its tissue lay apart after registration
    course: tuple[float, ...]  # at each visit, in percent of the first
    pathway: str = "Unnamed"
    other_pathways: tuple[str, ...] = ()
    side: str | None = None


def inner_half(members: BoolArray, compact: Pools) -> BoolArray:
    """The members that have most members around them. Chosen by place alone, so that no noise is picked."""
    surrounded = ratio(compact.shares @ members.astype(np.float32), compact.shares @ np.ones(len(members), np.float32))
    return np.asarray(members & (surrounded >= np.median(surrounded[members])))


def size_of(found: Found, inner: BoolArray, contrast: Contrast, outcome: Outcome) -> tuple[float, float, float]:
    """The region's change and its 95 % interval, in percent of baseline."""
    # Each fibre counts by its level alone. Weights by precision would favour whatever the model of the noise does.
    level, information = contrast.level[inner], (contrast.weight * contrast.level**2)[inner].sum()
    estimate = float(contrast.change[inner].sum() / level.sum())
    independent = np.sqrt((1 / contrast.weight[inner]).sum()) / level.sum()
    alike = int(np.abs(np.log(outcome.pooled.information / information + 1e-30)).argmin())
    error = float(np.hypot(outcome.null.spreads[alike] * independent, np.median(contrast.slack[inner])))
    sign, z = np.sign(found.z), abs(found.z)
    # Selection pulls the peak's Z up, and the estimate with it. Its truncated distribution says by how much.
    near = min(sign * estimate - 1.96 * error, sign * estimate * least_mean(z, outcome.null.tail.critical) / z)
    far = (sign * estimate + 1.96 * error) / SEEN_SHARE
    low, high = sorted(float(of_baseline(sign * one)) + 0.0 for one in (max(near, 0.0), far))
    return float(of_baseline(estimate)), low, high


def least_mean(z: float, critical: float) -> float:
    """The lower 97.5 % limit for the mean of a normal Z that is reported only above `critical` (Lee et al. 2016)."""

    def excess(mean: float) -> float:
        return float(scipy.special.log_ndtr(mean - z) - scipy.special.log_ndtr(mean - critical) - np.log(TWO_SIDED))

    return 0.0 if excess(0) >= 0 else float(scipy.optimize.brentq(excess, 0, z))


def course_of(inner: BoolArray, contrast: Contrast) -> tuple[float, ...]:
    totals = contrast.visits[:, inner].sum(1, dtype=float)
    return tuple((100 * (totals / totals[0] - 1)).tolist())


def voxels_of(members: BoolArray, fibres: FibreSet) -> BoolArray:
    return np.asarray(fibres.sums(members) > 0)
