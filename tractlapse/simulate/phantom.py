"""A head of about the size and place of MNI space, defined at every point so that a pose needs no interpolation."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial import cKDTree
from scipy.special import expit

from tractlapse.core.arrays import FloatArray, unit

CENTRE, RADII = np.array([0.0, -18.0, 12.0]), np.array([68.0, 86.0, 64.0])
EDGE_MM = 0.7  # soft edges stand in for partial volume
BACKGROUND_SHARE = 0.22  # of white matter outside the bundles that is fibre


@dataclass(frozen=True)
class Bundle:
    """A tube around a smooth curve. It fans when the two radii differ."""

    name: str
    through: tuple[tuple[float, float, float], ...]
    radius: float = 6.0
    end_radius: float | None = None

    def centreline(self) -> tuple[FloatArray, FloatArray]:
        """Points along the curve, and their arc length in mm."""
        knots = np.array(self.through, float)
        chords = np.r_[0, np.cumsum(np.linalg.norm(np.diff(knots, axis=0), axis=1))]
        points = make_interp_spline(chords, knots, min(3, len(knots) - 1))(np.linspace(0, chords[-1], 300))
        return points, np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]

    def locate(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At each point: how far it is inside (0 to 1), the fibre's direction, and the arc length."""
        line, arc = self.centreline()
        end_radius = self.end_radius or self.radius
        reach = max(self.radius, end_radius) + 6 * EDGE_MM
        inside, direction, along = np.zeros(len(points)), np.zeros((len(points), 3)), np.zeros(len(points))
        near = np.flatnonzero(((points > line.min(0) - reach) & (points < line.max(0) + reach)).all(1))
        distance, nearest = cKDTree(line).query(points[near], distance_upper_bound=reach + 4 * EDGE_MM)
        near, distance, nearest = (one[np.isfinite(distance)] for one in (near, distance, nearest))
        flare = (end_radius - self.radius) / arc[-1]
        radius = self.radius + flare * arc[nearest]
        tangent = unit(np.gradient(line, axis=0))[nearest]
        inside[near], along[near] = expit((radius - distance) / EDGE_MM), arc[nearest]
        direction[near] = unit(tangent + (points[near] - line[nearest]) * (flare / radius)[:, None])
        return inside, direction, along


def both_sides(name: str, through: list[tuple[float, float, float]], *radii: float) -> tuple[Bundle, Bundle]:
    left = Bundle(f"{name}_left", tuple((-x, y, z) for x, y, z in through), *radii)
    return left, Bundle(f"{name}_right", tuple(through), *radii)


BUNDLES = (
    Bundle("callosum", ((-48, -14, 40), (-24, -14, 33), (0, -14, 26), (24, -14, 33), (48, -14, 40)), 7),
    Bundle("forceps_major", ((-22, -86, 10), (-24, -60, 16), (0, -38, 16), (24, -60, 16), (22, -86, 10))),
    Bundle("forceps_minor", ((-16, 54, 10), (-16, 38, 8), (0, 25, 6), (16, 38, 8), (16, 54, 10))),
    *both_sides("corticospinal", [(7, -25, -40), (14, -20, -14), (23, -18, 8), (25, -21, 36), (22, -25, 60)], 5, 11),
    *both_sides("arcuate", [(42, 22, 20), (37, -6, 27), (37, -38, 27), (44, -48, 8), (50, -36, -4)], 6),
    *both_sides("cingulum", [(8, 34, 16), (8, 14, 32), (8, -16, 38), (9, -42, 31), (12, -52, 20)], 4),
    *both_sides("longitudinal", [(40, 2, -22), (41, -26, -11), (36, -56, -2), (26, -82, 0)], 6),
)


@dataclass(frozen=True)
class Injury:
    """The share `loss` of one bundle's fibres becomes isotropic tissue between two arc lengths."""

    bundle: str
    start_mm: float
    stop_mm: float
    loss: float = 0.5

    def extent(self, arc: FloatArray) -> FloatArray:
        return np.asarray(expit((arc - self.start_mm) / EDGE_MM) * expit((self.stop_mm - arc) / EDGE_MM))


@dataclass(frozen=True)
class Shift:
    """Tissue around `centre` moves by up to `by_mm`, as after surgery, and its fibres turn with it."""

    centre: tuple[float, float, float]
    by_mm: tuple[float, float, float]
    sigma_mm: float = 30.0

    def origins(self, points: FloatArray) -> FloatArray:
        """Where the tissue now at `points` came from."""
        return np.asarray(points - self._reach(points) * self.by_mm)

    def turned(self, directions: FloatArray, points: FloatArray) -> FloatArray:
        """Fibres (points, fibres, 3) through the inverse of the Jacobian I − m ∇ᵀ (Sherman and Morrison)."""
        slope = -self._reach(points) * (points - self.centre) / self.sigma_mm**2
        along = np.einsum("nfi,ni->nf", directions, slope) / (1 - slope @ self.by_mm)[:, None]
        return unit(directions + along[..., None] * self.by_mm)

    def _reach(self, points: FloatArray) -> FloatArray:
        return np.asarray(np.exp(-((points - self.centre) ** 2).sum(1, keepdims=True) / (2 * self.sigma_mm**2)))


