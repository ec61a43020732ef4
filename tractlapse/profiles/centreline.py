"""A tract as fibre points, cluster centres on a spline, and each point's Gaussian membership of each cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from tractlapse.bundles._crossing import along_course, expected_lines, tensor_peaks
from tractlapse.bundles.gates import Gating, between_gates, place_protocols
from tractlapse.bundles.protocols import Protocol
from tractlapse.bundles.template import EXPECTED
from tractlapse.bundles.tracking import Tracker, _choose_tracking
from tractlapse.core.arrays import FloatArray, IntArray, ratio, unit
from tractlapse.core.streamlines import Streamlines
from tractlapse.profiles.atlas import Brain
from tractlapse.tracking.tensor import Limits

NODES = 50
SIGMA_MM = 3.0
REACH = 3.0  # in σ: farther points belong to no cluster
KNOT_SPACING_MM, STIFFNESS = 8.0, 0.1
CLUSTERINGS = 8
FACT_LIMITS, SEED_SPACING_MM = Limits(0.2, 45.0), 1.25
FEWEST_STREAMLINES, MOST_STREAMLINES, MOST_POINTS = 10, 1000, 6000
SHORTEST_MM = 10.0


@dataclass(frozen=True)
class Tract:
    name: str
    title: str
    start: str  # where node 0 lies, in words
    centres: FloatArray  # (nodes, 3); empty when the note says why there is no tract
    points: FloatArray
    note: str = ""

    @property
    def arc_mm(self) -> FloatArray:
        return arc_length(self.centres)

    @property
    def memberships(self) -> FloatArray:
        """(nodes, points)."""
        return np.asarray(
            np.exp(scipy.spatial.distance.cdist(self.centres, self.points, "sqeuclidean") / (-2 * SIGMA_MM**2))
        )


def find_tracts(atlas: Brain, protocols: Sequence[Protocol], threads: int = 1) -> list[Tract]:
    """Each protocol's tract in the atlas, by FACT, from its first AND gate to its last, or along its course."""
    grid = atlas.field.grid
    gatings = place_protocols(protocols, grid, atlas.mni.to_mni, atlas.mni.doubt, atlas.mni.warp.apply)
    tracker = replace(Tracker.fact(atlas.field, FACT_LIMITS, SEED_SPACING_MM), peaks=tensor_peaks(atlas.field))
    gatings = _choose_tracking(gatings, tracker, threads)
    selections = tracker.select(gatings, threads)
    return [
        _tract(protocol, gating, found.lines, atlas)
        for protocol, gating, found in zip(protocols, gatings, selections, strict=True)
    ]


def fit_centreline(lines: Streamlines, nodes: int = NODES) -> FloatArray:
    """Evenly spaced centres for streamlines that all run the same way.

    From the most typical streamline, points are clustered to their nearest centre, centres move to the middle of
    their clusters, and a spline through them is divided evenly again.
    """
    courses = np.array([evenly(line, nodes) for line in lines])
    centres = courses[np.linalg.norm(courses - np.median(courses, 0), axis=2).mean(1).argmin()]
    for _ in range(CLUSTERINGS):
        owners = scipy.spatial.cKDTree(centres).query(lines.points)[1]
        moves, along = _towards_members(centres, lines.points, owners), tangents(centres)
        moves -= along * (moves * along).sum(1, keepdims=True)
        # The outer clusters have members on one side only, so the streamlines' ends hold them.
        for end in (0, -1):
            moves[end] = _towards_members(centres[[end]], courses[:, end], np.zeros(len(courses), int))[0]
        centres = _on_spline(centres + moves)
    return np.asarray(centres)


def _towards_members(centres: FloatArray, points: FloatArray, owners: IntArray) -> FloatArray:
    """Gaussian weights keep a centre within a curved sheet or a fan, whose plain mean can lie outside it."""
    offsets = points - centres[owners]
    weights = np.exp(-0.5 * (offsets**2).sum(1) / SIGMA_MM**2)
    sums = np.stack([np.bincount(owners, weights * axis, len(centres)) for axis in offsets.T], 1)
    return ratio(sums, np.bincount(owners, weights, len(centres))[:, None])


