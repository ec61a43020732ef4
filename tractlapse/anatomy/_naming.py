"""Naming a finding: by the pathway that explains it best, and by its place in plain words."""

from dataclasses import dataclass

import numpy as np

from tractlapse.anatomy._pathways import Anatomy, Pathway
from tractlapse.core.arrays import BoolArray, FloatArray, ratio

LEAST_EXPLAINED = 0.12  # of a finding, for a pathway to name it or to be listed as passing through
ABOUT_EQUAL, LEAST_OF_BEST = 0.08, 0.65  # a fit this near to the best, and at least this share of it
MOST_LISTED = 6


@dataclass(frozen=True)
class Match:
    """How one pathway relates to a finding. Fibres count by their amount."""

    pathway: Pathway
    explained: float  # the share of the finding's fibres that are this pathway's
    changed: float  # the share of the pathway's fibres that are in the finding
    fit: float


def matches(anatomy: Anatomy, changed: BoolArray | FloatArray, least: float = LEAST_EXPLAINED) -> list[Match]:
    """The pathways that hold a fair part of the `changed` fibres (3 × voxels,), the best explanation first.

    With amounts a, changed fibres c and a pathway's shares s, the fit is the cosine Σ a c s / √(Σ a c² · Σ a s²). It is
    high only when the finding lies on the pathway, runs its way, and takes up much of it. So of two pathways that run
    side by side, the one wins that does not go on unchanged.
    """
    if not anatomy.pathways:
        return []
    amounts, shares = anatomy.peaks.amounts.ravel(), anatomy.shares
    weighted = amounts * changed
    common = shares @ weighted
    fits = ratio(common, np.sqrt((shares.power(2) @ amounts) * (weighted @ changed)))
    explained, parts = common / max(weighted.sum(), 1e-30), ratio(common, shares @ amounts)
    order = [index for index in np.argsort(-fits, kind="stable") if explained[index] >= least]
    return [Match(anatomy.pathways[n], float(explained[n]), float(parts[n]), float(fits[n])) for n in order]


def best_names(found: list[Match]) -> tuple[str, tuple[str, ...]]:
    """The name, which joins two pathways with "or" if they fit about equally, and the others that pass through."""
    titles = [one.pathway.title for one in found[:MOST_LISTED]]
    if len(found) > 1 and found[1].fit >= max(found[0].fit - ABOUT_EQUAL, LEAST_OF_BEST * found[0].fit):
        return f"{titles[0]} or {titles[1][0].lower()}{titles[1][1:]}", tuple(titles[2:])
    return (titles[0] if titles else ""), tuple(titles[1:])
