"""A fanning phantom like that of the ND-Track paper, and how much of its true fan a tracker finds.

Strands leave every point of a neck at a range of angles and curve outwards, widely in x and a little in z. The true
fan is what the strands through the seed voxel reach: all of them, unless the neck is made wider than that voxel.
Isotropic tissue surrounds it, and nothing but the grid's edge stops a track, so that straying shows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tractlapse.core.arrays import BoolArray, FloatArray, unit
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.simulate.neurites import neurite_signal, noisy_scan, paper_protocol, spiral

GRID = Grid((41, 21, 17), np.array([[2.0, 0, 0, -40], [0, 2, 0, 0], [0, 0, 2, -16], [0, 0, 0, 1]]))
VOXEL_MM, LENGTH_MM = 2.0, 41.0
FIRST_SLOPE, LAST_SLOPE = np.tan(np.radians([25, 40]))  # of the outermost strands
FLATNESS = 0.3
NDI, FWF = np.array(0.6), np.array(0.05)
LEAST_SHARE = 0.1
CROSSING_MM, CONE_DEGREES = 14.0, 15.0  # the crossing bundle's thickness, and how far its fibres stray


def strands(count: int, neck_mm: float = VOXEL_MM) -> Streamlines:
    """Strands from a square about the origin, with a point every half millimetre of y."""
    random = np.random.default_rng(0)
    radius, angle = np.sqrt(random.random(count)), random.uniform(0, 2 * np.pi, count)
    lean = np.c_[radius * np.cos(angle), np.zeros(count), FLATNESS * radius * np.sin(angle)]
    y = np.arange(-0.75, LENGTH_MM, 0.5)
    spread = FIRST_SLOPE * y + (LAST_SLOPE - FIRST_SLOPE) * y**2 / (2 * LENGTH_MM)
    starts = random.uniform(-neck_mm / 2, neck_mm / 2, (count, 3)) * (1, 0, 1)
    points = starts[:, None] + lean[:, None] * spread[:, None] + y[:, None] * (0, 1, 0)
    return Streamlines.from_counts(points.reshape(-1, 3), np.full(count, len(y)))


def fan_scan(neck_mm: float = VOXEL_MM, snr: float = 20.0, crossing_degrees: float | None = None) -> AlignedScan:
    """With `crossing_degrees`, a straight bundle as dense as the fan passes through it, at that angle to its axis."""
    lines, sticks = strands(8000, neck_mm), spiral(1500)
    tangents = unit(lines.tangents())
    nearest = cKDTree(np.r_[sticks, -sticks]).query(tangents)[1] % len(sticks)
    voxels = np.ravel_multi_index(tuple(np.rint(GRID.to_voxel(lines.points)).astype(int).T), GRID.shape)
    filled, rows = np.unique(voxels, return_inverse=True)
    weights = np.zeros((len(filled) + 1, len(sticks)), np.float32)
    np.add.at(weights, (rows, nearest), 1)
    weights[-1] = 1
    kinds = np.full(np.prod(GRID.shape), -1)
    kinds[filled] = np.arange(len(filled))
    signal = neurite_signal(paper_protocol(), sticks, weights, NDI, FWF)[kinds]
    if crossing_degrees is not None:
        sine, cosine = np.sin(turn := np.radians(crossing_degrees)), np.cos(turn)
        cone = np.abs(sticks @ (sine, cosine, 0)) > np.cos(np.radians(CONE_DEGREES))
        crossed = np.abs((GRID.points() - (0, LENGTH_MM / 2, 0)) @ (-cosine, sine, 0)) < CROSSING_MM / 2
        share = (crossed * np.where(kinds >= 0, 0.5, 1.0))[:, None]
        signal = (1 - share) * signal + share * neurite_signal(paper_protocol(), sticks, cone[None] * 1.0, NDI, FWF)
    return noisy_scan(signal, paper_protocol(), snr, GRID)


def seeds(count: int) -> FloatArray:
    """Points throughout the one seed voxel."""
    return np.random.default_rng(0).uniform(-VOXEL_MM / 2, VOXEL_MM / 2, (count, 3))


def true_fan() -> BoolArray:
    return np.asarray(strands(8000).density(GRID).data > 0)


@dataclass(frozen=True)
class Score:
    coverage: float  # share of the fan's voxels that get a tenth of an even share of the streamlines at their depth
    overreach: float  # share of the points outside the fan


def score(lines: Streamlines, fan: BoolArray) -> Score:
    even: FloatArray = len(lines) / fan.sum((0, 2), keepdims=True)
    covered = lines.density(GRID).data >= LEAST_SHARE * even
    points = lines.points[GRID.contains(lines.points)]
    return Score(float(covered[fan].mean()), 1 - float(Volume(fan, GRID.affine).sample(points, 0).mean()))