def _on_spline(centres: FloatArray) -> FloatArray:
    """Evenly along a B-spline. Its penalty on changes of curvature keeps the ends from curling."""
    arc = arc_length(centres)
    basis = spline_basis(arc, arc[-1], KNOT_SPACING_MM)
    kinks = np.diff(np.eye(basis.shape[1]), 3, axis=0)
    control = np.linalg.solve(basis.T @ basis + STIFFNESS * kinks.T @ kinks, basis.T @ centres)
    fine = spline_basis(np.linspace(0, arc[-1], 10 * len(arc)), arc[-1], KNOT_SPACING_MM)
    return evenly(fine @ control, len(arc))


def spline_basis(arc: FloatArray, length: float, spacing_mm: float) -> FloatArray:
    """Cubic B-splines with even knots over `length`, evaluated at `arc`."""
    spans = int(np.clip(round(length / spacing_mm), 1, NODES // 3))
    knots = np.arange(-3, spans + 4) / spans
    return np.asarray(scipy.interpolate.BSpline.design_matrix(np.clip(arc / length, 0, 1), knots, 3).toarray())


def arc_length(line: FloatArray) -> FloatArray:
    return np.cumsum(np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=1))


def evenly(line: FloatArray, count: int) -> FloatArray:
    arc = arc_length(line)
    return np.stack([np.interp(np.linspace(0, arc[-1], count), arc, axis) for axis in line.T], 1)


def tangents(line: FloatArray) -> FloatArray:
    return unit(np.gradient(line, axis=0))


def tract_of(name: str, title: str, start: str, lines: Streamlines, note: str = "") -> Tract:
    lines = lines.keep(lines.spread(MOST_STREAMLINES))
    centres = fit_centreline(lines)
    near = lines.points[scipy.spatial.cKDTree(centres).query(lines.points)[0] <= REACH * SIGMA_MM]
    # An even stride could fall in step with the streamlines' length, and keep only some of their parts.
    kept = np.sort(np.random.default_rng(0).permutation(len(near))[:MOST_POINTS])
    return Tract(name, title, start, centres, near[kept], note)


def _oriented(lines: Streamlines) -> tuple[Streamlines, str]:
    """One gate gives no direction, so streamlines run up the axis on which their ends lie farthest apart."""
    spans = lines.points[lines.offsets[1:] - 1] - lines.points[lines.offsets[:-1]]
    axis = int(np.abs(spans).mean(0).argmax())
    turned = [line[::-1] if span[axis] < 0 else line for line, span in zip(lines, spans, strict=True)]
    return Streamlines.from_list(turned), f"the {('left', 'posterior', 'inferior')[axis]} end"


def _tract(protocol: Protocol, gating: Gating, lines: Streamlines, atlas: Brain) -> Tract:
    grid, none = atlas.field.grid, np.empty((0, 3))
    start, note = protocol.start or f"the gate {gating.required[0].label}", gating.note
    if not gating.course:
        lines = between_gates(lines, gating, grid)
        lines = lines.keep(lines.counts > SHORTEST_MM)
    elif len(lines):
        lines = along_course(lines, gating.course)
    else:
        lines, note = expected_lines(gating.course), EXPECTED
    if obstacle := gating.obstacle(grid, atlas.seen):
        why = obstacle
    elif len(lines) < FEWEST_STREAMLINES:
        why = f"under {FEWEST_STREAMLINES} streamlines of the atlas run between the gates"
    else:
        if len(gating.required) == 1:
            lines, start = _oriented(lines)
        return tract_of(protocol.name, protocol.title, start, lines, note)
    return Tract(protocol.name, protocol.title, protocol.start, none, none, why)


def _own_tract(name: str, lines: Streamlines) -> Tract:
    """Of a user's streamlines, whose steps may be of any length."""
    lines, start = _oriented(lines.keep(lines.spread(MOST_STREAMLINES)))
    return tract_of(
        name, name, start, Streamlines.from_list([evenly(one, int(arc_length(one)[-1]) + 2) for one in lines])
    )
