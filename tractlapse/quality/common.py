"""What scans of a drifting protocol have in common: their shells, and within a shell as many directions each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.io.imaging.scans import MIN_DIRECTIONS
from tractlapse.models.gqi import is_q_space_grid

BVAL_TOLERANCE, BVAL_SLACK = 0.03, 25.0
LEAST_BVAL = 600.0  # s/mm²: a lower shell shows too little anisotropy to stand in for the higher ones
REPEAT_COSINE = np.cos(np.radians(5))


def same_table(one: Gradients, other: Gradients) -> bool:
    """Directions may differ, since scanners turn the table with the slices."""
    first, second = (np.sort(table.bvals[table.weighted]) for table in (one, other))
    return len(first) == len(second) and bool(np.allclose(first, second, rtol=BVAL_TOLERANCE, atol=BVAL_SLACK))


def common_shells(tables: Sequence[Gradients]) -> list[list[IntArray]]:
    """For each b-value that all tables have, its volumes in each. Empty when that is too little to compare on."""
    shells = [table.shells() for table in tables]
    means = [np.array([t.bvals[shell].mean() for shell in own]) for t, own in zip(tables, shells, strict=True)]
    fewest = 1 if any(map(is_q_space_grid, tables)) else MIN_DIRECTIONS
    common, highest = [], 0.0
    for bval in means[0]:
        nearest = [int(np.abs(own - bval).argmin()) for own in means]
        found = np.array([own[index] for own, index in zip(means, nearest, strict=True)])
        volumes = [own[index] for own, index in zip(shells, nearest, strict=True)]
        sizes = {len(shell) for shell in volumes}
        # A shell that was abandoned after a few directions is no shell, but one that is small by design is.
        if np.ptp(found) <= BVAL_SLACK + BVAL_TOLERANCE * found.mean() and (min(sizes) >= fewest or len(sizes) == 1):
            common.append(volumes)
            highest = found.max()
    enough = sum(min(map(len, volumes)) for volumes in common) >= MIN_DIRECTIONS
    return common if enough and highest >= min(LEAST_BVAL, *(own.max() for own in means)) else []


def common_volumes(tables: Sequence[Gradients]) -> list[BoolArray]:
    """The volumes to use of each table: baselines, and in each common shell as many as the shortest table has.

    Equal numbers give equal angular order, smoothing and noise bias. Tables with no common shell are kept whole.
    """
    if all(same_table(tables[0], table) for table in tables[1:]) or not (shells := common_shells(tables)):
        return [np.ones(len(table), bool) for table in tables]
    kept = [~table.weighted for table in tables]
    for volumes in shells:
        directions = [table.directions[shell] for table, shell in zip(tables, volumes, strict=True)]
        for chosen, shell, own in zip(kept, volumes, directions, strict=True):
            chosen[shell[_nearest(own, min(directions, key=len))]] = True
    return kept


def matched_scans(scans: Sequence[AlignedScan]) -> list[AlignedScan]:
    """Scans of one space, cut down to `common_volumes`. Those that need no cut are returned as they are."""
    return [
        scan
        if kept.all()
        else replace(scan, packed=scan.packed.compress(kept, 1), gradients=scan.gradients.select(kept))
        for scan, kept in zip(scans, common_volumes([scan.gradients for scan in scans]), strict=True)
    ]


def _nearest(directions: FloatArray, wanted: FloatArray) -> IntArray:
    """One of `directions` for each wanted one. A direction is taken again only when the distinct ones run out."""
    repeats = np.tril(np.abs(directions @ directions.T) > REPEAT_COSINE, -1).sum(1)
    return np.asarray(scipy.optimize.linear_sum_assignment(len(wanted) * repeats - (wanted @ directions.T) ** 2)[1])
