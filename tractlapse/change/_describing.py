"""Step 7: what a region is. Its size and interval, its name and place, and its change in the field's own units."""

import math
from dataclasses import dataclass

import numpy as np

from tractlapse.anatomy._naming import best_names, matches
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._places import place_of
from tractlapse.change._finding import Finding, Survey
from tractlapse.change._gross import kind_of_change
from tractlapse.change._joining import in_anatomy
from tractlapse.change._units import Reading, Scalars
from tractlapse.change.regions import Region, least_mean
from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.differential.change import of_baseline
from tractlapse.differential.pathways import UNNAMED

# Voxels at an injury's edge hold healthy tissue too, so even a region's core shows only most of its change.
SEEN_SHARE, HALF_SEEN = 0.9, 20  # the share in a large region; the voxels of one that shows half of that
CORE = 0.3  # of a region's sites
ONE_SIDED = 0.8  # of a region's voxels
COMPACT = 4.0  # voxels: the SD along its longest axis, under which a region is a lesion and not a pathway


@dataclass(frozen=True)
class Scene:
    """What regions are described against. Arrays have a row for each voxel of the lattice."""

    anatomy: Anatomy
    scalars: Scalars
    signals: tuple[FloatArray, FloatArray]  # the mean weighted signal of the first and the last visit
    moved_mm: FloatArray  # (voxels, 3)
    in_mni: FloatArray | None  # (voxels, 3)


def describe(finding: Finding, survey: Survey, scene: Scene) -> Region:
    sites, lattice = survey.sites, survey.sites.lattice
    voxels, core = sites.voxels_of(finding.members), _core(finding.members, survey)
    points = lattice.grid.points(lattice.mask)[voxels]
    change, low, high = _size(finding, core, survey)
    kind, pushed = kind_of_change(sites.voxels_of(core), scene.signals, scene.moved_mm, lattice)
    found = matches(scene.anatomy, in_anatomy(finding.sizes, sites, scene.anatomy))
    name, others = best_names(found)
    centre, side = (), None
    if scene.in_mni is not None and not scene.anatomy.doubt:
        left = np.mean(scene.in_mni[voxels, 0] < 0)
        centre = tuple(scene.in_mni[voxels].mean(0).round().tolist())
        side = "left" if left >= ONE_SIDED else "right" if left <= 1 - ONE_SIDED else "both"
    totals = survey.measure.visits[:, core].sum(1, dtype=float)
    # The interval of a weak finding reaches toward no change, and those of its scalars go as far.
    sure = min(abs(low), abs(high)) / max(abs(change), 1e-9)
    readings = scene.scalars.read(sites.voxels_of(core), float(np.median(survey.hazard[core])))
    return Region(
        label=0,
        measure=finding.measure,
        change=change,
        low=low,
        high=high,
        p=finding.p,
        z=float(np.sign(finding.z)) * finding.standing * survey.null.scale,
        volume_mm3=float(voxels.sum() * lattice.grid.voxel_volume),
        centre_mni=centre,
        moved_mm=float(np.median(np.linalg.norm(scene.moved_mm[voxels], axis=1))),
        course=tuple((100 * (totals / max(totals[0], 1e-30) - 1)).tolist()),
        pathway=name or UNNAMED,
        other_pathways=others,
        side=side,
        kind=kind,
        place=place_of(scene.anatomy, points),
        compact=bool(sites.length_of(finding.members) < COMPACT or kind != "tissue"),
        match=round(found[0].fit, 2) if found else 0.0,
        pushed_mm=round(pushed, 1),
        among=finding.among,
        scalars={key: _widened(one, sure) for key, one in readings.items()},
    )


def _core(members: BoolArray, survey: Survey) -> BoolArray:
    """The members that have most members around them. Chosen by place alone, so that no noise is picked."""
    sites = survey.sites
    surrounded = sites.lattice.blurred(sites.voxels_of(members).astype(np.float32), 1.5)[sites.homes]
    return np.asarray(members & (surrounded >= np.quantile(surrounded[members], 1 - CORE)))


def _size(finding: Finding, core: BoolArray, survey: Survey) -> tuple[float, float, float]:
    """The change and its 95 % interval, in percent of baseline."""
    # Each site counts by its level alone. Weights by precision would favour whatever the model of the noise does.
    measure, null, sign = survey.measure, survey.null, float(np.sign(finding.z))
    level, rise = measure.level[core].sum(), sign > 0
    size = max(sign * float(measure.change[core].sum() / level), 1e-4)
    independent = np.sqrt((1 / measure.weight[core]).sum()) / level
    spread = null.spreads["wide" if core.sum() > 30 else "ball"][rise]
    error = null.roughness[rise] * math.hypot(
        spread * independent, null.slack[rise], float(np.median(survey.hazard[core]))
    )
    # Selection pulls the peak's Z up, and the estimate with it. Its truncated distribution says by how much.
    z = abs(finding.z)
    near = min(size - 1.96 * error, size * least_mean(z, z / max(finding.standing, 1)) / z)
    count = survey.sites.voxels_of(finding.members).sum()
    far = (size + 1.96 * error) / (SEEN_SHARE * count / (count + HALF_SEEN))
    low, high = sorted(float(of_baseline(sign * one)) + 0.0 for one in (max(near, 0.0), far))
    return float(of_baseline(sign * size)), low, high


def _widened(reading: Reading, sure: float) -> Reading:
    near = round(sure * reading.change, 4)
    return Reading(reading.visits, reading.change, min(reading.low, near), max(reading.high, near))
