"""Errors that no averaging removes, and the places where they are largest."""

import numpy as np

from tractlapse.anatomy._brainstem import PULSATING, inside_balls
from tractlapse.change.lattice import Lattice
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import transform
from tractlapse.differential.artefacts import DISTORTED

# SDs, as shares. A head that lies elsewhere in the bore meets gradients, and so b-values, a few percent different.
SLACK = {"anisotropy": 0.01, "diffusivity": 0.02}
PULSATING_FACTOR, AIR_FACTOR = 4.0, 2.0
STRAIN = 0.1  # where the visits differ in shape by this much, errors count double
SURROUNDINGS = 1.5  # voxels


def hazards(moved_mm: FloatArray, lattice: Lattice, space_to_mni: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """At each voxel, a factor on the variance of the noise and one on the slack.

    Both grow where tissue was deformed or pulsates, and the slack also next to air.
    """
    slopes = lattice.slopes(moved_mm / lattice.voxel_mm)
    # Growth of the whole brain deforms nothing locally.
    slopes -= np.median(slopes, axis=1, keepdims=True)
    squared = 1 + 3 * lattice.smoothed((slopes**2).sum((0, 2)), SURROUNDINGS) / STRAIN**2
    if space_to_mni is None:
        return np.sqrt(squared), np.sqrt(squared)
    in_mni = transform(space_to_mni, lattice.grid.points(lattice.mask))
    squared += (PULSATING_FACTOR**2 - 1) * inside_balls(in_mni, PULSATING)
    return np.sqrt(squared), np.sqrt(squared + (AIR_FACTOR**2 - 1) * inside_balls(in_mni, DISTORTED))
