"""A subject's anatomy: its fibres, and how much of each belongs to each named pathway."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy

from tractlapse.anatomy._courses import Course, Side, built_in_courses
from tractlapse.anatomy._peaks import Peaks
from tractlapse.anatomy._tracing import Corridor, corridor_around, guided_directions, trace_corridor, visits
from tractlapse.core._gathering import rows_of
from tractlapse.core.arrays import FloatArray, IntArray, unmask
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.standard import MniMap

FEWEST_STREAMLINES, KEPT_STREAMLINES = 30, 250
LEAST_COVERED = 0.4  # of a course; with less, the scan is taken not to show that pathway
FULL_DENSITY = 0.5  # a voxel is wholly the pathway's from the density that this share of its points exceed
FIBRE_DEGREES = 25.0  # SD of the angle between a fibre and the pathway that it belongs to
EXPECTED_SHARE = 0.25  # of a tracked pathway's shares, which so do not hinge on where a few streamlines went
LEAST_SHARE = 0.08

Basis = Literal["tracked", "expected", "atlas", "outside"]


@dataclass(frozen=True)
class Pathway:
    name: str  # "CorticospinalLeft"
    family: str  # "Corticospinal"
    side: Side
    title: str  # "Left corticospinal tract"
    # Tracked in these scans; at its expected place, as it could not be; from the user's atlas; or not in the scans.
    basis: Basis
    covered: float  # the share of its course that the scans cover
    lines: Streamlines  # in the subject space; the expected course itself unless tracked
    fibres: IntArray  # 3 × the row of its voxel in the `Peaks`, plus its rank there
    shares: FloatArray  # how much of each of those fibres is this pathway's, from 0 to 1
    along: FloatArray  # where each lies, from 0 at the pathway's start to 1 at its end
    loose: bool = False  # its true fibres may well lie beside these


@dataclass(frozen=True)
class Anatomy:
    """All in the subject space. There are no pathways when the brain does not match the template."""

    peaks: Peaks
    mni: MniMap | None = None
    pathways: tuple[Pathway, ...] = ()
    doubt: str = ""  # why there are none

    @cached_property
    def shares(self) -> "scipy.sparse.csr_array":
        """(pathways, 3 × voxels). Pathways that run side by side share fibres, so a column may sum to over 1."""
        starts = np.cumsum([0, *(len(one.fibres) for one in self.pathways)])
        fibres = np.concatenate([np.empty(0, np.int32), *(one.fibres for one in self.pathways)])
        shares = np.concatenate([np.empty(0, np.float32), *(one.shares for one in self.pathways)])
        return scipy.sparse.csr_array((shares, fibres, starts), (len(self.pathways), self.peaks.amounts.size))

    def voxel_shares(self, pathway: Pathway) -> FloatArray:
        """The pathway's largest share in each voxel of the peaks."""
        shares = np.zeros(len(self.peaks.amounts), np.float32)
        np.maximum.at(shares, pathway.fibres // 3, pathway.shares)
        return shares

    def image(self, pathway: Pathway) -> Volume:
        return Volume(unmask(self.voxel_shares(pathway), self.peaks.mask), self.peaks.grid.affine)


def find_pathways(peaks: Peaks, mni: MniMap, courses: Sequence[Course] | None = None, threads: int = 1) -> Anatomy:
    """Track each of `courses`, by default the built-in ones."""
    rows, voxels = rows_of(peaks.mask), np.argwhere(peaks.mask)

    courses = built_in_courses() if courses is None else courses
    knots = [course.curves.reshape(-1, 3) for course in courses]
    warped = np.split(mni.warp.apply(np.concatenate([np.empty((0, 3)), *knots])), np.cumsum(list(map(len, knots))))

    def find(number: int) -> Pathway:
        course = courses[number]
        curves = warped[number].reshape(course.curves.shape)
        corridor = corridor_around(curves, course.radii * peaks.grid.scale, peaks.grid, rows)
        expected = Streamlines.from_list(list(curves))
        identity = (course.name, course.family, course.side, course.title)
        if corridor.covered < LEAST_COVERED:
            none = np.empty(0, np.float32)
            return Pathway(*identity, "outside", corridor.covered, expected, np.empty(0, np.int32), none, none)
        presence = corridor.nearness**2
        lines = trace_corridor(corridor, peaks, voxels)
        if len(lines) < FEWEST_STREAMLINES:
            shares = fibre_shares(corridor, presence, peaks)
            return Pathway(*identity, "expected", corridor.covered, expected, *shares, loose=True)
        tracked = saturated(visits(lines, corridor, peaks.grid, rows))
        presence = EXPECTED_SHARE * presence + (1 - EXPECTED_SHARE) * tracked * np.sqrt(corridor.nearness)
        kept = lines.keep(lines.spread(KEPT_STREAMLINES))
        shares = fibre_shares(corridor, presence, peaks)
        return Pathway(*identity, "tracked", corridor.covered, kept, *shares, loose=course.loose)

    return Anatomy(peaks, mni, tuple(map_threads(find, range(len(courses)), threads)))


def saturated(density: FloatArray) -> FloatArray:
    """A density of points as a presence from 0 to 1, which is 1 throughout the pathway's core."""
    ordered = np.sort(density)[::-1]
    full = ordered[np.searchsorted(np.cumsum(ordered), FULL_DENSITY * ordered.sum())]
    return np.asarray(np.minimum(density / max(full, 1), 1) ** 0.7)


def fibre_shares(corridor: Corridor, presence: FloatArray, peaks: Peaks) -> tuple[IntArray, FloatArray, FloatArray]:
    """The fibres of a pathway, their shares, and their places along it.

    A fibre at the angle θ to the pathway has the share presence × exp(−θ² / 2σ²). The pathway's direction is taken
    midway between the expected one and the one tracked, since the latter leans toward whatever peak there is.
    """
    heading = guided_directions(corridor, peaks)[0] + corridor.directions
    heading /= np.linalg.norm(heading, axis=1, keepdims=True) + 1e-9
    cosines = np.abs(np.einsum("vkc,vc->vk", peaks.directions[corridor.rows], heading))
    degrees = np.degrees(np.arccos(np.minimum(cosines, 1)))
    shares = presence[:, None] * np.exp(-((degrees / FIBRE_DEGREES) ** 2) / 2)
    voxel, rank = np.nonzero(shares > LEAST_SHARE)
    fibres = (3 * corridor.rows[voxel] + rank).astype(np.int32)
    return fibres, shares[voxel, rank].astype(np.float32), corridor.along[voxel].astype(np.float32)
