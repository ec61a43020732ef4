"""A head on the MNI tissue maps that nilearn ships, with the main pathways in their places.

The pathways' courses are model-labelled: a language model wrote them from published anatomy.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from tractlapse.core.arrays import FloatArray, unit
from tractlapse.core.geometry import Volume
from tractlapse.registration.mni import mni_tissues
from tractlapse.simulate.phantom import Bundle, Phantom, Tissue, both_sides

Course = list[tuple[float, float, float]]
HUB = np.array([0.0, -18.0, -5.0])  # the rest of the white matter fans out from here
FANNING_SHARE = 0.5  # of that white matter that is fibre
SHARPNESS = 1.6  # the maps are an average of many people, and so softer than any one brain


def _commissure(name: str, right_half: Course, radius: float) -> Bundle:
    return Bundle(name, (*((-x, y, z) for x, y, z in right_half[:0:-1]), *right_half), radius)


PATHWAYS = (
    _commissure("forceps_minor", [(0, 25, 6), (11, 29, 6), (18, 41, 6), (16, 56, 3)], 6),
    _commissure("callosum_front", [(0, 13, 21), (11, 15, 25), (17, 18, 38), (14, 21, 52)], 5.5),
    _commissure("callosum_middle", [(0, 1, 25), (11, 2, 29), (17, 3, 42), (13, 3, 60)], 5.5),
    _commissure("callosum_back", [(0, -25, 25), (12, -30, 28), (19, -42, 40), (17, -50, 56)], 5),
    _commissure("forceps_major", [(0, -36, 16), (18, -47, 19), (27, -66, 13), (18, -91, 7)], 6),
    *both_sides(
        "corticospinal",
        [(5, -29, -42), (10, -21, -22), (21, -17, -2), (26, -19, 24), (24, -21, 46), (17, -22, 68)],
        5,
        12,
    ),
    *both_sides(
        "arcuate", [(46, 12, 16), (37, -4, 24), (38, -22, 30), (38, -40, 27), (42, -47, 9), (52, -34, -7)], 5.5
    ),
    *both_sides("cingulum", [(8, 35, 6), (8, 27, 21), (8, 12, 31), (8, -14, 36), (9, -38, 33), (12, -50, 22)], 4),
    *both_sides("longitudinal", [(40, 4, -30), (42, -12, -18), (41, -32, -8), (36, -56, -2), (28, -82, -2)], 5.5),
)


@cache
def _maps() -> Volume:
    """Channels: depth in mm, grey and white matter, and the direction of the fibres outside the pathways."""
    maps = mni_tissues()
    brain, grid = maps.brain, maps.grey.grid
    inward, outward = (ndimage.distance_transform_edt(part, grid.voxel_mm) for part in (brain, ~brain))
    parts = np.stack([maps.grey.data, maps.white.data, np.clip(1 - maps.grey.data - maps.white.data, 0, 1)], -1)
    parts = parts**SHARPNESS / (parts**SHARPNESS).sum(-1, keepdims=True)
    # Fibres run outward, but along the blades of white matter and not through their walls.
    outwards = unit(grid.points() - HUB).reshape(*grid.shape, 3)
    wall = np.stack(list(np.gradient(maps.white.smoothed(2.5).data)), -1)
    fanning = outwards - wall * (wall * outwards).sum(-1, keepdims=True) / ((wall**2).sum(-1, keepdims=True) + 0.002)
    channels = [(inward - outward + 1)[..., None], parts[..., :2], fanning]
    return Volume(np.concatenate(channels, -1).astype(np.float32), grid.affine)


@dataclass(frozen=True)
class TemplateBrain(Phantom):
    bundles: tuple[Bundle, ...] = PATHWAYS

    def depth(self, points: FloatArray) -> FloatArray:
        lifted = Volume(_maps().data[..., 0] + 100, _maps().affine)  # so that beyond the maps is far outside
        return lifted.sample(self._origins(points)) - 100

    def tissue(self, points: FloatArray) -> Tissue:
        origins = self._origins(points)
        sampled, inside = _maps().sample(origins), np.clip(self.depth(points) / 2 + 0.5, 0, 1)
        presence, shares, directions = self._fibres(origins, np.c_[sampled[:, :1], sampled[:, 3:]].T)
        shares[:, 2] = FANNING_SHARE * (1 - presence)
        directions = self.shift.turned(directions, points) if self.shift else directions
        solid = inside * (sampled[:, 1] + sampled[:, 2])
        white = np.maximum(inside * sampled[:, 2], solid * presence**2 * np.clip(4 * sampled[:, 2], 0, 1))
        return Tissue(white, solid - white, inside - solid, shares * white[:, None], directions)
