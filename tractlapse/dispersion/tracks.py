"""ND-Track on a fitted scan: where tracks may run, where they start, and how often they visit each voxel."""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.models.bingham import bingham_matrices
from tractlapse.models.noddi import Noddi
from tractlapse.models.tissue import fluid_from_noddi, grey_from_noddi
from tractlapse.tracking.core import Walk, random_seeds, track_batches
from tractlapse.tracking.ndtrack import (
    PAPER_CANDIDATES,
    BinghamField,
    dispersion_batch,
    tempered,
    track_dispersion,
    with_populations,
)

WHITE_MATTER_SEEDS, REGION_SEEDS = 50_000, 5_000
POINT_RADIUS_MM = 4  # an affine to MNI space is no more exact than this


@dataclass(frozen=True)
class Seeding:
    """Where a tractogram starts. With the field, this gives the same streamlines every time."""

    name: str  # for file names
    title: str
    region: Volume
    count: int
    random_seed: int

    def seeds(self) -> FloatArray:
        return random_seeds(self.region.grid, self.region.data, self.count, self.random_seed)

    def track(self, field: BinghamField, threads: int = 1) -> Streamlines:
        return track_dispersion(field, self.seeds(), Walk(random_seed=self.random_seed), threads)


@dataclass(frozen=True)
class Visitation:
    seeding: Seeding
    counts: Volume  # streamlines through each voxel
    streamlines: int
    mean_length_mm: float | None


def bingham_field(
    fit: Noddi, prior: float, grey: BoolArray | None = None, csf: BoolArray | None = None, *, published: bool = False
) -> BinghamField:
    """Tracks stop in fluid, in `csf`, and in `grey`, which is by default derived from the fit.

    The `published` form draws 500 candidates from each voxel's one density, as it was fitted.
    """
    white = fit.mask & ~fluid_from_noddi(fit) & ~(grey_from_noddi(fit) if grey is None else grey)
    if csf is not None:
        white &= ~csf
    if published:
        matrices = bingham_matrices(fit.kappa, fit.beta, fit.main, fit.fanning)
        return BinghamField(fit.grid, white, matrices[white[fit.mask]], prior, PAPER_CANDIDATES)
    kappa, narrow = tempered(fit.kappa, prior), tempered(fit.kappa - fit.beta, prior)
    matrices = bingham_matrices(kappa, kappa - narrow, fit.main, fit.fanning)
    if pairs := fit.crossings:
        matrices = with_populations(matrices, pairs.found, pairs.shares, pairs.kappas, pairs.axes, prior)
    return BinghamField(fit.grid, white, matrices[white[fit.mask]], prior)


def ball(centre: FloatArray) -> Volume:
    affine = np.eye(4)
    affine[:3, 3] = centre - POINT_RADIUS_MM
    grid = Grid((2 * POINT_RADIUS_MM + 1,) * 3, affine)
    inside = np.linalg.norm(grid.points() - centre, axis=1) <= POINT_RADIUS_MM + 1e-6
    return Volume(inside.reshape(grid.shape), affine)


def visitation(field: BinghamField, seeding: Seeding, threads: int = 1) -> Visitation:
    def tally(lines: Streamlines, _: IntArray) -> tuple[IntArray, IntArray, int, int]:
        counts = lines.density(field.grid).data.ravel()
        voxels = np.flatnonzero(counts).astype(np.int32)
        return voxels, counts[voxels], len(lines), len(lines.points) - len(lines)

    walk, total = Walk(random_seed=seeding.random_seed), np.zeros(field.grid.shape, np.int32)
    parts = track_batches(dispersion_batch, field.table(), field.padded_grid, seeding.seeds(), walk, tally, threads)
    for voxels, counts, _, _ in parts:
        total.ravel()[voxels] += counts
    lines, steps = sum(part[2] for part in parts), sum(part[3] for part in parts)
    return Visitation(seeding, Volume(total, field.grid.affine), lines, steps * walk.step_mm / lines if lines else None)
