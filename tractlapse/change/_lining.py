"""The visits on equal terms: on one lattice, with one noise floor, and each read where its tissue lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.anatomy._peaks import Peaks
from tractlapse.change._units import scalars_at
from tractlapse.change._visits import Weights, combined
from tractlapse.change.channels import SHAPE, Look, reduce_scans
from tractlapse.change.displacement import line_up
from tractlapse.change.fibres import require_enough
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.quality.common import matched_scans
from tractlapse.registration.warp import Warp

ORDER_TWO = 5  # harmonics


@dataclass(frozen=True)
class LinedUp:
    """Arrays have a row for each voxel of the lattice. Displacements run from the first visit to the last."""

    lattice: Lattice
    looks: list[Look]
    weights: Weights
    noise: tuple[float, ...]  # of each visit, as a share of its signal
    left_mm: FloatArray  # (voxels, 3): the displacement that registration left
    moved_mm: FloatArray  # (voxels, 3): that, and what a nonlinear registration had already taken up
    scalars: Array  # (visits, voxels, 4): FA, MD, AD and RD


def shared_lattice(scans: Sequence[AlignedScan], peaks: Peaks, excluded: Volume | None) -> Lattice:
    """The voxels of the anatomy that every visit covers, and that nothing `excluded` touches."""
    shared = Volume(np.all([scan.mask for scan in scans], axis=0), scans[0].grid.affine)
    mask = peaks.mask & (shared.resampled(peaks.grid).data > 0.99)
    if excluded is not None:
        mask &= excluded.resampled(peaks.grid).data < 0.01
    require_enough(int(mask.sum()))
    return Lattice(peaks.grid, mask)


def lined_up(
    scans: Sequence[AlignedScan], times: Sequence[float], lattice: Lattice, warps: Sequence[Warp | None], threads: int
) -> LinedUp:
    """`warps` are those that aligned the visits, if any did."""
    scans, points = matched_scans(scans), lattice.grid.points(lattice.mask)
    visits = [replace(one, values=one.values[:, : SHAPE.start + ORDER_TWO].copy()) for one in reduce_scans(scans)]
    looks, offsets = line_up(visits, lattice, threads)
    weights = Weights.of(times, [visit.variance for visit in visits])
    moved_mm = left_mm = combined(weights.change, list(offsets))
    for weight, warp in zip(weights.change, warps, strict=False):
        if warp:
            moved_mm = moved_mm + weight * (Warp(warp.velocity).apply(points) - points).astype(np.float32)
    scalars = map_threads(lambda visit: scalars_at(scans[visit], points + offsets[visit]), range(len(scans)), threads)
    return LinedUp(lattice, looks, weights, tuple(one.noise for one in visits), left_mm, moved_mm, np.stack(scalars))