@dataclass(frozen=True)
class Tissue:
    """Volume fractions at some points. `white` includes the fibres."""

    white: FloatArray
    grey: FloatArray
    csf: FloatArray
    fibre_shares: FloatArray  # (points, 3)
    fibre_directions: FloatArray  # (points, 3, 3)

    @property
    def brain(self) -> FloatArray:
        return self.white + self.grey + self.csf


@dataclass(frozen=True)
class Phantom:
    bundles: tuple[Bundle, ...] = BUNDLES
    injuries: tuple[Injury, ...] = ()
    anatomy: int = 0  # seeds the folding, which tells one head from another
    shift: Shift | None = None

    def bundle(self, name: str) -> Bundle:
        return next(bundle for bundle in self.bundles if bundle.name == name)

    def injured(self, points: FloatArray) -> FloatArray:
        """How far each point lies inside an injury, from 0 to 1."""
        total = np.zeros(len(points))
        for injury in self.injuries:
            inside, _, arc = self.bundle(injury.bundle).locate(self._origins(points))
            total = np.maximum(total, inside * injury.extent(arc))
        return total

    def depth(self, points: FloatArray) -> FloatArray:
        """Roughly the distance below the brain's surface in mm, which narrows to the front as real ones do."""
        offset = (self._origins(points) - CENTRE) / RADII
        offset[:, ::2] *= 1 + 0.10 * np.clip(offset[:, 1:2], -1, 1)
        return np.asarray((1 - np.linalg.norm(offset, axis=1)) * RADII.mean())

    def tissue(self, points: FloatArray) -> Tissue:
        depth, shifted, points = self.depth(points), points, self._origins(points)
        waves = self._waves(points)
        presence, shares, directions = self._fibres(points, waves)
        directions = self.shift.turned(directions, shifted) if self.shift else directions
        ventricles = np.linalg.norm((np.c_[abs(points[:, 0]), points[:, 1:]] - (9, -8, 13)) / (6, 24, 7), axis=1)
        fluid = np.maximum(expit((2 + 2 * waves[0] - depth) / EDGE_MM), expit((1 - ventricles) * 6 / EDGE_MM))
        brain = expit(depth / EDGE_MM)
        solid = brain * (1 - fluid * (1 - presence))
        white = solid * np.maximum(expit((depth - 10 - 5 * waves[0]) / EDGE_MM), presence)
        return Tissue(white, solid - white, brain - solid, shares * white[:, None], directions)

    def _origins(self, points: FloatArray) -> FloatArray:
        return self.shift.origins(points) if self.shift else points

    def _waves(self, points: FloatArray) -> FloatArray:
        """Four smooth random fields of unit variance: the folding, and the background fibres' direction."""
        random = np.random.default_rng(self.anatomy)
        wavelengths = np.array([32.0, 110, 110, 110])[:, None, None]
        vectors = 2 * np.pi * unit(random.normal(size=(4, 8, 3))) / wavelengths
        phases = vectors @ points.T + random.uniform(0, 2 * np.pi, (4, 8, 1))
        return np.asarray(np.sin(phases.astype(np.float32)).sum(1) / 2)

    def _fibres(self, points: FloatArray, waves: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """How far any bundle is present, and the share and direction of the two main bundles and the background."""
        inside, kept, directions = np.zeros((len(points), 2)), np.ones((len(points), 2)), np.zeros((len(points), 3, 3))
        for bundle in self.bundles:
            here, direction, arc = bundle.locate(points)
            intact = np.ones(len(points))
            for injury in self.injuries:
                intact *= 1 - (injury.bundle == bundle.name) * injury.loss * injury.extent(arc)
            rows = np.flatnonzero(here > inside.min(1))
            slot = (rows, inside[rows].argmin(1))
            inside[slot], kept[slot], directions[slot] = here[rows], intact[rows], direction[rows]
        presence = np.minimum(inside.sum(1), 1)
        directions[:, 2] = unit(waves[1:].T)
        shares = 0.85 * kept * inside / np.maximum(inside.sum(1, keepdims=True), 1)
        return presence, np.c_[shares, BACKGROUND_SHARE * (1 - presence)], directions
