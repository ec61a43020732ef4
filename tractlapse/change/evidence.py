"""The whole test, from two or more aligned visits to all that it found and could have missed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.anatomy._courses import names_matching
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._peaks import find_fibre_peaks
from tractlapse.anatomy._places import place_of
from tractlapse.change._describing import Scene, describe
from tractlapse.change._families import pool_families
from tractlapse.change._finding import Finding, Survey
from tractlapse.change._gross import Displacement, displaced_voxels
from tractlapse.change._joining import LESION, joined, one_a_place, parted
from tractlapse.change._limits import PathwayLimit, pathway_limits, stretch_limits
from tractlapse.change._lining import lined_up, shared_lattice
from tractlapse.change._measures import measure_change
from tractlapse.change._sites import Sites, find_sites
from tractlapse.change._slack import Hazards, find_hazards
from tractlapse.change._units import Scalars
from tractlapse.change.fibres import require_enough
from tractlapse.change.lattice import ADULT_VOXEL_MM, Lattice
from tractlapse.change.regions import Region
from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, ratio, unmask
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.scan import AlignedScan
from tractlapse.differential.change import of_baseline
from tractlapse.registration.warp import Warp
from tractlapse.tracking.fibres import Fibres

MEASURES = ("anisotropy", "diffusivity")
Z_STEP = 0.25


@dataclass(frozen=True)
class Evidence:
    """Maps hold one value for each voxel of `mask`, the tested tissue."""

    p: float
    regions: tuple[Region, ...]  # strongest first
    detectable_loss: float  # of anisotropy, in percent of baseline; the white matter's median
    detectable_diffusivity: float  # a rise, likewise
    diffuse: dict[str, float]  # each measure's change outside the regions, in percent of baseline
    moved_mm: dict[str, float]  # the median and the largest displacement, beyond the alignment of the heads
    noise: tuple[float, ...]  # of each visit, as a share of its signal
    largest_z: dict[str, float]
    critical_z: dict[str, float]
    maxima: dict[str, FloatArray]  # each family's largest |Z|, on the scale of `critical_z`
    sham_z: dict[str, float] | None
    grid: Grid
    mask: BoolArray
    z: dict[str, Array]  # in steps of `Z_STEP`
    limit: Array  # whole percent; 0 where there is no fibre
    fibres: tuple[Fibres, ...]  # of each region
    pathways: tuple[PathwayLimit, ...] = ()  # none where the anatomy is in doubt
    displaced: tuple[Displacement, ...] = ()
    changed: tuple[IntArray, ...] = ()  # of each region, its fibres in the anatomy
    scalars: Scalars | None = None
    expect: tuple[str, ...] = ()  # as the user wrote them
    doubt: str = ""  # why there are no pathways
    # The sites' fibres in the anatomy, and (measures, 2, sites): weight × level × change, and weight × level².
    by_fibre: tuple[IntArray, FloatArray] | None = None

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
    anatomy: Anatomy | None = None,
    expect: Sequence[str] = (),
    excluded: Volume | None = None,
    warps: Sequence[Warp | None] = (),
) -> Evidence:
    """Test the straight line through the visits at `times`. The steps are those of docs/change.md.

    Without an `anatomy` that has pathways, only pools that need no names are tested, and `space_to_mni` places the
    brainstem and the air. `expect` names pathways to test first. `excluded` is a mask of tissue to leave out.
    `warps` are those that aligned the visits, if any did: what they took up still counts as tissue that moved.
    """
    require_enough(int(np.all([scan.mask for scan in scans], axis=0).sum()))
    if anatomy is None:
        sized = Grid(scans[0].grid.shape, scans[0].grid.affine, scale)
        anatomy = Anatomy(find_fibre_peaks([replace(scan, grid=sized) for scan in scans], threads))
    lattice = shared_lattice(scans, anatomy.peaks, excluded)
    points = lattice.grid.points(lattice.mask)
    in_mni = None if space_to_mni is None else transform(space_to_mni, points)
    in_mni = anatomy.mni.to_mni(points) if anatomy.mni else in_mni

    # Steps 1 to 4: the change at each site, its pools, their Z and their p.
    visits = lined_up(scans, times, lattice, warps, threads)
    sites = find_sites(anatomy.peaks, lattice, visits.looks)
    families = pool_families(sites, anatomy, _numbers(expect, anatomy), threads)

    def surveyed(suspect: BoolArray) -> tuple[dict[str, Survey], Hazards]:
        measures = measure_change(visits.looks, visits.left_mm, visits.weights, sites, suspect)
        hazards = find_hazards(sites, measures["anisotropy"], visits.moved_mm, anatomy, in_mni)
        made = map_threads(
            lambda name: Survey(name, measures[name], hazards.slack(name), sites, families, suspect), MEASURES, threads
        )
        return {one.name: one for one in made}, hazards

    surveys, hazards = surveyed(np.zeros(len(sites), bool))
    # Widespread disease leaks into the fits and the null. Once it is seen, all are made again without it.
    if (suspect := np.any([one.significant_sites() for one in surveys.values()], axis=0)).any():
        surveys, hazards = surveyed(sites.around(suspect, 1))

    # Steps 5 to 7: the regions, what each is, and what could have been missed.
    findings = _findings(surveys, anatomy, threads)
    touched = sites.around(np.any([np.zeros(len(sites), bool), *(one.members for one in findings)], axis=0), 1)
    healthy = sites.voxels_of(sites.white & ~touched)
    scalars = Scalars(Lattice(lattice.grid, lattice.mask), visits.scalars, visits.weights, healthy)
    first, last = int(np.argmin(times)), int(np.argmax(times))
    scene = Scene(anatomy, scalars, (visits.looks[first].signal, visits.looks[last].signal), visits.moved_mm, in_mni)
    regions = [describe(one, surveys[one.measure], scene) for one in findings]

    tested, white = sites.voxels_of(sites.first), sites.white & (hazards.grey == 0)
    white = white if white.any() else sites.fibrous
    losses, rises = stretch_limits(surveys["anisotropy"], False), stretch_limits(surveys["diffusivity"], True)
    critical = {name: one.null.scale for name, one in surveys.items()}
    maxima = {
        name: critical[name] * np.array([np.abs(standing).max() for standing in one.standing.values()])
        for name, one in surveys.items()
    }
    distance = np.linalg.norm(visits.moved_mm[tested], axis=1)
    measured = [one.measure for one in surveys.values()]
    sums = [(one.weight * one.level * one.change, one.weight * one.level**2) for one in measured]
    return Evidence(
        p=min(one.p for one in surveys.values()),
        regions=tuple(replace(region, label=label) for label, region in enumerate(regions, 1)),
        detectable_loss=float(np.median(losses[white])),
        detectable_diffusivity=float(np.median(rises[white])),
        diffuse={name: float(of_baseline(one.null.shift)) for name, one in surveys.items()},
        moved_mm={"median": float(np.median(distance)), "largest": float(distance.max())},
        noise=visits.noise,
        largest_z={name: float(one.max()) for name, one in maxima.items()},
        critical_z=critical,
        maxima=maxima,
        sham_z=sham.largest_z if sham else None,
        grid=lattice.grid,
        mask=unmask(tested, lattice.mask),
        z={name: _z_steps(one, critical[name]) for name, one in surveys.items()},
        limit=(np.clip(np.ceil(losses), 1, 100) * sites.fibrous)[sites.first].astype(np.uint8),
        fibres=tuple(_packed(one.members, sites) for one in findings),
        pathways=pathway_limits(surveys["anisotropy"], anatomy, scalars.values[first, :, 0]),
        displaced=_displacements(scene, hazards, sites),
        changed=tuple(sites.sources[one.members].astype(np.int32) for one in findings),
        scalars=scalars,
        expect=tuple(expect),
        doubt=anatomy.doubt,
        by_fibre=(sites.sources.astype(np.int32), np.array(sums, np.float32)),
    )


def _numbers(expect: Sequence[str], anatomy: Anatomy) -> list[int]:
    if not anatomy.pathways:
        return []
    chosen = names_matching(expect, {one.name: one.family for one in anatomy.pathways}, "--expect")
    return [number for number, one in enumerate(anatomy.pathways) if one.name in chosen]


def _findings(surveys: Mapping[str, Survey], anatomy: Anatomy, threads: int) -> list[Finding]:
    """One for each region, the strongest first."""
    anisotropy = surveys["anisotropy"]

    def of_measure(survey: Survey) -> list[Finding]:
        return [part for one in joined(survey.findings(), survey.sites) for part in parted(one, survey, anatomy)]

    findings = one_a_place(
        [one for own in map_threads(of_measure, list(surveys.values()), threads) for one in own], surveys
    )
    lesions = [one.members for one in findings if one.measure == "diffusivity" and one.sizes.max() > LESION]
    if lesions and "pathway" in anisotropy.families:
        taken = anisotropy.sites.around(np.any([one.members for one in findings], axis=0), 1)
        findings += anisotropy.beyond(np.any(lesions, axis=0), ~taken)
    return sorted(findings, key=lambda one: (one.among == "beyond", one.p, -one.standing))


def _displacements(scene: Scene, hazards: Hazards, sites: Sites) -> tuple[Displacement, ...]:
    lattice = sites.lattice
    trusted = sites.voxels_of(hazards.air + hazards.brainstem < 0.1)
    points, distance = lattice.grid.points(lattice.mask), np.linalg.norm(scene.moved_mm, axis=1)
    return tuple(
        Displacement(
            round(float(distance[patch].max()), 1),
            float(patch.sum() * lattice.grid.voxel_volume),
            place_of(scene.anatomy, points[patch]),
        )
        for patch in displaced_voxels(scene.moved_mm, trusted, lattice)
    )


def _z_steps(survey: Survey, critical: float) -> Array:
    """At each tested voxel, the Z that is furthest from zero over its sites and the balls and tubes that hold them."""
    every = []
    for key, family in survey.families.items():
        if family.centres is not None:
            weights = np.c_[survey.standing[key], np.ones(len(family))].astype(np.float32)
            every.append(critical * ratio(*(family.squares.T @ weights).T))
    starts = np.flatnonzero(survey.sites.first)
    high, low = np.maximum.reduceat(np.max(every, axis=0), starts), np.minimum.reduceat(np.min(every, axis=0), starts)
    return np.asarray(np.clip(np.rint(np.where(high > -low, high, low) / Z_STEP), -127, 127), np.int8)


def _packed(members: BoolArray, sites: Sites) -> Fibres:
    homes, row, counts = np.unique(sites.homes[members], return_inverse=True, return_counts=True)
    directions = np.zeros((len(homes), 3, 3), np.float16)
    directions[row, np.arange(len(row)) - (np.cumsum(counts) - counts)[row]] = sites.directions[members]
    return Fibres(sites.lattice.grid, unmask(sites.voxels_of(members), sites.lattice.mask), directions)
