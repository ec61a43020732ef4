"""Naming findings. A finding is only a stretch of a pathway, so it is named by the bundle that it runs along."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from tractlapse.arrays import BoolArray, FloatArray, IntArray
from tractlapse.differential.artefacts import flag_artefacts
from tractlapse.differential.change import DECREASE
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.findings import Findings
from tractlapse.geometry import Grid
from tractlapse.registration.space import SubjectSpace
from tractlapse.streamlines import Streamlines

UNNAMED = "Unnamed"
MOST_FINDINGS = 5_000  # an even choice of this many stands for all
MOST_OF_A_BUNDLE = 500
POINTS_A_FINDING = 8
REACH_MM = 5.0  # a finding's point belongs to a bundle within this, counting 30° of angle as 4 mm
MM_PER_RADIAN = 4.0 / np.radians(30)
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
        nearest = nearest_bundle(streamlines, [lines for _, lines in bundles])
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
            )
            for index in np.unique(nearest)
        ]
        pathways += sorted(rows, key=lambda row: (row.name == UNNAMED, -row.volume_mm3))
    return pathways


def nearest_bundle(streamlines: Streamlines, bundles: list[Streamlines]) -> IntArray:
    """For each streamline, the index of the bundle that it follows most closely, or -1."""
    along = np.linspace(0.05, 0.95, POINTS_A_FINDING) * streamlines.counts[:, None]
    places = _places(streamlines)[(streamlines.offsets[:-1, None] + along.astype(int)).ravel()]
    low, high = places[:, :3].min(0) - REACH_MM, places[:, :3].max(0) + REACH_MM
    best, nearest = np.full(len(streamlines), np.inf), np.full(len(streamlines), -1)
    for index, bundle in enumerate(bundles):
        own = _places(bundle)[::2]
        own = own[((own[:, :3] > low) & (own[:, :3] < high)).all(1)]
        if not len(own):
            continue
        tree = cKDTree(np.r_[own, own * [1, 1, 1, -1, -1, -1]], balanced_tree=False)
        distance = tree.query(places, distance_upper_bound=REACH_MM)[0].reshape(-1, POINTS_A_FINDING)
        score = np.minimum(distance, 2 * REACH_MM).mean(1)
        closer = (np.isfinite(distance).mean(1) >= LEAST_SHARE) & (score < best)
        best[closer], nearest[closer] = score[closer], index
    sizes = np.bincount(nearest + 1)
    return np.where(sizes[nearest + 1] >= LEAST_PART * len(nearest), nearest, -1)


def _places(streamlines: Streamlines) -> FloatArray:
    """Position and direction in one metric."""
    return np.asarray(np.c_[streamlines.points, MM_PER_RADIAN * streamlines.tangents()])


def _pathway(
    name: str,
    findings: Findings,
    streamlines: Streamlines,
    values: FloatArray,
    chosen: BoolArray,
    flags: Mapping[str, BoolArray],
    space: SubjectSpace,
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
    )


def _voxels(streamlines: Streamlines, grid: Grid) -> int:
    return int(np.count_nonzero(streamlines.density(grid).data))
