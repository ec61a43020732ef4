"""Gross change: tissue that vanished, appeared or was pushed aside."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from tractlapse.change.lattice import ADULT_VOXEL_MM, Lattice
from tractlapse.core.arrays import BoolArray, FloatArray, unmask

Kind = Literal["tissue", "vanished", "appeared", "mass"]
DARK = 0.45  # of the other visit's weighted signal, which only fluid or air is
GROSS_SHARE = 0.4  # of a region's core
PUSHED_MM, MASS_MM = 4.0, 0.8  # in an adult
DEEP = 3.0  # voxels; nearer the surface, a different distortion moves tissue as far
LEAST_VOXELS = 40
SHELL = 3  # voxels around a region, in which a mass pushes


@dataclass(frozen=True)
class Displacement:
    """Tissue that lies elsewhere. It is followed there, so moving is by itself no change of a pathway."""

    mm: float  # the largest
    volume_mm3: float
    place: str


def kind_of_change(
    voxels: BoolArray, signals: tuple[FloatArray, FloatArray], moved_mm: FloatArray, lattice: Lattice
) -> tuple[Kind, float]:
    """What happened in these voxels, and how far the tissue around them moved outward, in mm.

    `signals` are the mean weighted signals of the first and the last visit, each 1 in typical tissue.
    """
    image = unmask(voxels, lattice.mask)
    shell = scipy.ndimage.maximum_filter(image, 2 * SHELL + 1)[lattice.mask] & ~voxels
    offsets = (lattice.voxels[shell] - lattice.voxels[voxels].mean(0)) @ lattice.grid.affine[:3, :3].T
    outward = offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-9)
    pushed = (
        float(np.median(((moved_mm - np.median(moved_mm, axis=0))[shell] * outward).sum(1))) if shell.any() else 0.0
    )
    first, last = (signal[voxels] for signal in signals)
    if pushed > MASS_MM * lattice.voxel_mm / ADULT_VOXEL_MM:
        return "mass", pushed
    if np.mean(last < DARK * first) >= GROSS_SHARE:
        return "vanished", pushed
    return ("appeared" if np.mean(first < DARK * last) >= GROSS_SHARE else "tissue"), pushed


def displaced_voxels(moved_mm: FloatArray, trusted: BoolArray, lattice: Lattice) -> list[BoolArray]:
    """The patches of deep, `trusted` tissue that moved by more than distortion and pulsation move it, largest first."""
    distance = np.linalg.norm(moved_mm - np.median(moved_mm, axis=0), axis=1)
    far = trusted & (lattice.depth > DEEP) & (distance > PUSHED_MM * lattice.voxel_mm / ADULT_VOXEL_MM)
    labels = scipy.ndimage.label(unmask(far, lattice.mask), np.ones((3, 3, 3)))[0][lattice.mask]
    counts = np.bincount(labels[far], minlength=1)
    return [labels == label for label in np.argsort(-counts) if counts[label] >= LEAST_VOXELS]
