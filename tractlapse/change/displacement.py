"""Tissue that moved is not tissue that changed: the displacement that registration left, measured and removed."""

from collections.abc import Sequence

import numpy as np

from tractlapse.change.channels import Channels, Look
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import map_threads

WINDOWS = (5.0, 3.5, 2.7, 2.7, 2.7)  # σ of each round's window, in voxels
DETAIL = 2.0  # intensities count only in detail finer than this, so that gain and broad disease move nothing
DAMPING = 0.1  # of the typical weight of evidence
LONGEST_STEP = 0.6  # voxels
OUTLIER = 4.0  # robust SDs
PAIRS = np.triu_indices(3)


def line_up(visits: Sequence[Channels], lattice: Lattice, threads: int = 1) -> tuple[list[Look], FloatArray]:
    """Each visit read where its tissue lies, and those places' offsets (visits, voxels, 3) in mm, whose mean is zero.

    Lucas and Kanade's (1981) method, against the visits' mean.
    """
    points, size = lattice.grid.points(lattice.mask), lattice.voxel_mm
    offsets = np.zeros((len(visits), len(points), 3), np.float32)

    def look(visit: int) -> Look:
        return visits[visit].look(points + size * offsets[visit], size)

    for window in WINDOWS:
        features = map_threads(lambda visit: _features(look(visit), lattice), range(len(visits)), threads)
        offsets += _steps(np.stack(features), lattice, window)
        offsets -= offsets.mean(0)
    return map_threads(look, range(len(visits)), threads), size * offsets


def _features(look: Look, lattice: Lattice) -> FloatArray:
    intensities = np.c_[np.log(np.maximum(look.signal, 0.3)), look.diffusivity]
    # In fluid the shape is noise over next to no signal.
    shape = look.shape[:, :5] * np.minimum(look.signal / 0.7, 1)[:, None]
    return np.asarray(np.c_[intensities - lattice.smoothed(intensities, DETAIL), shape], np.float32)


def _steps(features: FloatArray, lattice: Lattice, window: float) -> FloatArray:
    mean = features.mean(0)
    slopes, gaps = lattice.slopes(mean), mean - features
    # An injury scales a voxel's shape, so only the rest of a difference is evidence of movement.
    own = mean[:, 2:] / (np.linalg.norm(mean[:, 2:], axis=1, keepdims=True) + 1e-9)
    for values in (slopes, gaps):
        values[..., 2:] -= np.einsum("anc,nc->an", values[..., 2:], own)[..., None] * own
    squares, steepness = (gaps**2).mean(0), (slopes**2).sum(0)
    noise = 2.2 * np.median(squares[::7], axis=0) + 1e-12
    # A gap that no short move could explain is a change of the tissue.
    weights = 1 / (noise + 0.01 * steepness) / (1 + squares / (OUTLIER**2 * noise + 0.1 * steepness)) ** 2
    weighted = slopes * weights * (lattice.depth > 1)[:, None]
    normal = np.stack([np.einsum("nc,nc->n", weighted[a], slopes[b]) for a, b in zip(*PAIRS, strict=True)], 1)
    evidence = np.einsum("anc,vnc->nva", weighted, gaps).reshape(len(mean), -1)
    sums = lattice.blurred(np.c_[normal, evidence], window)
    xx, xy, xz, yy, yz, zz = sums[:, :6].T
    damping = DAMPING * np.median(xx + yy + zz) / 3 + 1e-12
    rows = np.stack([np.c_[xx + damping, xy, xz], np.c_[xy, yy + damping, yz], np.c_[xz, yz, zz + damping]]).astype(
        float
    )
    cofactors = np.cross(rows[[1, 2, 0]], rows[[2, 0, 1]])
    inverse = np.moveaxis(cofactors / (rows[0] * cofactors[0]).sum(1, keepdims=True), 0, 1)
    steps = np.moveaxis(sums[:, 6:].reshape(len(mean), -1, 3) @ inverse, 1, 0)
    return np.asarray(np.clip(steps, -LONGEST_STEP, LONGEST_STEP), np.float32)
