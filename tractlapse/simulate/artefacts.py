"""Scanning a phantom with what goes wrong in a scanner: motion, eddy currents, distortion, dropout and drift."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unit
from tractlapse.core.geometry import Grid, inverse, transform
from tractlapse.core.scan import Gradients, Run, Scan
from tractlapse.simulate.acquisition import Acquisition, pose, tissue_signal, with_noise
from tractlapse.simulate.phantom import CENTRE, RADII, Phantom

PHASE_AXIS, SLICE_AXIS = 1, 2
FINER = 2  # the tissue is drawn this much finer than the voxels, which then average it
READOUT_TIME = 0.05
RIPPLE_MM = 300.0  # wavelength of the coil's uneven gain
# Centre, width in mm and relative strength of the fields near the frontal sinus and the two ear canals.
AIR_CAVITIES = (((0, 45, -18), 20.0, 1.0), ((52, -20, -28), 17.0, -0.7), ((-52, -20, -28), 17.0, -0.7))


@dataclass(frozen=True)
class Artefacts:
    """The truth about a scan. Transforms are (volumes, 4, 4), in the scanner's world."""

    motion: FloatArray | None = None  # from the head at rest to the head in each volume
    eddy: FloatArray | None = None  # from there to where the image shows it
    dropouts: IntArray | None = None  # rows of volume, slice
    dropout_signal: float = 0.4  # the share that such a slice keeps
    drift: float = 0.0  # the share of the signal that is lost by the last volume
    distortion_mm: float = 0.0  # the largest displacement by susceptibility
    phase_sign: int = -1

    def rest_to_acquired(self, volumes: int) -> FloatArray:
        still = np.tile(np.eye(4), (volumes, 1, 1))
        return np.asarray((still if self.eddy is None else self.eddy) @ (still if self.motion is None else self.motion))


def head_motion(volumes: int, mm: float, degrees: float, seed: int = 0, *, jerky: bool = False) -> FloatArray:
    """A random walk with a few jolts, or if `jerky` a new pose in every volume; each axis reaches the given size."""
    random = np.random.default_rng(seed)
    if jerky:
        course = random.uniform(-1, 1, (volumes, 6))
    else:
        jolts = np.where(random.random((volumes, 1)) < 0.08, 6, 1)
        course = np.cumsum(random.normal(size=(volumes, 6)) * jolts, axis=0)
        course -= course.mean(0)
    course /= np.abs(course).max(0)
    return np.array([pose(degrees * row[:3], mm * row[3:]) for row in course])


def eddy_currents(gradients: Gradients, grid: Grid, mm: float, seed: int = 0) -> FloatArray:
    """Shift, scale and shears along the phase-encoding axis, which follow the gradient with a tenth of scatter.

    At the strongest gradient, each moves the brain's edge by about `mm`.
    """
    random = np.random.default_rng(seed)
    q = gradients.directions * np.sqrt(gradients.bvals / gradients.bvals.max())[:, None]
    coupling = np.r_[np.eye(3) + 0.2 * random.normal(size=(3, 3)), unit(random.normal(size=(1, 3)))]
    terms = mm * (q @ coupling.T + 0.1 * random.normal(size=(len(q), 4)) * np.linalg.norm(q, axis=1, keepdims=True))
    slopes = terms[:, :3] / RADII
    field = np.c_[slopes, terms[:, 3] - slopes @ CENTRE]
    return np.asarray(np.eye(4) + np.r_[unit(grid.affine[:3, PHASE_AXIS]), 0][:, None] * field[:, None])


