"""From significant pools to regions, each with its name and its streamlines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.anatomy._naming import best_names, matches
from tractlapse.anatomy._places import place_in_mni
from tractlapse.change._group.pooling import MEASURES, Layout
from tractlapse.change._group.template import Template
from tractlapse.change.names import region_streamlines
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, even_choice, unmask
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.tracking.fibres import Fibres

LEVEL = 0.05
LEAST_SHARE = 0.3  # of a site in a pool
OF_PEAK = 0.6  # a region ends where t falls below this share of its peak
LEAST_PART = 0.25  # of a significant pool, which a region must hold to have its p
WHOLE = "Whole white matter"


@dataclass(frozen=True)
class Place:
    measure: int  # in `MEASURES`
    sites: IntArray
    p: float
    t: float  # of its strongest pool
    pathway: str
    other_pathways: tuple[str, ...]
    match: float
    words: str  # where it lies
    centre: tuple[float, ...]
    volume_mm3: float

    @property
    def is_whole(self) -> bool:
        return self.pathway == WHOLE

    @property
    def measure_name(self) -> str:
        return MEASURES[self.measure]


def without_spared(p: FloatArray, estimate: FloatArray) -> FloatArray:
    """Pools are relative to the whole white matter, so a spared place would seem to rise while all else falls.

    A pool keeps its p only if at least half of its effect remains with the whole's added back. Arrays are (2, pools).
    """
    plain = estimate[:, :-1] + estimate[:, -1:]
    real = plain * np.sign(estimate[:, :-1]) >= np.abs(estimate[:, :-1]) / 2
    return np.column_stack([np.where(real, p[:, :-1], 1), p[:, -1]])


def find_places(layout: Layout, t: FloatArray, p: FloatArray) -> list[Place]:
    """The regions that the pools with p < 0.05 point to, the strongest first. `t` and `p` are (2, pools)."""
    places = []
    for measure in range(len(MEASURES)):
        local = layout.at_sites(np.where(t[measure] != 0, t[measure], np.nan))
        for sign in (-1, 1):
            pools = np.flatnonzero((p[measure, :-1] < LEVEL) & (sign * t[measure, :-1] > 0))
            for sites, own in _regions(layout, pools, sign * local):
                best = own[np.lexsort((-np.abs(t[measure, own]), p[measure, own]))[0]]
                places.append(_named(layout.template, measure, sites, float(p[measure, best]), float(t[measure, best])))
        if p[measure, -1] < LEVEL:
            sites, figures = np.flatnonzero(local), (float(p[measure, -1]), float(t[measure, -1]))
            places.append(Place(measure, sites, *figures, WHOLE, (), 0.0, "", *_extent(layout.template, sites)))
    return sorted(places, key=lambda one: (one.p, one.is_whole, -abs(one.t)))


def _regions(layout: Layout, pools: IntArray, local: FloatArray) -> list[tuple[IntArray, IntArray]]:
    """Each region's sites, and the pools that speak for it. A pool is wider than its cause, so it is trimmed."""
    sites, shares, cores = layout.template.sites, layout.shares, []
    held = np.zeros(len(sites), bool)
    for pool in pools:
        row = slice(shares.indptr[pool], shares.indptr[pool + 1])
        own = shares.indices[row][shares.data[row] >= LEAST_SHARE * shares.data[row].max()]
        peak = np.quantile(local[own], 0.9)
        cores.append(own[local[own] >= min(OF_PEAK * peak, peak)])
        held[cores[-1]] = True
    if not cores:
        return []
    image = scipy.ndimage.label(unmask(sites.voxels_of(held), sites.lattice.mask), np.ones((3, 3, 3)))[0]
    labels = image[sites.lattice.mask][sites.homes] * held
    speakers: dict[int, list[int]] = {}
    for pool, core in zip(pools, cores, strict=True):
        counts = np.bincount(labels[core])
        for label in np.flatnonzero(counts >= min(LEAST_PART * len(core), counts.max())).tolist():
            speakers.setdefault(label, []).append(pool)
    regions: list[tuple[IntArray, IntArray]] = []
    for label, own_pools in speakers.items():
        members = np.flatnonzero(labels == label)
        peak = np.quantile(local[members], 0.95)
        regions.append((members[local[members] >= min(OF_PEAK * peak, peak)], np.array(own_pools)))
    return regions


def _named(template: Template, measure: int, sites: IntArray, p: float, t: float) -> Place:
    changed = np.zeros(template.anatomy.peaks.amounts.size, np.float32)
    changed[template.sites.sources[sites]] = 1
    found = matches(template.anatomy, changed)
    name, others = best_names(found)
    words = place_in_mni(template.points[even_choice(template.sites.homes[sites], 2000)])
    fit = round(found[0].fit, 2) if found else 0.0
    return Place(measure, sites, p, t, name or "Unnamed", others, fit, words, *_extent(template, sites))


def _extent(template: Template, sites: IntArray) -> tuple[tuple[float, ...], float]:
    """The voxel nearest the middle, which for a curved region lies outside it, and the volume."""
    points = template.points[np.unique(template.sites.homes[sites])]
    centre = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    return tuple(centre.tolist()), len(points) * template.grid.voxel_volume


def mask_of(template: Template, place: Place) -> BoolArray:
    voxels = np.bincount(template.sites.homes[place.sites], minlength=len(template.sites.lattice.voxels))
    return np.asarray(unmask(voxels > 0, template.sites.lattice.mask))


def label_image(template: Template, places: Sequence[tuple[int, Place]]) -> Volume:
    """Where regions overlap the smaller one is shown, so that none is hidden."""
    labels = np.zeros(template.grid.shape, np.int16)
    for label, place in sorted(places, key=lambda one: -one[1].volume_mm3):
        labels[mask_of(template, place)] = label
    return Volume(labels, template.grid.affine)


def affected_lines(template: Template, places: Sequence[tuple[int, Place]]) -> tuple[Streamlines, FloatArray]:
    """Streamlines along the regions' common fibres, and the region's label at each point."""
    parts, peaks = {}, template.anatomy.peaks
    for label, place in places:
        if not place.is_whole:
            mask, chosen = mask_of(template, place), np.zeros(peaks.amounts.size, bool)
            chosen[template.sites.sources[place.sites]] = True
            order = np.argsort(~chosen.reshape(-1, 3), axis=1, kind="stable")[..., None]
            directions = np.take_along_axis(peaks.directions * chosen.reshape(-1, 3, 1), order, 1)
            parts[label] = region_streamlines(Fibres(template.grid, mask, directions[mask[peaks.mask]]))
    labels = np.repeat(np.array(list(parts), np.float32), [len(one.points) for one in parts.values()])
    return Streamlines.joined(list(parts.values())), labels
