"""Slices that lost their signal."""

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.scan import Scan
from tractlapse.quality.check import Check, Status
from tractlapse.quality.neighbours import q_space_neighbours, standardised
from tractlapse.settings.differential import Recipe

LEAST_BRAIN_SHARE = 1 / 16
CORRELATION_DROP, CLEAR_CORRELATION = 0.1, 0.7
LEAST_DROP, SIGNAL_DROP = 0.1, 0.3
MOST_PIXELS = 6500
PAPER_LIMIT = 0.001  # one slice, in a short scan
DEFAULT_LIMIT = 0.05


def dropout_check(scan: Scan, mask: BoolArray, recipe: Recipe) -> Check:
    found = dropout_slices(scan, mask, dimmed=recipe != "paper")
    share = float(found.mean()) if found.size else 0.0
    limit = PAPER_LIMIT if recipe == "paper" else DEFAULT_LIMIT
    status: Status = "fail" if share >= limit else "warn" if share >= PAPER_LIMIT else "pass"
    message = f"{found.sum()} of {found.size} slices ({share:.2%}) lost signal."
    if status == "fail":
        message += f" The limit is {limit:.1%}; the subject probably moved. Repeat the scan."
    return Check("dropout", status, share, message)


def dropout_slices(scan: Scan, mask: BoolArray, *, dimmed: bool = True) -> BoolArray:
    """(weighted volumes, slices with brain). The paper's test; with `dimmed`, also slices that are only darker."""
    brain = np.moveaxis(mask, scan.slice_axis, 0)
    slices = np.flatnonzero(brain.mean((1, 2)) > LEAST_BRAIN_SHARE)
    volumes, nearest = np.flatnonzero(scan.gradients.weighted), q_space_neighbours(scan.gradients)[:, :2]
    if len(slices) < 3:
        return np.zeros((len(volumes), 0), bool)
    best, level = np.full((len(volumes), len(slices)), -1.0), np.zeros((len(volumes), len(slices)))
    stride, above = 1 + brain[0].size // MOST_PIXELS, None
    # One pass over the scan, whose slices are rarely contiguous.
    stack = np.empty((len(slices), len(volumes), *brain[0, ::stride].shape), scan.data.dtype)
    for row, volume in enumerate(volumes):
        stack[:, row] = np.moveaxis(scan.data[volume], scan.slice_axis, 0)[slices, ::stride]
    for n, index in enumerate(slices):
        pixels = stack[n].reshape(len(volumes), -1).astype(np.float32)
        level[:, n], rows = pixels @ brain[index, ::stride].ravel().astype(np.float32), standardised(pixels)
        best[:, n] = np.maximum(*(np.einsum("ij,ij->i", rows, rows[other]) for other in nearest.T))
        if above is not None:
            best[:, n - 1 : n + 1] = np.maximum(best[:, n - 1 : n + 1], np.einsum("ij,ij->i", rows, above)[:, None])
        above = rows
    typical = np.zeros_like(best)
    # Correlation falls with b, so on a q-space grid a neighbour of lower b would make any slice look worse.
    for shell in scan.gradients.select(volumes).shells():
        typical[shell] = np.median(best[shell], axis=0)
    best -= typical
    related = (sum(_adjacent(best)) + best[nearest].sum(1)) / 4
    kept = _kept_signal(level, nearest)
    # Near the noise floor a correlation also falls with the fibres' direction, so there it is no evidence.
    found = (related - best > CORRELATION_DROP) & (kept < 1 - LEAST_DROP) & (typical > CLEAR_CORRELATION)
    return np.asarray(found | (kept < 1 - SIGNAL_DROP) if dimmed else found)


def _adjacent(table: FloatArray) -> tuple[FloatArray, FloatArray]:
    padded = np.pad(table, ((0, 0), (1, 1)), mode="reflect")
    return padded[:, :-2], padded[:, 2:]


def _kept_signal(level: FloatArray, nearest: IntArray) -> FloatArray:
    """Each slice's sum as a share of what its volume, its place and its related slices lead one to expect."""
    relative = np.log(np.maximum(level, 1e-6))
    relative -= np.median(relative - relative.mean(1, keepdims=True), axis=0)
    # Interleaved acquisition can lose every other slice, so a volume's level is that of its brighter half.
    relative -= np.percentile(relative, 75, axis=1, keepdims=True)
    expected = np.minimum(np.maximum(*_adjacent(relative)), relative[nearest].max(1))
    return np.asarray(np.exp(relative - np.minimum(expected, 0)))
