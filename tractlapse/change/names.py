"""The regions' streamlines and names, and each named pathway's detection limit."""

from dataclasses import dataclass

import numpy as np

from tractlapse.change.evidence import Evidence
from tractlapse.change.lattice import ADULT_VOXEL_MM
from tractlapse.change.regions import Region
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.tracking.core import Walk, random_seeds
from tractlapse.tracking.fibres import Fibres, track_fibres

SEEDS_A_VOXEL, FEWEST_SEEDS, MOST_SEEDS = 4, 500, 3000


@dataclass(frozen=True)
class Names:
    regions: tuple[Region, ...]
    limits: dict[str, float]  # for each named pathway, the detectable loss of its fibres; 100 if it was not tested


def region_streamlines(fibres: Fibres) -> Streamlines:
    """Tracks that stay within one region."""
    scale = float(fibres.grid.voxel_mm[0]) / ADULT_VOXEL_MM
    seeds = random_seeds(
        fibres.grid, fibres.mask, int(np.clip(SEEDS_A_VOXEL * fibres.mask.sum(), FEWEST_SEEDS, MOST_SEEDS))
    )
    exact = Fibres(Grid(fibres.grid.shape, fibres.grid.affine), fibres.mask, fibres.directions.astype(np.float32))
    walk = Walk(step_mm=scale, min_length_mm=5 * scale, max_length_mm=150 * scale)
    return track_fibres(exact, np.asarray(fibres.directions.any(2)), seeds, walk)


def names_of(evidence: Evidence | None) -> Names:
    if evidence is None:
        return Names((), {})
    return Names(evidence.regions, {one.pathway: one.detectable_loss or 100.0 for one in evidence.pathways})
