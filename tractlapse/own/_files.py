"""The tables of a user's regions and masks, and the findings and pathways on a T1w's grid."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from tractlapse.anatomy._files import written_lines
from tractlapse.anatomy._own import World
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change.evidence import Evidence
from tractlapse.change.files import _tracts
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.results.derivatives import BUNDLE_GAP, write_tracts, write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.registration.space import Placement, SubjectSpace

# A pair's name for each table, and its ending in a BIDS dataset.
ENDINGS = {
    "own.tsv": "desc-own_stats.tsv",
    "masks.tsv": "desc-masks_stats.tsv",
    "near_mask.tsv": "desc-nearmask_pathways.tsv",
}
LEAST_SHARE = 0.4  # of a pathway, for a voxel to carry its label


def table_path(folder: Path, naming: Naming, name: str) -> Path:
    return naming.path(folder, ENDINGS[name]) if naming.subject else folder / name


def found_in(evidence: Evidence | None, space: SubjectSpace) -> tuple[Volume, Streamlines]:
    """The labels of the test's regions, and their streamlines, in the subject space."""
    labels = evidence.labels() if evidence else Volume(np.zeros(space.grid.shape, np.int16), space.grid.affine)
    return labels, _tracts(evidence, Placement(np.eye(4)))[0]


def on_grid(labels: Volume, world: World, grid: Grid) -> Volume:
    """A label image of the subject space on a grid of `world`. Only the box around the labels is looked up."""
    found = np.zeros(grid.shape, np.int16)
    if labels.data.any():
        voxels = grid.to_voxel(world.to_file(labels.grid.points(labels.data > 0)))
        margin = 2 * labels.grid.voxel_mm.max() / grid.voxel_mm
        low, high = (
            np.clip(edge, 0, grid.shape).astype(int) for edge in (voxels.min(0) - margin, voxels.max(0) + margin)
        )
        plane = np.argwhere(np.ones((1, *(high - low)[1:]))) + low * (0, 1, 1)
        for index in range(low[0], high[0]) if len(plane) else ():
            values = labels.sample(world.from_file(transform(grid.affine, np.add(plane, (index, 0, 0)))), 0)
            found[index, low[1] : high[1], low[2] : high[2]] = values.reshape((high - low)[1:])
    return Volume(found, grid.affine)


def pathway_labels(anatomy: Anatomy) -> Volume:
    """In each voxel, the number of the tracked pathway that has the largest share of it."""
    shares = [np.full(anatomy.peaks.grid.shape, LEAST_SHARE, np.float32)]
    shares += [anatomy.image(one).data * (one.basis in ("tracked", "atlas")) for one in anatomy.pathways]
    return Volume(np.argmax(shares, 0).astype(np.int16), anatomy.peaks.grid.affine)


def write_on_t1w(
    folder: Path,
    naming: Naming,
    images: Mapping[str, Volume],
    findings: Streamlines,
    anatomy: Anatomy,
    world: World,
    grid: Grid,
    formats: Sequence[str],
) -> None:
    """`images` of labels and the `findings` lie in the subject space. Each pathway gets a file of its own."""

    def path(pair: str, bids: str) -> Path:
        return naming.path(folder, f"space-T1w_{bids}", "anat") if naming.subject else folder / "t1w" / pair

    for name, labels in {**images, "pathways": pathway_labels(anatomy)}.items():
        write_volume(path(f"t1w_{name}.nii.gz", f"desc-{name}_dseg.nii.gz"), on_grid(labels, world, grid))
    files = {path("t1w_regions", "desc-regions_tractogram"): findings}
    for one, lines in zip(anatomy.pathways, written_lines(anatomy), strict=True):
        files[path(f"t1w_{one.name}", f"tract-{one.name}_tractogram")] = lines
    for stem, lines in files.items():
        if len(lines):
            carried = Streamlines(world.to_file(lines.points).astype(np.float32), lines.offsets)
            write_tracts(stem, carried, grid, formats, gap=BUNDLE_GAP)
