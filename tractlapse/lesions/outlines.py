"""Lesions as connected components on a 1 mm grid, matched across visits by overlap."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.geometry import Grid, Volume, grid_around
from tractlapse.lesions.visit import View
from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)

LEAST_MM3 = 100
REACH_MM = 9.0  # a cut fibre and its tube stay this close to the lesion
TOUCHING = np.ones((3, 3, 3), bool)


@dataclass(frozen=True)
class Lesion:
    number: int
    first: str  # the visit whose outline gives its core and rim
    volumes: dict[str, int] = field(default_factory=dict)  # mm³ in the scan, at each visit where it is outlined
    enhancing: list[str] = field(default_factory=list)  # the visits at which it enhances
    drawn: dict[str, float] = field(default_factory=dict)  # mm³ in the user's file, at each visit that has one


@dataclass(frozen=True)
class Outlines:
    grid: Grid
    lesions: list[Lesion]
    numbers: IntArray  # each lesion's number over its first outline
    core: BoolArray
    territories: IntArray  # components of everything that any visit marks, however small
    distance: FloatArray  # mm to the nearest numbered lesion
    small: dict[str, int]  # for each visit, how many components were too small
    active: dict[str, int]  # and how many were large enough, but enhancing

    @cached_property
    def nearest(self) -> IntArray:
        """The number of the nearest numbered lesion."""
        return _distance(self.numbers)[1]

    @property
    def clearance(self) -> FloatArray:
        """Millimetres to the nearest territory."""
        return _distance(self.territories)[0]

    def volume(self, data: np.ndarray) -> Volume:
        return Volume(data, self.grid.affine)

    def index(self, points: FloatArray) -> IntArray:
        """Flat voxel indices. Points off the grid land on its border, which is far from every lesion."""
        voxels = np.floor(points - (self.grid.affine[:3, 3] - 0.5).astype(np.float32)).astype(np.intp)
        return np.asarray(np.ravel_multi_index(tuple(voxels.T), self.grid.shape, "clip"))

    def centres(self) -> dict[int, FloatArray]:
        """For each lesion, its own point (1, 3) nearest to its centroid."""
        points, numbers = self.grid.points(self.numbers > 0), self.numbers[self.numbers > 0]
        own = {lesion.number: points[numbers == lesion.number] for lesion in self.lesions}
        return {number: at[[np.linalg.norm(at - at.mean(0), axis=1).argmin()]] for number, at in own.items()}

    def traversed(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The centres of the core's and of the rim's voxels that hold any of the points."""
        index = np.unique(self.index(points))
        index = index[self.numbers.ravel()[index] > 0]
        centres = np.stack(np.unravel_index(index, self.grid.shape), 1) + self.grid.affine[:3, 3]
        return centres[self.core.ravel()[index]], centres[~self.core.ravel()[index]]

    def only(self, wanted: list[int]) -> "Outlines":
        """These lesions alone are measured; the others still exclude fibres."""
        numbers = self.numbers * np.isin(self.numbers, wanted)
        return replace(self, numbers=numbers, distance=_distance(numbers)[0])


def find_outlines(views: Mapping[str, View]) -> Outlines:
    """`views` in order of time. A lesion keeps the outline it has when it is first large enough and not enhancing."""
    marked = [
        view.placement.from_scan(mask.grid.points(mask.data))
        for view in views.values()
        for mask in (view.masks.lesion, view.masks.enhancing)
        if mask is not None and mask.data.any()
    ]
    grid = grid_around(np.concatenate(marked or [np.zeros((1, 3))]), 1.0, REACH_MM + 4)
    numbers, core, anything = np.zeros(grid.shape, np.int16), np.zeros(grid.shape, bool), np.zeros(grid.shape, bool)
    near = _around(grid, marked, views)
    points, small, active = grid.points(near), {}, {}
    lesions: list[Lesion] = []
    for label, view in views.items():
        mask, enhancing = (
            np.zeros(grid.shape, bool) if volume is None else unmask(view.at(volume, points), near)
            for volume in (view.masks.lesion, view.masks.enhancing)
        )
        anything |= mask | enhancing
        components = scipy.ndimage.label(mask, TOUCHING)[0]
        volumes = _volumes(components, grid, view)
        small[label], active[label] = _match(label, components, volumes, enhancing, lesions, numbers, core)
    territories = scipy.ndimage.label(anything, TOUCHING)[0]
    return Outlines(grid, lesions, numbers, core, territories, _distance(numbers)[0], small, active)


