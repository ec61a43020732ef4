"""The fibres that all subjects share: the white matter of MNI space, and the ways that the pathways run through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tractlapse.anatomy._courses import built_in_courses
from tractlapse.anatomy._pathways import Anatomy, Pathway, fibre_shares
from tractlapse.anatomy._peaks import Peaks
from tractlapse.anatomy._tracing import Corridor, corridor_around
from tractlapse.change._sites import Sites, unmixing_readers
from tractlapse.change.lattice import ADULT_VOXEL_MM, Lattice
from tractlapse.core._gathering import rows_of
from tractlapse.core.arrays import Array, FloatArray, IntArray, unit, unmask
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.mni import mni_map

LEAST_WHITE = 0.3  # the template's probability of white matter
LEAST_NEARNESS = 0.3  # to a pathway's course, for it to lend a voxel its direction
SAME_FIBRE = np.cos(np.radians(40))
SHAPE, CORNER_MM = (53, 65, 55), (-78.0, -114.0, -72.0)


@dataclass(frozen=True)
class Template:
    """A voxel that no pathway's course reaches has one site without a direction, which stands for all its fibres."""

    anatomy: Anatomy
    sites: Sites  # their amounts are the probability of white matter

    @property
    def grid(self) -> Grid:
        return self.sites.lattice.grid

    @property
    def points(self) -> FloatArray:
        """(voxels, 3) in MNI mm."""
        return self.grid.points(self.sites.lattice.mask)

    @cached_property
    def numbers(self) -> IntArray:
        """What a file knows each site by: 3 × its voxel's index in the grid, in C order, plus its rank there."""
        voxels = np.flatnonzero(self.sites.lattice.mask)[self.sites.homes]
        return np.asarray(3 * voxels + self.sites.sources % 3, np.int32)

    def strongest(self, values: Array) -> Volume:
        """An image with the value of each voxel's site that is furthest from zero."""
        starts = np.flatnonzero(self.sites.first)
        high, low = np.maximum.reduceat(values, starts), np.minimum.reduceat(values, starts)
        return self.sites.lattice.volume(np.where(high > -low, high, low))


def common_fibres() -> Template:
    affine = np.diag([ADULT_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = CORNER_MM
    grid = Grid(SHAPE, affine)
    white = mni_map("wm").smoothed(1.0).resampled(grid).data
    mask = white > LEAST_WHITE
    rows, courses = rows_of(mask), built_in_courses()
    corridors = [corridor_around(course.curves, course.radii, grid, rows) for course in courses]
    directions = _directions(corridors, int(mask.sum()))
    present = directions.any(2) | (np.arange(3) == 0)
    peaks = Peaks(grid, mask, directions, (present * white[mask][:, None]).astype(np.float32))
    pathways = tuple(
        Pathway(
            *(course.name, course.family, course.side, course.title, "expected", 1.0),
            Streamlines.from_list(list(course.curves)),
            *fibre_shares(corridor, corridor.nearness, peaks),
            loose=course.loose,
        )
        for course, corridor in zip(courses, corridors, strict=True)
    )
    voxel, rank = np.nonzero(present)
    sites = Sites(
        lattice=Lattice(grid, mask),
        homes=voxel,
        directions=directions[voxel, rank],
        readers=unmixing_readers(directions)[voxel, rank],
        first=rank == 0,
        white=rank == 0,
        sources=3 * voxel + rank,
        amounts=peaks.amounts[voxel, rank],
    )
    return Template(Anatomy(peaks, None, pathways), sites)


def fibre_image(template: Template) -> Volume:
    """The directions as nine volumes, x, y and z of each of three fibres, as MRtrix stores peaks."""
    peaks = template.anatomy.peaks
    return Volume(unmask(peaks.directions.reshape(-1, 9), peaks.mask), peaks.grid.affine)


def _directions(corridors: Sequence[Corridor], count: int) -> FloatArray:
    """(voxels, 3, 3): the nearest course's direction first, averaged with those that run its way, and so on."""
    nearness = np.zeros((count, len(corridors)), np.float32)
    headings = np.zeros((count, len(corridors), 3), np.float32)
    for column, corridor in enumerate(corridors):
        nearness[corridor.rows, column] = corridor.nearness * (corridor.nearness > LEAST_NEARNESS)
        headings[corridor.rows, column] = corridor.directions
    found = np.zeros((count, 3, 3), np.float32)
    for rank in range(3):
        voxels = np.flatnonzero(nearness.any(1))
        near, own = nearness[voxels], headings[voxels]
        cosines = np.einsum("vpc,vc->vp", own, own[np.arange(len(voxels)), near.argmax(1)])
        alike = np.abs(cosines) > SAME_FIBRE
        found[voxels, rank] = unit(np.einsum("vp,vpc->vc", near * alike * np.sign(cosines), own))
        nearness[voxels] = near * ~alike
    return found
