"""Gradient tables of the common kinds."""

from collections.abc import Mapping

import numpy as np

from tractlapse.core.arrays import FloatArray, unit
from tractlapse.core.scan import Gradients
from tractlapse.moved import _renamed


def even_directions(count: int, turn: float = 0.0) -> FloatArray:
    """Axes spread by electrostatic repulsion (Jones et al. 1999), from a spiral rotated by `turn` radians."""
    height = (np.arange(count) + 0.5) / count
    angle, radius = turn + np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    axes: FloatArray = np.c_[radius * np.cos(angle), radius * np.sin(angle), height]
    for _ in range(100):
        offsets = axes[:, None] - np.r_[axes, -axes]
        force = (offsets / (np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3 + 1e-9)).sum(1)
        axes = unit(axes + force / count**1.5)
    return axes


@_renamed(baselines="b0s")
def multi_shell(shells: Mapping[float, int], b0s: int = 1) -> Gradients:
    """`shells` maps each b-value to its number of directions."""
    bvals = np.repeat([0.0, *shells], [b0s, *shells.values()])
    directions = [even_directions(count, turn) for turn, count in enumerate(shells.values())]
    return Gradients(bvals, np.concatenate([np.zeros((b0s, 3)), *directions]))


@_renamed(baselines="b0s")
def single_shell(directions: int = 30, bval: float = 1000.0, b0s: int = 1) -> Gradients:
    return multi_shell({bval: directions}, b0s)


def q_space_grid(max_bval: float = 7000.0, radius: int = 5) -> Gradients:
    """Half a Cartesian ball in q-space. Radius 5 gives one b = 0 volume and the 257 directions of Yeh et al. 2019."""
    side = 2 * radius + 1
    q = (np.argwhere(np.ones((side,) * 3, bool)) - radius)[side**3 // 2 :]
    q = q[np.argsort((q**2).sum(1), kind="stable")]
    q = q[(q**2).sum(1) <= radius**2]
    return Gradients(max_bval * (q**2).sum(1) / radius**2, unit(q.astype(float)))