def random_dropouts(gradients: Gradients, grid: Grid, count: int, seed: int = 0) -> IntArray:
    """Distinct slices of weighted volumes, within the middle half of the stack."""
    slices = np.arange(grid.shape[SLICE_AXIS] // 4, 3 * grid.shape[SLICE_AXIS] // 4)
    places = np.stack(np.meshgrid(np.flatnonzero(gradients.weighted), slices), -1).reshape(-1, 2)
    return np.asarray(np.random.default_rng(seed).choice(places, count, replace=False))


def susceptibility(points: FloatArray, largest_mm: float) -> FloatArray:
    """The displacement in mm at points of the head, for positive phase encoding."""
    centres, widths, sizes = (np.array(column, float) for column in zip(*AIR_CAVITIES, strict=True))
    squares = np.einsum("ni,ni->n", points, points) - 2 * centres @ points.T + (centres**2).sum(1)[:, None]
    return np.asarray(largest_mm * sizes @ np.exp(squares / (-2 * widths[:, None] ** 2)))


def simulate_artefacts(phantom: Phantom, acquisition: Acquisition, artefacts: Artefacts) -> Scan:
    """As `simulate`, but each voxel averages the tissue in it. Compare only with other scans made here."""
    grid, gradients, random = acquisition.grid, acquisition.gradients, np.random.default_rng(acquisition.seed)
    fine, near = _fine_grid(phantom, float(grid.voxel_mm.min()) / FINER)
    tissue, image = phantom.tissue(fine.points(near)), np.zeros(fine.shape, np.float32)
    motion = Artefacts(artefacts.motion).rest_to_acquired(len(gradients)) @ acquisition.head_to_scanner
    to_head = inverse(artefacts.rest_to_acquired(len(gradients)) @ acquisition.head_to_scanner)
    phase = artefacts.phase_sign * unit(grid.affine[:3, PHASE_AXIS])
    data, voxels = np.empty((len(gradients), *grid.shape), np.float32), grid.points()
    coil = np.random.default_rng([acquisition.seed, 1])
    wave, start = 2 * np.pi * unit(coil.normal(size=3)) / RIPPLE_MM, coil.uniform(0, 2 * np.pi)
    gain = acquisition.gain * (1 + acquisition.gain_ripple * np.sin(voxels @ wave + start))  # fixed to the coil
    for volume, (bval, direction) in enumerate(zip(gradients.bvals, gradients.directions, strict=True)):
        image[near] = tissue_signal(tissue, bval, direction @ motion[volume, :3, :3])
        blurred = ndimage.gaussian_filter(image, 0.3 * FINER, truncate=2)
        points, density = _undistort(transform(to_head[volume], voxels), to_head[volume, :3, :3] @ phase, artefacts)
        clean = density * ndimage.map_coordinates(blurred, fine.to_voxel(points).T, order=1)
        clean *= gain * np.linalg.det(to_head[volume]) * (1 - artefacts.drift * volume / (len(data) - 1))
        clean = clean.reshape(grid.shape)
        if artefacts.dropouts is not None:
            clean[..., artefacts.dropouts[artefacts.dropouts[:, 0] == volume, 1]] *= artefacts.dropout_signal
        data[volume] = with_noise(clean, acquisition.snr, random)
    stored = np.rint(data).astype(np.int16) if np.isfinite(acquisition.snr) else data
    return Scan(stored, grid.affine, gradients, (Run(len(data), PHASE_AXIS, artefacts.phase_sign, READOUT_TIME),))


def placement_error(found: FloatArray, truth: FloatArray, points: FloatArray) -> FloatArray:
    """For each volume, the RMS distance in mm between two sets of transforms at `points`.

    Which pose of the head counts as its place is a free choice, so one rigid move common to all volumes is removed.
    """
    moved = transform((inverse(truth) @ found).mean(0), points)
    common = np.eye(4)
    common[:3, :3] = Rotation.align_vectors(moved - moved.mean(0), points - points.mean(0))[0].as_matrix()
    common[:3, 3] = moved.mean(0) - common[:3, :3] @ points.mean(0)
    return np.array([np.sqrt((transform(gap, points) ** 2).sum(1).mean()) for gap in found - truth @ common])


def _fine_grid(phantom: Phantom, spacing: float) -> tuple[Grid, BoolArray]:
    half = np.ceil((1.1 * RADII + 6) / spacing)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = CENTRE - half * spacing
    grid = Grid(tuple((2 * half + 1).astype(int).tolist()), affine)
    return grid, (phantom.depth(grid.points()) > -4).reshape(grid.shape)


def _undistort(shown: FloatArray, phase: FloatArray, artefacts: Artefacts) -> tuple[FloatArray, FloatArray]:
    """The tissue that appears at `shown`, and by how much its signal is piled up."""
    points, stretch = shown, np.ones(len(shown))
    for _ in range(4 if artefacts.distortion_mm else 0):  # Newton's method along the phase-encoding axis
        shift = susceptibility(points, artefacts.distortion_mm)
        stretch = 1 + (susceptibility(points + 0.01 * phase, artefacts.distortion_mm) - shift) / 0.01
        points = points - (points + shift[:, None] * phase - shown) / stretch[:, None]
    return points, 1 / stretch