def _distance(numbers: IntArray) -> tuple[FloatArray, IntArray]:
    """To the nearest numbered region, and its number. Exact to a little beyond `REACH_MM`, and infinite far off."""
    distance, nearest = np.full(numbers.shape, np.inf, np.float32), np.zeros_like(numbers)
    margin = int(REACH_MM) + 2
    for number, box in enumerate(scipy.ndimage.find_objects(numbers), 1):
        if box:
            wide = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
            own = scipy.ndimage.distance_transform_edt(numbers[wide] != number)
            nearest[wide][own < distance[wide]] = number
            distance[wide] = np.minimum(distance[wide], own)
    return distance, nearest


def _around(grid: Grid, marked: list[FloatArray], views: Mapping[str, View]) -> BoolArray:
    """The voxels that any mask could cover."""
    near = np.zeros(grid.shape, bool)
    for points in marked:
        near[tuple(np.rint(grid.to_voxel(points)).astype(int).T)] = True
    masks = [mask for view in views.values() for mask in (view.masks.lesion, view.masks.enhancing) if mask]
    diagonal = max((float(np.linalg.norm(mask.grid.voxel_mm)) for mask in masks), default=0.0)
    return np.asarray(scipy.ndimage.maximum_filter(near, 2 * int(diagonal / 2 + 1.5) + 1))


def _volumes(components: IntArray, grid: Grid, view: View) -> tuple[FloatArray, FloatArray | None]:
    """Each component's mm³ in the visit's scan, and as drawn. A nonlinear registration evens volumes out on `grid`."""
    points, own, to_scan = grid.points(components > 0), components[components > 0], view.placement.to_scan
    if not len(points):
        return np.zeros(1), None
    edges = [to_scan(points + half) - to_scan(points - half) for half in np.eye(3) / 2]
    in_scan = np.bincount(own, np.abs((np.cross(edges[0], edges[1]) * edges[2]).sum(1))).astype(float)
    drawn = view.masks.drawn
    return in_scan, drawn.volumes(view.as_drawn(to_scan(points)), own) if drawn else None


def _match(
    label: str,
    components: IntArray,
    volumes: tuple[FloatArray, FloatArray | None],
    enhancing: BoolArray,
    lesions: list[Lesion],
    numbers: IntArray,
    core: BoolArray,
) -> tuple[int, int]:
    """Add one visit's components to `lesions`, `numbers` and `core`; count the small and the enhancing ones."""
    (in_scan, drawn), small, active = volumes, 0, 0
    for index, box in enumerate(scipy.ndimage.find_objects(components), 1):
        here = components[box] == index
        size, enhances = int(here.sum()), bool(enhancing[box][here].any())
        known = [lesions[number - 1] for number in np.unique(numbers[box][here]) if number]
        active += enhances and size > LEAST_MM3
        small += size <= LEAST_MM3 and not known
        if not known and size > LEAST_MM3 and not enhances:
            known = [Lesion(len(lesions) + 1, label)]
            lesions += known
            numbers[box][here] = len(lesions)
            core[box] |= scipy.ndimage.binary_erosion(here)
        for lesion in known:
            lesion.volumes[label] = lesion.volumes.get(label, 0) + round(in_scan[index])
            if drawn is not None and drawn[index]:
                lesion.drawn[label] = lesion.drawn.get(label, 0) + float(drawn[index])
            if enhances:
                lesion.enhancing.append(label)
    return small, active
