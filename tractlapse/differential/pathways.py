"""Naming findings. A finding is only a stretch of a pathway, so it is named by the bundle that it runs along."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.filters import distance_to
from tractlapse.core.geometry import Grid, grid_around
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.artefacts import flag_artefacts
from tractlapse.differential.change import DECREASE
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.findings import Findings
from tractlapse.registration.space import SubjectSpace

UNNAMED = "Unnamed"
MOST_FINDINGS = 5_000  # an even choice of this many stands for all
MOST_OF_A_BUNDLE = 500
POINTS_A_FINDING = 8
REACH_MM = 6.0  # a finding's point belongs to a bundle within this, counting 30° of angle as 4 mm
MM_PER_RADIAN = 4.0 / np.radians(30)
COARSE_MM = 2.0
FAR_MM = 8.0  # greater distances all count as this
NEIGHBOURS_SHARE = 0.015  # of a bundle's streamlines: as many of its points count for each of a finding's
CLOSE_MM = 0.5  # a bundle that is at most this much farther than the nearest fits about as well
RUNNER_UP_SHARE = 0.33  # of a pathway's findings
LEAST_SHARE = 0.7  # of a finding's points
LEAST_PART = 0.02  # of the findings; smaller groups are strays from a neighbour, and stay unnamed

Bundles = Iterable[tuple[str, Streamlines]]


@dataclass(frozen=True)
class Pathway:
    name: str
    direction: str  # "decrease" or "increase"
    count: int
    volume_mm3: float
    mean_change: float
    centre_mni: tuple[float, ...]
    flags: dict[str, float]  # the share of its findings that look like each artefact
    runner_up: str | None = None  # a bundle that fits about as well


def describe_pathways(
    signs: Iterable[Findings],
    comparison: Comparison,
    space: SubjectSpace,
    labels: tuple[str, str],
    known: Callable[[], Bundles],
) -> list[Pathway]:
    """The findings by pathway, largest first. `known` gives named bundles in the subject space, when needed."""
    change, pathways = comparison.require_change(), []
    found = [findings for findings in signs if findings.extent.count]
    bundles = [(name, lines.keep(lines.spread(MOST_OF_A_BUNDLE))) for name, lines in known()] if found else []
    for findings in found:
        streamlines, values = findings.traced(change, MOST_FINDINGS)
        nearest, seconds = name_findings(streamlines, [lines for _, lines in bundles], space.scale)
        flags = flag_artefacts(streamlines, space, dict(zip(labels, comparison.grids, strict=True)))
        rows = [
            _pathway(
                bundles[index][0] if index >= 0 else UNNAMED,
                findings,
                streamlines,
                values,
                nearest == index,
                flags,
                space,
                _runner_up(seconds[nearest == index], [name for name, _ in bundles]),
            )
            for index in np.unique(nearest)
        ]
        pathways += sorted(rows, key=lambda row: (row.name == UNNAMED, -row.volume_mm3))
    return pathways


def nearest_bundle(streamlines: Streamlines, bundles: list[Streamlines], scale: float = 1.0) -> IntArray:
    """For each streamline, the index of the bundle that it follows, or -1. `scale` is the brain's size."""
    return name_findings(streamlines, bundles, scale)[0]


def name_findings(
    streamlines: Streamlines, bundles: list[Streamlines], scale: float = 1.0
) -> tuple[IntArray, IntArray]:
    """For each streamline the bundle that it follows, and another that fits about as well; -1 for none.

    Where bundles run together the nearest is a matter of chance, so the one that fits most findings takes them all.
    """
    scores = _distances(streamlines, bundles, scale)
    close = np.isfinite(scores) & (scores <= scores.min(1, keepdims=True, initial=np.inf) + CLOSE_MM)
    nearest = np.full(len(streamlines), -1)
    while (open_ := close & (nearest < 0)[:, None]).any():
        index = int((open_ * (2 * REACH_MM - np.minimum(scores, 2 * REACH_MM))).sum(0).argmax())
        if open_[:, index].sum() < LEAST_PART * len(nearest):
            break
        nearest[open_[:, index]] = index
    others = np.where(close & (np.arange(len(bundles)) != nearest[:, None]) & (nearest >= 0)[:, None], scores, np.inf)
    return nearest, np.c_[np.full(len(others), 2 * REACH_MM), others].argmin(1) - 1


