"""Array types, and small helpers that every domain uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]


def ratio(top: Array, bottom: Array) -> FloatArray:
    """`top / bottom`, and zero where `bottom` is not positive."""
    out = np.empty(np.broadcast_shapes(top.shape, bottom.shape), np.result_type(top, bottom, np.float32))
    # numpy's masked division takes several times as long as mending a plain one.
    with np.errstate(divide="ignore", invalid="ignore"):
        np.divide(top, bottom, out=out)
    if not (positive := bottom > 0).all():
        np.copyto(out, 0, where=~positive)
    return out


def unit(vectors: Array) -> FloatArray:
    """Vectors along the last axis scaled to length one; zero vectors stay zero."""
    return ratio(vectors, np.linalg.norm(vectors, axis=-1, keepdims=True))


def unmask(values: Array, mask: BoolArray) -> Array:
    """Rows of `values` put back at the true voxels of `mask`, with zero elsewhere."""
    full = np.zeros(mask.shape + values.shape[1:], values.dtype)
    full[mask] = values
    return full


def indices_of(mask: BoolArray) -> IntArray:
    """`np.argwhere`, in C order and several times as fast."""
    rest = np.flatnonzero(mask)
    indices = np.empty((len(rest), mask.ndim), np.int64)
    for axis in range(mask.ndim - 1, 0, -1):
        above = rest // mask.shape[axis]
        indices[:, axis], rest = rest - above * mask.shape[axis], above
    indices[:, 0] = rest
    return indices


def otsu(values: Array, bins: int = 256) -> float:
    """The threshold that best splits `values` into two classes, ignoring the top 0.1 %."""
    counts, edges = np.histogram(values, bins, (float(values.min()), float(np.percentile(values, 99.9))))
    below, moment = np.cumsum(counts, dtype=float), np.cumsum(counts * (edges[:-1] + edges[1:]) / 2)
    between = ratio((moment[-1] * below - moment * below[-1]) ** 2, below * (below[-1] - below))
    return float(edges[1 + between.argmax()])


def even_choice(indices: IntArray, most: int) -> IntArray:
    return indices if len(indices) <= most else indices[np.linspace(0, len(indices) - 1, most).astype(np.int64)]
