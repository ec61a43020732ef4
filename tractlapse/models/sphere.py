"""The 321 axes on which spin distributions are sampled, and even spherical harmonics."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray, IntArray, unit


@dataclass(frozen=True)
class HalfSphere:
    axes: FloatArray  # (321, 3)
    neighbours: IntArray  # (321, 6); the icosahedron's own corners have five, and repeat one

    @cached_property
    def quadrature(self) -> FloatArray:
        """Weights that integrate harmonics exactly; the sphere's points are only nearly even."""
        return np.asarray(np.linalg.pinv(even_harmonics(self.axes, 20)[0])[0] / np.sqrt(4 * np.pi))


@cache
def half_sphere() -> HalfSphere:
    """Half of an icosahedron whose edges are halved three times."""
    golden = (1 + np.sqrt(5)) / 2
    corners = [np.roll([0, one, other], turn) for one in (1, -1) for other in (golden, -golden) for turn in range(3)]
    points = unit(np.array(corners))
    for _ in range(3):
        points = np.r_[points, unit(points[_edges(points)].sum(1))]
    axes = points[points @ [1e-4, 1e-2, 1] > 0]
    pairs = np.abs(points @ axes.T).argmax(1)[_edges(points)]
    own, other = _distinct(np.r_[pairs, pairs[:, ::-1]]).T
    counts = np.bincount(own)[:, None]
    return HalfSphere(axes, other[counts.cumsum(0) - counts + np.arange(6) % counts])


def _edges(points: FloatArray) -> IntArray:
    faces = np.sort(scipy.spatial.ConvexHull(points).simplices, axis=1)
    return _distinct(faces[:, list(combinations(range(3), 2))].reshape(-1, 2))


def _distinct(pairs: IntArray) -> IntArray:
    """As `np.unique` over rows, which is slow."""
    base = int(pairs.max()) + 1
    return np.stack(np.divmod(np.unique(pairs @ [base, 1]), base), 1)


def even_harmonics(directions: FloatArray, order: int) -> tuple[FloatArray, IntArray]:
    """The real orthonormal basis (directions, terms), and the degree of each term."""
    degrees, ranks = np.array([(n, m) for n in range(0, order + 1, 2) for m in range(-n, n + 1)]).T
    polar, azimuth = np.arccos(np.clip(directions[:, 2:], -1, 1)), np.arctan2(directions[:, 1:2], directions[:, :1])
    values = scipy.special.sph_harm_y(degrees, np.abs(ranks), polar, azimuth)
    return np.where(ranks < 0, values.imag, values.real) * np.where(ranks == 0, 1, np.sqrt(2)), degrees
