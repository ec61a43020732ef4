"""What could have been missed: the mildest loss that these scans would show four times in five."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.anatomy._pathways import Anatomy, Pathway
from tractlapse.change._families import VARIANTS
from tractlapse.change._finding import Survey
from tractlapse.change._sites import fibre_patterns
from tractlapse.change._units import scaled_fa
from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.differential.change import of_baseline

FOUR_IN_FIVE = 0.84  # the normal quantile
STRETCH_FILLS = 0.8  # of the weight of a wide tube, by an injury of 40 mm
# Of a pathway's pool, by that pathway's true fibres. The pool also holds those of others that run beside and with them,
# and the more so the less sure its place is.
PATHWAY_FILLS, LOOSE_FILLS = 0.22, 0.11
LEAST_TESTED = 0.4  # of a pathway's course
BLIND_PERCENT = 80.0  # of its fibres; scans that could miss this loss say nothing about a pathway


@dataclass(frozen=True)
class PathwayLimit:
    pathway: str
    detectable_loss: float | None  # of its fibres, in percent, with crossing fibres spared; None if it was not tested
    detectable_fa_change: float | None  # what that loss does to its mean FA
    fa: float | None  # at the first visit
    basis: str  # "tracked", "expected", "atlas" or "outside"
    expected: bool  # named beforehand
    untested: str = ""  # why


def stretch_limits(survey: Survey, rise: bool) -> FloatArray:
    """At each site, the limit for a change over 40 mm of a pathway about 15 mm across, in percent of baseline."""
    null, family = survey.null, survey.families["wide"]
    precision = 1 / null.errors("wide", survey.pooled["wide"], rise)
    # The mean over the tubes that hold a site, the nearest counting most.
    totals = family.squares.T @ np.c_[precision, np.ones(len(family))].astype(np.float32)
    needed = (null.critical("wide", rise) + FOUR_IN_FIVE) / STRETCH_FILLS / np.maximum(ratio(*totals.T), 1e-3)
    return np.minimum(np.abs(of_baseline(needed if rise else -needed)), 100)


def pathway_limits(survey: Survey, anatomy: Anatomy, fa: FloatArray) -> tuple[PathwayLimit, ...]:
    """From the anisotropy's `survey`, and the first visit's `fa` at each voxel of the lattice.

    A pool of SD σ is significant four times in five when it changes by (Z* + 0.84) σ. A loss of the share f of the
    pathway's fibres changes it by only about `PATHWAY_FILLS` × f, or `LOOSE_FILLS` × f.
    """
    needed: dict[int, float] = {}
    for key in ("pathway", "expected"):
        if key in survey.families:
            errors = survey.null.errors(key, survey.pooled[key], False) * (
                survey.null.critical(key, False) + FOUR_IN_FIVE
            )
            for pool in range(0, len(errors), VARIANTS):
                number, *twin = survey.families[key].pathways[pool]
                if not twin:
                    needed[number] = min(needed.get(number, np.inf), float(errors[pool : pool + 2].min()))
    expected = {number for owners in getattr(survey.families.get("expected"), "pathways", ()) for number in owners}

    sites, limits = survey.sites, []
    at_sites, patterns = anatomy.shares[:, sites.sources], fibre_patterns(sites.directions)
    for number, pathway in enumerate(anatomy.pathways):
        shares = at_sites[[number]].toarray()[0]
        tested = shares @ (survey.measure.level > 0) / max(pathway.shares.sum(), 1e-30)
        loss = -float(of_baseline(-needed.get(number, 2))) / (LOOSE_FILLS if pathway.loose else PATHWAY_FILLS)
        if why := _why_untested(pathway, tested, loss):
            limits.append(PathwayLimit(pathway.title, None, None, None, pathway.basis, number in expected, why))
        else:
            before, after = _fa_with_loss(survey, patterns, shares, loss / 100, fa)
            figures = float(np.ceil(loss)), round(after - before, 3), round(before, 3)
            limits.append(PathwayLimit(pathway.title, *figures, pathway.basis, number in expected))
    return tuple(limits)


def typical_limit(limits: Sequence[PathwayLimit]) -> float | None:
    """The median over the pathways that were tested."""
    tested = [one.detectable_loss for one in limits if one.detectable_loss]
    return float(np.median(tested)) if tested else None


def _why_untested(pathway: Pathway, tested: float, loss: float) -> str:
    if pathway.basis == "outside" or pathway.covered * tested < LEAST_TESTED:
        return "the scans cover too little of it"
    return "the scans are too noisy there" if loss > BLIND_PERCENT else ""


def _fa_with_loss(
    survey: Survey, patterns: FloatArray, shares: FloatArray, loss: float, fa: FloatArray
) -> tuple[float, float]:
    """The pathway's mean FA, and what it would be if its own fibres gave way to isotropic tissue by this share.

    `patterns` (sites, 5) are the fibres' harmonics, and `shares` (sites,) the pathway's.
    """
    sites = survey.sites
    near = np.flatnonzero(sites.voxels_of(shares > 0)[sites.homes])
    voxels, starts, rows = np.unique(sites.homes[near], return_index=True, return_inverse=True)
    fibres = survey.measure.level[near, None] * patterns[near]
    whole = np.add.reduceat(fibres, starts)
    lost = np.add.reduceat(loss * np.minimum(2 * shares[near, None], 1) * fibres, starts)
    factor = ratio(np.linalg.norm(whole - lost, axis=1), np.linalg.norm(whole, axis=1))
    weights, own = np.bincount(rows, shares[near] ** 2 * sites.amounts[near]), fa[voxels].astype(float)
    return float(np.average(own, weights=weights)), float(
        np.average(scaled_fa(own, np.minimum(factor, 2)), weights=weights)
    )
