"""The whole test, from two or more aligned visits to all that it found and could have missed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.change.channels import reduce_scans
from tractlapse.change.contrast import Contrast, Weights, blend, combined, contrasts
from tractlapse.change.displacement import line_up
from tractlapse.change.fibres import FibreSet, find_fibres, require_enough
from tractlapse.change.lattice import ADULT_VOXEL_MM, Lattice
from tractlapse.change.pools import PATHWAY, TUBES, Pools, pools_of
from tractlapse.change.regions import Region, course_of, inner_half, size_of, voxels_of
from tractlapse.change.search import Outcome, Search
from tractlapse.change.tail import SMALLEST_P
from tractlapse.core.arrays import Array, BoolArray, FloatArray, ratio, unmask
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.scan import AlignedScan
from tractlapse.differential.change import of_baseline
from tractlapse.quality.common import matched_scans
from tractlapse.tracking.fibres import Fibres

MEASURES = ("anisotropy", "diffusivity")
FOUR_IN_FIVE = 0.84  # the normal quantile
# Of a pool's weight, by an injury of 40 mm. Noise calls for wide pools, which it fills less than narrow ones.
FILLED_WIDE, FILLED_NARROW = 0.66, 0.9
Z_STEP = 0.25


@dataclass(frozen=True)
class Evidence:
    """Maps hold one value for each voxel of `mask`, the tested white matter."""

    p: float
    regions: tuple[Region, ...]  # strongest first
    detectable_loss: float  # of anisotropy, in percent of baseline; the white matter's median
    detectable_diffusivity: float  # a rise, likewise
    diffuse: dict[str, float]  # each measure's change outside the regions, in percent of baseline
    moved_mm: dict[str, float]  # the median and the largest displacement that registration left
    noise: tuple[float, ...]  # of each visit, as a share of its signal
    largest_z: dict[str, float]
    critical_z: dict[str, float]
    maxima: dict[str, FloatArray]  # the null's sample, which a sham passes on
    sham_z: dict[str, float] | None
    grid: Grid
    mask: BoolArray
    z: dict[str, Array]  # in steps of `Z_STEP`
    limit: Array  # whole percent
    fibres: tuple[Fibres, ...]  # of each region

    @property
    def scale(self) -> float:
        """The brain's size over an adult's."""
        return float(self.grid.voxel_mm[0]) / ADULT_VOXEL_MM

    def volume(self, values: Array) -> Volume:
        return Volume(unmask(values, self.mask), self.grid.affine)

    def z_map(self, measure: str) -> Volume:
        return self.volume(self.z[measure] * np.float32(Z_STEP))

    def labels(self) -> Volume:
        """Where regions overlap the smaller one is shown, so that none is hidden."""
        labels = np.zeros(self.grid.shape, np.int16)
        for region in sorted(self.regions, key=lambda one: -one.volume_mm3):
            labels[self.fibres[region.label - 1].mask] = region.label
        return Volume(labels, self.grid.affine)


def examine(
    scans: Sequence[AlignedScan],
    times: Sequence[float] = (0, 1),
    *,
    space_to_mni: FloatArray | None = None,
    scale: float = 1.0,
    sham: Evidence | None = None,
    threads: int = 1,
) -> Evidence:
    """Test the straight line through the visits at `times`. `space_to_mni` places the brainstem and the air."""
    shared = np.all([scan.mask for scan in scans], axis=0)
    require_enough(int(shared.sum()))
    lattice = Lattice.within(Volume(shared, scans[0].grid.affine), scale)
    require_enough(int(lattice.mask.sum()))
    visits = reduce_scans(matched_scans(scans))
    looks, offsets = line_up(visits, lattice, threads)
    weights = Weights.of(times, [visit.variance for visit in visits])
    mean = blend(looks, weights.mean)
    fibres = find_fibres(mean.shape, mean.signal, lattice)
    measured = contrasts(looks, offsets, weights, fibres, space_to_mni)
    pools = map_threads(lambda tube: pools_of(fibres, tube), TUBES, threads)
    searches = [Search(measured[name], fibres, pools, sham.maxima[name] if sham else None) for name in MEASURES]
    outcomes = dict(zip(MEASURES, map_threads(Search.run, searches, threads), strict=True))
    moved = np.linalg.norm(combined(weights.change, list(offsets)), axis=1)
    regions = _regions(outcomes, measured, fibres, pools[0], moved, space_to_mni)
    tested = voxels_of(fibres.first, fibres)
    losses, rises = (_limits(outcomes[name], pools, sign) for name, sign in zip(MEASURES, (-1, 1), strict=True))
    white = fibres.white if fibres.white.any() else fibres.first
    return Evidence(
        p=max(SMALLEST_P, min(one.p for one in outcomes.values())),
        regions=tuple(region for region, _ in regions),
        detectable_loss=float(np.median(losses[white])),
        detectable_diffusivity=float(np.median(rises[white])),
        diffuse={name: float(of_baseline(one.null.shift)) for name, one in outcomes.items()},
        moved_mm={"median": float(np.median(moved[tested])), "largest": float(moved[tested].max())},
        noise=tuple(visit.noise for visit in visits),
        largest_z={name: one.largest_z for name, one in outcomes.items()},
        critical_z={name: one.null.tail.critical for name, one in outcomes.items()},
        maxima={name: one.null.maxima.astype(np.float16) for name, one in outcomes.items()},
        sham_z=sham.largest_z if sham else None,
        grid=lattice.grid,
        mask=unmask(tested, lattice.mask),
        z={name: _z_steps(one, pools, fibres) for name, one in outcomes.items()},
        limit=np.clip(np.ceil(losses[fibres.first]), 1, 100).astype(np.uint8),
        fibres=tuple(_packed(members, fibres) for _, members in regions),
    )


def _regions(
    outcomes: Mapping[str, Outcome],
    measured: Mapping[str, Contrast],
    fibres: FibreSet,
    compact: Pools,
    moved: FloatArray,
    space_to_mni: FloatArray | None,
) -> list[tuple[Region, BoolArray]]:
    grid, regions = fibres.lattice.grid, []
    for name, outcome in outcomes.items():
        for found in outcome.found:
            voxels, inner = voxels_of(found.members, fibres), inner_half(found.members, compact)
            centre = transform(grid.affine, fibres.lattice.voxels[voxels].mean(0))
            region = Region(
                0,
                name,
                *size_of(found, inner, measured[name], outcome),
                found.p,
                found.z,
                float(voxels.sum() * grid.voxel_volume),
                () if space_to_mni is None else tuple(transform(space_to_mni, centre).round().tolist()),
                float(np.median(moved[voxels])),
                course_of(inner, measured[name]),
            )
            regions.append((region, found.members))
    regions = [one for one in regions if not any(_follows_from(one, other) for other in regions)]
    regions.sort(key=lambda one: (one[0].p, -abs(one[0].z) / outcomes[one[0].measure].null.tail.critical))
    return [(replace(region, label=label), members) for label, (region, members) in enumerate(regions, 1)]


def _follows_from(one: tuple[Region, BoolArray], other: tuple[Region, BoolArray]) -> bool:
    """Slower diffusion in every direction, as in a stroke, flattens the signal in proportion. That is one finding."""
    (region, members), (cause, its_members) = one, other
    if (region.measure, cause.measure) != MEASURES or its_members[members].mean() < 0.5:
        return False
    return bool((cause.change < 0 or region.change > 0) and abs(region.change) <= max(abs(cause.low), abs(cause.high)))


def _by_tube(values: FloatArray, pools: Sequence[Pools]) -> list[FloatArray]:
    return np.split(values, np.cumsum([len(one.centres) for one in pools])[:-1])


def _at_fibres(values: FloatArray, pools: Pools) -> FloatArray:
    """At each fibre, the mean over the pools that hold it, the nearest counting most."""
    totals = pools.squares.T @ np.c_[values, np.ones(len(values))].astype(np.float32)
    return ratio(totals[:, 0], totals[:, 1])


def _limits(outcome: Outcome, pools: Sequence[Pools], sign: int) -> FloatArray:
    """At each fibre, the size of a change over 40 mm that would be found four times in five, in percent of baseline."""
    null, tube = outcome.null, TUBES.index(PATHWAY)
    errors = np.hypot(null.spreads * outcome.pooled.error / FILLED_WIDE, outcome.pooled.slack / FILLED_NARROW)
    precision = _at_fibres(1 / _by_tube(errors, pools)[tube], pools[tube])
    needed = (null.tail.critical + FOUR_IN_FIVE) / np.maximum(precision, 1e-3)
    return np.minimum(np.abs(of_baseline(sign * needed)), 100)


def _z_steps(outcome: Outcome, pools: Sequence[Pools], fibres: FibreSet) -> Array:
    """At each voxel, the Z that is furthest from zero over its fibres and the kinds of pool."""
    compact, *others = _by_tube(outcome.null.z(outcome.pooled), pools)
    every = np.stack([compact, *map(_at_fibres, others, pools[1:])])
    starts = np.flatnonzero(fibres.first)
    high, low = np.maximum.reduceat(every.max(0), starts), np.minimum.reduceat(every.min(0), starts)
    return np.asarray(np.clip(np.rint(np.where(high > -low, high, low) / Z_STEP), -127, 127), np.int8)


def _packed(members: BoolArray, fibres: FibreSet) -> Fibres:
    homes, row, counts = np.unique(fibres.homes[members], return_inverse=True, return_counts=True)
    directions = np.zeros((len(homes), 3, 3), np.float16)
    directions[row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]] = fibres.directions[members]
    return Fibres(fibres.lattice.grid, unmask(voxels_of(members, fibres), fibres.lattice.mask), directions)