def _distances(streamlines: Streamlines, bundles: list[Streamlines], scale: float) -> FloatArray:
    """(streamlines, bundles) in an adult's mm; infinite out of reach. Several neighbours count, so no stray decides."""
    along = np.linspace(0.05, 0.95, POINTS_A_FINDING) * streamlines.counts[:, None]
    places = _places(streamlines, scale)[(streamlines.offsets[:-1, None] + along.astype(int)).ravel()]
    low, high = places[:, :3].min(0) - 2 * REACH_MM, places[:, :3].max(0) + 2 * REACH_MM
    scores = np.full((len(streamlines), len(bundles)), np.inf)
    for index, bundle in enumerate(bundles):
        own = _places(bundle, scale)[::2]
        own = own[((own[:, :3] > low) & (own[:, :3] < high)).all(1)]
        if not len(own) or not (near := _within_reach(places[:, :3], own[:, :3])).any():
            continue
        tree = scipy.spatial.cKDTree(np.r_[own, own * [1, 1, 1, -1, -1, -1]], balanced_tree=False, compact_nodes=False)
        ranks = list(range(1, 2 + int(NEIGHBOURS_SHARE * len(bundle))))
        distance = np.full((len(places), len(ranks)), FAR_MM)
        distance[near] = np.minimum(tree.query(places[near], ranks, distance_upper_bound=FAR_MM)[0], FAR_MM)
        distance = distance.mean(1).reshape(-1, POINTS_A_FINDING)
        within = (distance < REACH_MM).mean(1) >= LEAST_SHARE
        scores[within, index] = distance.mean(1)[within]
    return scores


def _within_reach(places: FloatArray, bundle: FloatArray) -> BoolArray:
    """The places of those findings that come near enough to be worth the search, judged on a coarse grid."""
    grid = grid_around(np.r_[places, bundle], COARSE_MM, 0)
    voxels = [tuple(np.rint(grid.to_voxel(points)).astype(int).T) for points in (places, bundle)]
    passed, reach = np.zeros(grid.shape, bool), REACH_MM + np.sqrt(3) * COARSE_MM
    passed[voxels[1]] = True
    near = (distance_to(passed, grid.voxel_mm, reach) <= reach)[voxels[0]].reshape(-1, POINTS_A_FINDING)
    return np.repeat(near.mean(1) >= LEAST_SHARE, POINTS_A_FINDING)


def _runner_up(seconds: IntArray, names: list[str]) -> str | None:
    counts = np.bincount(seconds + 1, minlength=2)[1:]
    return names[counts.argmax()] if counts.max() >= RUNNER_UP_SHARE * len(seconds) else None


def _places(streamlines: Streamlines, scale: float) -> FloatArray:
    """Position and direction in one metric."""
    return np.asarray(np.c_[streamlines.points / scale, MM_PER_RADIAN * streamlines.tangents()])


def _pathway(
    name: str,
    findings: Findings,
    streamlines: Streamlines,
    values: FloatArray,
    chosen: BoolArray,
    flags: Mapping[str, BoolArray],
    space: SubjectSpace,
    runner_up: str | None,
) -> Pathway:
    own, grid = streamlines.keep(chosen), space.grid
    return Pathway(
        name,
        "decrease" if findings.sign == DECREASE else "increase",
        round(findings.extent.count * float(chosen.mean())),
        # The choice passes fewer voxels than all findings do, so volumes are scaled to the known total.
        findings.extent.volume_mm3 * _voxels(own, grid) / _voxels(streamlines, grid),
        float(values[np.repeat(chosen, streamlines.counts)].mean()),
        tuple(own.transformed(space.space_to_mni).points.mean(0, dtype=float).round().tolist()),
        {flag: float(flagged[chosen].mean()) for flag, flagged in flags.items()},
        runner_up,
    )


def _voxels(streamlines: Streamlines, grid: Grid) -> int:
    return int(np.count_nonzero(streamlines.density(grid).data))
