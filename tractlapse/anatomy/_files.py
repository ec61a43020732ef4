"""A subject's anatomy as files in the baseline scan's world: the pathways, and the map to MNI space."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid, Volume, grid_around
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.results.derivatives import BUNDLE_GAP, write_displacements, write_tracts
from tractlapse.io.results.naming import Naming
from tractlapse.io.tabular.tables import Column, Row, write_table
from tractlapse.registration.space import Placement
from tractlapse.registration.standard import MniMap, mni_grid

FIELD_MM, MARGIN_MM = 4.0, 12.0  # the map is smooth, so a finer field would say no more
MNI = "MNI152NLin2009aSym"
# A pair's name for each file, and its ending in a BIDS dataset.
ENDINGS = {
    "anatomy.tsv": "desc-anatomy_pathways.tsv",
    "anatomy": "desc-anatomy_tractogram",
    "baseline_to_mni_warp.nii.gz": f"from-baseline_to-{MNI}_mode-image_xfm.nii.gz",
    "mni_to_baseline_warp.nii.gz": f"from-{MNI}_to-baseline_mode-image_xfm.nii.gz",
}
ANATOMY_COLUMNS = {
    "label": Column("The pathway's number, which each point of its streamlines carries"),
    "name": Column("Its name for the options"),
    "pathway": Column("Its name in words"),
    "side": Column("left, right or both"),
    "basis": Column(
        "tracked in these scans; expected, where it could not be and its usual place stands in; "
        "atlas, from the user's atlas; or outside the scans"
    ),
    "covered": Column("Share of its course that the scans cover"),
    "streamlines": Column("Its streamlines in the file, which holds them in this table's order"),
    "volume_mm3": Column("Volume of its voxels, each counted by the pathway's share", "mm^3"),
}


def written_lines(anatomy: Anatomy) -> list[Streamlines]:
    """An expected course is no streamline of this brain, so it is never written as one."""
    return [one.lines if one.basis in ("tracked", "atlas") else Streamlines.joined([]) for one in anatomy.pathways]


def anatomy_rows(anatomy: Anatomy) -> list[Row]:
    rows: list[Row] = []
    for label, (one, lines) in enumerate(zip(anatomy.pathways, written_lines(anatomy), strict=True), 1):
        volume = float(anatomy.voxel_shares(one).sum()) * anatomy.peaks.grid.voxel_volume
        values = (label, one.name, one.title, one.side, one.basis, one.covered, len(lines), volume)
        rows.append(dict(zip(ANATOMY_COLUMNS, values, strict=True)))
    return rows


def write_pathways(
    folder: Path, naming: Naming, anatomy: Anatomy, baseline: Placement, grid: Grid, formats: Sequence[str]
) -> None:
    write_table(_path(folder, naming, "anatomy.tsv"), ANATOMY_COLUMNS, anatomy_rows(anatomy))
    parts = written_lines(anatomy)
    labels = np.repeat(np.arange(1.0, len(parts) + 1), [len(one.points) for one in parts])
    if len(lines := Streamlines.joined(parts)):
        in_scan = Streamlines(baseline.to_scan(lines.points).astype(np.float32), lines.offsets)
        write_tracts(_path(folder, naming, "anatomy"), in_scan, grid, formats, {"label": labels}, gap=BUNDLE_GAP)


def write_warps(folder: Path, naming: Naming, mni: MniMap, baseline: Placement, brain: FloatArray) -> None:
    """`brain` holds points of the subject space. A field that takes images from A to B takes points from B to A."""
    to_scan = _displacements(mni_grid(FIELD_MM), lambda points: baseline.to_scan(mni.warp.apply(points)))
    write_displacements(_path(folder, naming, "baseline_to_mni_warp.nii.gz"), to_scan, in_mni=True)
    size = float(np.cbrt(abs(np.linalg.det(mni.warp.affine[:3, :3]))))
    around = grid_around(baseline.to_scan(brain), FIELD_MM * size, MARGIN_MM * size)
    to_mni = _displacements(around, lambda points: mni.to_mni(baseline.from_scan(points)))
    write_displacements(_path(folder, naming, "mni_to_baseline_warp.nii.gz"), to_mni)


def _displacements(grid: Grid, carry: Callable[[FloatArray], FloatArray]) -> Volume:
    points = grid.points()
    return Volume((carry(points) - points).reshape(*grid.shape, 3), grid.affine)


def _path(folder: Path, naming: Naming, name: str) -> Path:
    return naming.path(folder, ENDINGS[name] if naming.subject else name)
