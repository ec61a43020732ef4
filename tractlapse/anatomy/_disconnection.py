"""What a finding disconnects: the pairs of parcels whose streamlines run along its changed fibres."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy

from tractlapse.anatomy._parcellation import Parcellation
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._peaks import Peaks
from tractlapse.anatomy._tracing import fibres_followed
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.tabular.tables import Column, Row, write_table
from tractlapse.tracking.core import Walk, random_seeds
from tractlapse.tracking.fibres import Fibres, track_fibres

SEEDS, SEED_AMOUNT = 100_000, 0.2  # in voxels with at least this much of a fibre
WALK = Walk(step_mm=1.5, min_length_mm=20, max_length_mm=200)
REACH_MM = 5.0  # from a streamline's end to its parcel, since tracks stop short of the cortex
FEWEST_POINTS = 3  # of a streamline on changed fibres, which is more than a voxel's corner
FEWEST_STREAMLINES, FEWEST_AFFECTED = 20, 3  # of a pair; fewer give no share worth reading

DISCONNECTION_COLUMNS = {
    "region": Column("The region's number"),
    "parcel_a": Column("One parcel's name"),
    "parcel_b": Column("The other's"),
    "label_a": Column("The first parcel's value in the label image"),
    "label_b": Column("The other's"),
    "streamlines": Column("Streamlines that join the two, tracked on all visits together"),
    "affected": Column("Those of them that run along the region's changed fibres"),
    "share": Column("affected / streamlines: how much of the connection is touched, not how badly"),
}


def disconnections(
    anatomy: Anatomy, parcellation: Parcellation, regions: Sequence[BoolArray], threads: int = 1
) -> list[Row]:
    """Rows for regions 1, 2, …, each given as its changed fibres (3 × voxels,). There are none in doubt.

    A region's pairs come in order of their affected streamlines. One that only crosses the changed fibres is spared.
    """
    if anatomy.doubt or anatomy.mni is None or not len(regions):
        return []
    lines = _whole_brain(anatomy.peaks, threads)
    tips = lines.points[np.r_[lines.offsets[:-1], lines.offsets[1:] - 1]]
    ends = np.sort(_parcels_at(anatomy.mni.to_mni(tips), parcellation).reshape(2, -1), axis=0)
    joining = (ends[0] > 0) & (ends[0] != ends[1])
    lines = lines.keep(joining)
    pairs, pair_of, totals = np.unique(ends.T[joining], axis=0, return_inverse=True, return_counts=True)
    followed, owners = fibres_followed(lines, anatomy.peaks), lines.owners

    rows: list[Row] = []
    for number, changed in enumerate(regions, 1):
        on_changed = (followed >= 0) & np.asarray(changed, bool).ravel()[followed]
        affected = np.bincount(owners[on_changed], minlength=len(lines)) >= FEWEST_POINTS
        counts = np.bincount(pair_of.ravel()[affected], minlength=len(pairs))
        for index in np.argsort(-counts, kind="stable"):
            (a, b), total, count = pairs[index].tolist(), int(totals[index]), int(counts[index])
            if count >= FEWEST_AFFECTED and total >= FEWEST_STREAMLINES:
                values = (number, parcellation.names[a], parcellation.names[b], a, b, total, count, count / total)
                rows.append(dict(zip(DISCONNECTION_COLUMNS, values, strict=True)))
    return rows


def write_disconnections(path: Path, rows: Sequence[Row]) -> None:
    write_table(path, DISCONNECTION_COLUMNS, rows)


def _whole_brain(peaks: Peaks, threads: int) -> Streamlines:
    if not (white := peaks.amounts[:, 0] >= SEED_AMOUNT).any():
        return Streamlines.joined([])
    seeds = random_seeds(peaks.grid, unmask(white, peaks.mask), SEEDS)
    return track_fibres(Fibres(peaks.grid, peaks.mask, peaks.directions), peaks.amounts > 0, seeds, WALK, threads)


def _parcels_at(points: FloatArray, parcellation: Parcellation) -> IntArray:
    """The label nearest to each point in MNI space, or 0 if none is within reach."""
    labels = parcellation.labels
    tree = scipy.spatial.cKDTree(labels.grid.points(labels.data > 0), balanced_tree=False, compact_nodes=False)
    return np.asarray(np.r_[labels.data[labels.data > 0], 0][tree.query(points, distance_upper_bound=REACH_MM)[1]])
