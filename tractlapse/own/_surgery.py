"""Each pathway beside a tumour or a cavity: how near it runs, how much of it passes through, and how the rest fared."""

from collections.abc import Sequence

import numpy as np
import scipy

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._places import place_of
from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.own._reading import READING_COLUMNS, Reader, corrected
from tractlapse.registration._masked import Drawn, filled
from tractlapse.registration.space import SubjectSpace

FAINTEST = 0.05  # of a pathway's shares
NOT_TRACKED = "could not be tracked, so its distance and share are those of the middle of its expected course"
NEAR_COLUMNS = {
    "name": Column("The pathway's name for the options"),
    "pathway": Column("Its name in words"),
    "distance_mm": Column("From the masks' edge to its nearest streamline; 0 if any passes through", "mm"),
    "through": Column("Share of its streamlines that pass through a mask"),
    **READING_COLUMNS,
    "measure": Column("fa, or md, ad or rd in um^2/ms, in the rest of the pathway: outside the masks and their margin"),
}
MASK_COLUMNS = {
    "session_id": Column("The visit that it was drawn for"),
    "label": Column("From its file's name; mask in a pair"),
    "drawn_mm3": Column("Its volume as drawn", "mm^3"),
    "place": Column("Where it lies"),
    "left_out_mm3": Column("Brain left out of the test: all visits' masks together, with their margin", "mm^3"),
}


def mask_points(mask: Drawn, space: SubjectSpace) -> FloatArray:
    """The centres of its voxels, in the subject space."""
    return space.placements[mask.visit].from_scan(mask.image.grid.points(mask.image.data))


def mask_rows(masks: Sequence[Drawn], excluded: BoolArray, anatomy: Anatomy, space: SubjectSpace) -> list[Row]:
    left_out = round(float((excluded & space.mask).sum()) * space.grid.voxel_volume)
    rows = [
        (one.visit, one.label, round(one.volume_mm3), place_of(anatomy, mask_points(one, space)), left_out)
        for one in masks
    ]
    return [dict(zip(MASK_COLUMNS, row, strict=True)) for row in rows]


def near_rows(masks: Sequence[Drawn], anatomy: Anatomy, space: SubjectSpace, reader: Reader) -> list[Row]:
    """The pathways that are cut most come first, and then the nearest."""
    if not (masks := [one for one in masks if one.image.data.any()]):
        return []
    trees = [(scipy.spatial.cKDTree(mask_points(one, space)), one.image.grid.voxel_mm.min() / 2) for one in masks]
    brain, brain_points = np.argwhere(space.mask), space.grid.points(space.mask)
    rows: list[dict[str, Cell]] = []
    for one in (one for one in anatomy.pathways if one.basis != "outside"):
        inside = filled(masks, space, one.lines.points) >= 0.5
        through = float(np.mean(np.bincount(one.lines.owners, inside, len(one.lines)) > 0))
        nearest = min(tree.query(one.lines.points)[0].min() - half_voxel for tree, half_voxel in trees)
        about = {"name": one.name, "pathway": one.title, "through": through}
        about["distance_mm"] = 0.0 if through else round(max(float(nearest), 0.0), 1)
        shares = anatomy.image(one).sample(brain_points)
        for row in reader.read(brain[shares > FAINTEST], shares[shares > FAINTEST]):
            notes = (NOT_TRACKED if one.basis == "expected" else "", row["note"])
            rows.append({**about, **row, "note": "; ".join(str(note) for note in notes if note)})  # type: ignore[dict-item]
    return corrected(sorted(rows, key=lambda row: (-float(row["through"] or 0), float(row["distance_mm"] or 0))))
