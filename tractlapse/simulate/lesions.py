"""Lesions that follow the paper's model, with partial volume, and the mask and T1w that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tractlapse.core.arrays import FloatArray, unit
from tractlapse.core.geometry import Grid, Volume, grid_around, inverse, transform
from tractlapse.core.scan import Scan
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.visit import occupancy
from tractlapse.simulate.acquisition import Acquisition, pose, simulate, with_noise
from tractlapse.simulate.phantom import CENTRE, RADII, Phantom

T1_WHITE, T1_GREY, T1_CSF, T1_SCALP = 3326.0, 2300.0, 863.0, 4500.0  # white matter and CSF as in the paper
T1_NOISE, T1_SHADING = 50.0, 0.0012  # the shading is a share for each mm
T1_POSE = pose((3, -2, 4), (2, -3, 4))  # how the head moves between the scans
# Where the standard phantom's corticospinal tracts are wide, so that healthy fibres run all round a lesion.
PLAQUE_SITES = ((-24.0, -22.0, 47.0), (24.0, -22.0, 47.0))


@dataclass(frozen=True)
class Plaque:
    centre: tuple[float, float, float]  # in the head
    radius_mm: float = 5.0
    loss: float = 0.3
    demyelination: float = 1.0

    def mask(self, head_to_world: FloatArray, voxel_mm: float) -> Volume:
        centre = transform(head_to_world, np.array([self.centre]))
        grid = grid_around(centre, voxel_mm, self.radius_mm + 1)
        inside = np.linalg.norm(grid.points() - centre, axis=1) <= self.radius_mm
        return Volume(inside.reshape(grid.shape), grid.affine)


@dataclass(frozen=True)
class Planted:
    scan: Scan
    mask: Volume  # on the T1w's grid
    t1w: Volume


def damaged(scan: Scan, mask: Volume, directions: FloatArray, delta_ad: float, delta_rd: float) -> Scan:
    """`scan` with both diffusivities raised in `mask`, about `directions` (x, y, z, 3) in world axes."""
    share = occupancy(mask, scan.grid)
    touched, data = share > 0, scan.data.astype(np.float32)
    along = (scan.gradients.directions @ directions[touched].T) ** 2
    kept = np.exp(-1e-3 * scan.gradients.bvals[:, None] * (delta_rd + (delta_ad - delta_rd) * along))
    data[:, touched] *= 1 - share[touched] * (1 - kept)
    return replace(scan, data=data)


def simulate_lesions(phantom: Phantom, acquisition: Acquisition, plaques: Sequence[Plaque]) -> Planted:
    """A scan with these lesions, and a 1 mm T1w for which the head has moved a little."""
    scan, to_scan = simulate(phantom, replace(acquisition, snr=np.inf)), acquisition.head_to_scanner
    for plaque in plaques:
        mask = plaque.mask(to_scan, 0.5)
        touched, directions = occupancy(mask, scan.grid) > 0, np.zeros((*scan.grid.shape, 3))
        tissue = phantom.tissue(transform(inverse(to_scan), scan.grid.points(touched)))
        main = tissue.fibre_directions[np.arange(touched.sum()), tissue.fibre_shares.argmax(1)]
        directions[touched] = unit(main @ to_scan[:3, :3].T)
        scan = damaged(scan, mask, directions, *DamageModel().forward(plaque.loss, plaque.demyelination))
    random = np.random.default_rng(acquisition.seed + 1)
    if np.isfinite(acquisition.snr):
        noisy = [np.rint(with_noise(volume, acquisition.snr, random)).astype(np.int16) for volume in scan.data]
        scan = replace(scan, data=np.array(noisy))
    return Planted(scan, *_anatomy(phantom, plaques, to_scan @ T1_POSE, random))


def _anatomy(
    phantom: Phantom, plaques: Sequence[Plaque], head_to_world: FloatArray, random: np.random.Generator
) -> tuple[Volume, Volume]:
    coarse = grid_around(transform(head_to_world, CENTRE[None]) + np.array([RADII, -RADII]), 2.0, 16)
    points = transform(inverse(head_to_world), coarse.points())
    depth = phantom.depth(points)
    image, near = T1_SCALP * np.exp(-(((depth + 10) / 3) ** 2)), depth > -4
    tissue = phantom.tissue(points[near])
    image[near] += T1_WHITE * tissue.white + T1_GREY * tissue.grey + T1_CSF * tissue.csf
    grid = Grid(tuple(2 * size - 1 for size in coarse.shape), coarse.affine @ np.diag([0.5, 0.5, 0.5, 1]))
    fine = ndimage.affine_transform(image.astype(np.float32).reshape(coarse.shape), [0.5] * 3, 0, grid.shape, order=1)
    mask = np.zeros(grid.shape, bool)
    for plaque in plaques:
        share = occupancy(plaque.mask(head_to_world, 0.5), grid)
        fine += share * plaque.loss * (T1_CSF - fine)
        mask |= share >= 0.5
    fine *= 1 + T1_SHADING * (np.arange(grid.shape[1], dtype=np.float32) - grid.shape[1] / 2)[:, None]
    fine += (fine > T1_NOISE) * T1_NOISE * random.standard_normal(grid.shape, np.float32)
    return Volume(mask, grid.affine), Volume(np.rint(fine).astype(np.int16), grid.affine)
