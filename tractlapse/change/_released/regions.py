"""A region's size and course, from the released search."""

import numpy as np

from tractlapse.change._released.contrast import Contrast
from tractlapse.change._released.search import Found, Outcome
from tractlapse.change.fibres import FibreSet
from tractlapse.change.pools import Pools
from tractlapse.change.regions import TWO_SIDED as TWO_SIDED
from tractlapse.change.regions import Region as Region
from tractlapse.change.regions import least_mean as least_mean
from tractlapse.core.arrays import BoolArray, ratio
from tractlapse.differential.change import of_baseline

SEEN_SHARE = 0.8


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


def course_of(inner: BoolArray, contrast: Contrast) -> tuple[float, ...]:
    totals = contrast.visits[:, inner].sum(1, dtype=float)
    return tuple((100 * (totals / totals[0] - 1)).tolist())


def voxels_of(members: BoolArray, fibres: FibreSet) -> BoolArray:
    return np.asarray(fibres.sums(members) > 0)
