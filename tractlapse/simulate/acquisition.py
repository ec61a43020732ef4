"""Scanning a phantom: the signal, the head's pose, a coil's gain field and Rician noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from tractlapse.core.arrays import FloatArray, unit
from tractlapse.core.geometry import Grid, inverse, transform
from tractlapse.core.scan import Gradients, Run, Scan
from tractlapse.simulate.phantom import CENTRE, RADII, Phantom, Tissue

WHITE_SIGNAL, GREY_SIGNAL, CSF_SIGNAL = 1000.0, 1300.0, 2400.0
# µm²/ms
AXIAL, RADIAL, WHITE_ISOTROPIC, GREY_ISOTROPIC, FREE_WATER = 1.7, 0.6, 0.8, 0.85, 3.0
STICK_SHARE = 0.6
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 4  # in voxels


def pose(degrees: Sequence[float] = (0, 0, 0), shift_mm: Sequence[float] = (0, 0, 0)) -> FloatArray:
    """`head_to_scanner` for a head turned about its centre and then shifted."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    matrix[:3, 3] = CENTRE - matrix[:3, :3] @ CENTRE + shift_mm
    return matrix


def head_grid(voxel_mm: float = 3.0, margin_mm: float = 14.0) -> Grid:
    """An axial grid, stored right to left as dcm2niix does, that holds the phantom."""
    shape = np.ceil(2 * (RADII + margin_mm) / voxel_mm).astype(int)
    affine = np.diag([-voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = CENTRE - affine[:3, :3] @ (shape - 1) / 2
    return Grid(tuple(shape.tolist()), affine)


@dataclass(frozen=True)
class Acquisition:
    gradients: Gradients
    grid: Grid = field(default_factory=head_grid)
    snr: float = 30.0  # of white matter at b = 0; infinite for no noise
    head_to_scanner: FloatArray = field(default_factory=pose)
    gain: float = 1.0
    gain_ripple: float = 0.0  # a smooth random field changes the gain by up to this share
    seed: int = 0
    # Over four points of each voxel. Its centre alone makes fine detail come and go with the pose.
    averaged: bool = False


def tissue_signal(tissue: Tissue, bval: float, direction: FloatArray) -> FloatArray:
    """One measurement, with `direction` in the head's axes. A fibre is a stick inside a cylindrical tensor."""
    b = bval / 1000
    along = (tissue.fibre_directions.reshape(-1, 3) @ direction).reshape(-1, 3).astype(np.float32) ** 2
    fibre = STICK_SHARE * np.exp(-b * AXIAL * along)
    fibre += (1 - STICK_SHARE) * np.exp(-b * (RADIAL + (AXIAL - RADIAL) * along))
    isotropic = np.exp(-b * WHITE_ISOTROPIC)
    white = np.einsum("nf,nf->n", tissue.fibre_shares, fibre - isotropic) + tissue.white * isotropic
    others = GREY_SIGNAL * np.exp(-b * GREY_ISOTROPIC) * tissue.grey + CSF_SIGNAL * np.exp(-b * FREE_WATER) * tissue.csf
    return np.asarray(WHITE_SIGNAL * white + others)


def with_noise(clean: FloatArray, snr: float, random: np.random.Generator) -> FloatArray:
    noise = random.standard_normal((2, *clean.shape), np.float32) * np.float32(WHITE_SIGNAL / snr)
    return np.asarray(np.hypot(clean + noise[0], noise[1]), np.float32)


def simulate(phantom: Phantom, acquisition: Acquisition) -> Scan:
    grid, random = acquisition.grid, np.random.default_rng(acquisition.seed)
    scanner_to_head = inverse(acquisition.head_to_scanner)
    points = transform(scanner_to_head, grid.points())
    near = phantom.depth(points) > -6
    offsets = TETRAHEDRON @ (scanner_to_head @ grid.affine)[:3, :3].T if acquisition.averaged else np.zeros((1, 3))
    tissue = phantom.tissue((points[near] + offsets[:, None]).reshape(-1, 3))
    wave = 2 * np.pi * unit(random.normal(size=3)) / 300
    gain = acquisition.gain * (1 + acquisition.gain_ripple * np.sin(points[near] @ wave + random.uniform(0, 2 * np.pi)))
    in_head = acquisition.gradients.rotated(scanner_to_head[:3, :3])
    data, clean = np.empty((len(in_head), *grid.shape), np.float32), np.zeros(len(points), np.float32)
    for volume, (bval, direction) in enumerate(zip(in_head.bvals, in_head.directions, strict=True)):
        clean[near] = gain * tissue_signal(tissue, bval, direction).reshape(len(offsets), -1).mean(0)
        data[volume] = with_noise(clean, acquisition.snr, random).reshape(grid.shape)
    stored = np.rint(data).astype(np.int16) if np.isfinite(acquisition.snr) else data
    return Scan(stored, grid.affine, acquisition.gradients, (Run(len(in_head), phase_axis=1, phase_sign=-1),))
