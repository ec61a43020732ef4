"""The test's part of a summary, its table of regions, and its maps and streamlines."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tractlapse.change._limits import typical_limit
from tractlapse.change._units import SCALARS
from tractlapse.change.conclusion import HEALTHY_PERCENT, Conclusion
from tractlapse.change.evidence import MEASURES, Evidence
from tractlapse.change.names import Names, region_streamlines
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.results.derivatives import FINDING_GAP, write_tracts, write_volume
from tractlapse.io.tabular.tables import Cell, Column, write_table
from tractlapse.registration.space import Placement

SCALAR_PARTS = {
    "first": "Mean {} in the region's core at the first visit",
    "last": "The same at the last visit",
    "change": "Change of {} there",
    "low": "Lower end of its 95 % interval",
    "high": "Upper end of that interval",
}
REGION_COLUMNS = {
    "label": Column("Its value in the image of regions"),
    "measure": Column("anisotropy or diffusivity"),
    "change": Column("Change in the region's core, of baseline", "%"),
    "low": Column("Lower end of the 95 % interval, which allows for selection and partial volume", "%"),
    "high": Column("Upper end of that interval", "%"),
    "p": Column("Family-wise p over the whole brain, both measures and both directions"),
    "pathway": Column("The pathway that explains it best, two joined by or, or Unnamed"),
    "other_pathways": Column("Further pathways through it"),
    "side": Column("left, right or both"),
    "volume_mm3": Column("Volume", "mm^3"),
    "z": Column("Z of its strongest pool, on the scale of the summary's critical_z"),
    "moved_mm": Column("How far its tissue lay apart with the heads aligned, which the test allowed for", "mm"),
    **{f"mni_{axis}": Column("Its centre in MNI space", "mm") for axis in "xyz"},
    "kind": Column("tissue that changed, tissue that vanished or appeared, or a mass that pushed tissue aside"),
    "place": Column("Where it lies, in plain words"),
    "match": Column("How well the named pathway explains it, from 0 to 1"),
    "among": Column(
        "What p allows for: the brain, the expected pathways, a changed one's twin, or those beyond a lesion"
    ),
    **{
        f"{name.lower()}_{part}": Column(text.format(name), None if name == "FA" else "um^2/ms")
        for name in SCALARS
        for part, text in SCALAR_PARTS.items()
    },
}


def bids_endings(kind: str = "") -> dict[str, str]:
    """A pair's name for each of the test's files, and its BIDS ending. `kind` is "trend" for the test over visits."""

    def desc(name: str) -> str:
        return f"desc-{kind}{name.capitalize() if kind else name}"

    return {
        "regions.nii.gz": f"{desc('regions')}_dseg.nii.gz",
        "regions.tsv": f"{desc('regions')}_stats.tsv",
        "regions": f"{desc('regions')}_tractogram",
        "detectable_loss.nii.gz": f"{desc('limit')}_statmap.nii.gz",
        **{f"z_{name}.nii.gz": f"{desc(name)}_stat-z_statmap.nii.gz" for name in MEASURES},
    }


def summary_of(conclusion: Conclusion) -> dict[str, Any]:
    """The value of a summary's key `test`."""
    evidence, regions = conclusion.evidence, [dataclasses.asdict(one) for one in conclusion.names.regions]
    record = {"verdict": conclusion.answer, "reason": conclusion.reason, "regions": regions}
    if evidence is None:
        return record | {"p": None, "detectable_loss": None}
    details = {one.pathway: dataclasses.asdict(one) for one in evidence.pathways}
    return record | {
        "p": evidence.p,
        "detectable_loss": evidence.detectable_loss,
        "detectable_diffusivity": evidence.detectable_diffusivity,
        "typical_pathway_limit": typical_limit(evidence.pathways),
        "pathway_limits": [
            details.get(name, {}) | {"pathway": name, "detectable_loss": size}
            for name, size in conclusion.names.limits.items()
        ],
        "expect": list(evidence.expect),
        "displaced": [dataclasses.asdict(one) for one in evidence.displaced],
        "diffuse": evidence.diffuse | {"healthy_range": [-HEALTHY_PERCENT, HEALTHY_PERCENT]},
        "displacement_mm": evidence.moved_mm,
        "noise": evidence.noise,
        "largest_z": evidence.largest_z,
        "critical_z": evidence.critical_z,
        "sham_z": evidence.sham_z,
    }


def region_row(region: Mapping[str, Any]) -> dict[str, Cell]:
    """From an entry of a summary's regions."""
    centre = dict(zip(("mni_x", "mni_y", "mni_z"), region["centre_mni"], strict=False))
    row = {**region, **centre, "other_pathways": "; ".join(region["other_pathways"])}
    for name, reading in region.get("scalars", {}).items():
        values = {**reading, "first": reading["visits"][0], "last": reading["visits"][-1]}
        row |= {f"{name.lower()}_{part}": values[part] for part in SCALAR_PARTS}
    return {name: row.get(name) for name in REGION_COLUMNS}


def write_test(
    path: Callable[[str], Path],
    evidence: Evidence | None,
    names: Names,
    baseline: Placement,
    grid: Grid,
    formats: Sequence[str],
) -> None:
    """All files are written even when nothing was found, on the baseline scan's own `grid`."""
    write_table(path("regions.tsv"), REGION_COLUMNS, _region_rows(names))
    for name, image in _images(evidence, baseline, grid).items():
        write_volume(path(name), image)
    lines, labels = _tracts(evidence, baseline)
    write_tracts(path("regions"), lines, grid, formats, {"label": labels}, gap=FINDING_GAP)


def _region_rows(names: Names) -> list[dict[str, Cell]]:
    return [region_row(dataclasses.asdict(one)) for one in names.regions]


def _images(evidence: Evidence | None, baseline: Placement, grid: Grid) -> dict[str, Volume]:
    """The test's maps on the baseline's `grid`, by the names of their files."""
    maps = _maps(evidence, baseline.from_scan(grid.points()))
    return {name: Volume(values.reshape(grid.shape), grid.affine) for name, values in maps.items()}


def _tracts(evidence: Evidence | None, baseline: Placement) -> tuple[Streamlines, FloatArray]:
    """The regions' streamlines in the baseline's world, and the region's label at each point."""
    parts = [region_streamlines(fibres) for fibres in (evidence.fibres if evidence else ())]
    lines = Streamlines.joined(parts)
    labels = np.repeat(np.arange(1, len(parts) + 1, dtype=np.float32), [len(part.points) for part in parts])
    return Streamlines(baseline.to_scan(lines.points).astype(np.float32), lines.offsets), labels


def _maps(evidence: Evidence | None, points: FloatArray) -> dict[str, Any]:
    names = ("regions.nii.gz", "detectable_loss.nii.gz", *(f"z_{name}.nii.gz" for name in MEASURES))
    values = np.zeros((len(points), len(names)), np.float32)
    if evidence:
        maps = [evidence.labels(), evidence.volume(evidence.limit), *map(evidence.z_map, MEASURES)]
        inside = evidence.grid.contains(points, 0.49)
        voxels = tuple(np.rint(evidence.grid.to_voxel(points[inside])).astype(int).T)
        values[inside] = np.stack([one.data[voxels] for one in maps], 1)
    return dict(zip(names, (values[:, 0].astype(np.int16), *values.T[1:]), strict=True))
