"""Spin distributions by generalised q-sampling (Yeh et al. 2010), and under a warp by QSDR (Yeh and Tseng 2011)."""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray, IntArray, unit
from tractlapse.core.compiled import kernel
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.models.sphere import HalfSphere, even_harmonics

SAMPLING_LENGTH = 1.25
SIX_D = 0.01506  # mm²/s: six times the diffusivity of free water
HARMONIC_PENALTY = 0.006  # Laplace-Beltrami weight (Descoteaux et al. 2007)
MAX_FIBRES = 3
CUBE_CELLS = 64  # along a face's edge; a direction is then within about 1° of its cell's centre
VOXELS_A_BLOCK = 512  # a block's distributions stay in the processor's cache


def gqi_matrix(gradients: Gradients, axes: FloatArray) -> FloatArray:
    """ψ(u) = Σᵢ Wᵢ sinc(σ √(6D bᵢ) ⟨gᵢ, u⟩), as a matrix (axes, volumes)."""
    q = SAMPLING_LENGTH * np.sqrt(SIX_D * gradients.bvals)[:, None] * gradients.directions
    return np.asarray(np.sinc(axes @ q.T / np.pi))


def balanced_gqi_matrix(gradients: Gradients, axes: FloatArray, sphere: HalfSphere) -> FloatArray:
    """GQI after each shell is resampled onto an even sphere, so that uneven sampling does not read as anisotropy."""
    matrix = gqi_matrix(gradients, axes)
    for shell in [] if is_q_space_grid(gradients) else gradients.shells():
        order = 4 if len(shell) < 45 else 6 if len(shell) < 80 else 8
        measured, degrees = even_harmonics(gradients.directions[shell], order)
        penalty = HARMONIC_PENALTY * np.diag((degrees * (degrees + 1.0)) ** 2)
        fit = np.linalg.solve(measured.T @ measured + penalty, measured.T)
        even = Gradients(np.full(len(sphere.axes), gradients.bvals[shell].mean()), sphere.axes)
        basis = even_harmonics(sphere.axes, order)[0]
        matrix[:, shell] = len(shell) * (gqi_matrix(even, axes) * sphere.quadrature) @ basis @ fit
    return matrix


def is_q_space_grid(gradients: Gradients) -> bool:
    sizes = [len(shell) for shell in gradients.shells()]
    return len(sizes) > 8 or (len(sizes) > 3 and bool(np.median(sizes) < 10))


@dataclass(frozen=True)
class SpinModel:
    """A scan with the matrix that turns its signal into spin distributions."""

    scan: AlignedScan
    sphere: HalfSphere
    matrix: FloatArray  # for the sphere's axes, or for the cube's cells when the scan is warped

    @classmethod
    def of(cls, scan: AlignedScan, sphere: HalfSphere, *, balanced: bool) -> "SpinModel":
        axes = sphere.axes if scan.jacobians is None else _cube_cells()
        matrix = balanced_gqi_matrix(scan.gradients, axes, sphere) if balanced else gqi_matrix(scan.gradients, axes)
        # The b = 0 volumes add the same to every direction, which costs only precision.
        return cls(scan, sphere, np.ascontiguousarray(matrix * scan.gradients.weighted, np.float32))

    def anisotropy(self, rows: IntArray, gain: FloatArray) -> FloatArray:
        """ψ − min ψ, of shape (axes, rows)."""
        signal = self.scan.signal(rows) * gain[:, None].astype(np.float32)
        if self.scan.jacobians is None:
            spins = self.matrix @ signal.T
        else:
            spins = np.empty((len(self.sphere.axes), len(rows)), np.float32)
            _warped_spins(self.matrix, signal, self.scan.jacobians[rows].astype(np.float32), self.sphere.axes, spins)
        spins -= spins.min(0)
        return spins


def _cube_cells() -> FloatArray:
    """Directions through the cells of three faces of a cube, in the order that `_warped_spins` looks them up."""
    centres = (np.argwhere(np.ones((CUBE_CELLS, CUBE_CELLS))) + 0.5) * 2 / CUBE_CELLS - 1
    return unit(np.concatenate([np.roll(np.c_[np.ones(len(centres)), centres], face, 1) for face in range(3)]))


@kernel
def _warped_spins(
    matrix: FloatArray, signal: FloatArray, jacobians: FloatArray, axes: FloatArray, spins: FloatArray
) -> None:
    """QSDR: ψ(u) is the scan's own distribution along J u."""
    turned = np.empty(3)
    for voxel in range(len(signal)):
        jacobian = jacobians[voxel]
        for axis in range(len(axes)):
            face = 0
            for n in range(3):
                turned[n] = jacobian[n, 0] * axes[axis, 0] + jacobian[n, 1] * axes[axis, 1]
                turned[n] += jacobian[n, 2] * axes[axis, 2]
                face = n if abs(turned[n]) > abs(turned[face]) else face
            cell = face
            for n in range(1, 3):
                across = int((turned[(face + n) % 3] / turned[face] + 1) * CUBE_CELLS / 2)
                cell = cell * CUBE_CELLS + min(max(across, 0), CUBE_CELLS - 1)
            total = np.float32(0)
            for volume in range(signal.shape[1]):
                total += matrix[cell, volume] * signal[voxel, volume]
            spins[axis, voxel] = total


def find_peaks(spins: FloatArray, sphere: HalfSphere) -> tuple[IntArray, FloatArray]:
    """The highest local maxima of (axes, voxels): each one's axis, or -1, and its direction between the axes."""
    peaks = np.full((spins.shape[1], MAX_FIBRES), -1, np.int64)
    directions = np.zeros((spins.shape[1], MAX_FIBRES, 3), np.float32)
    _rank_maxima(spins, sphere.neighbours, peaks)
    _refine_directions(spins, sphere.axes, sphere.neighbours, peaks, directions)
    return peaks, directions


@kernel
def _rank_maxima(spins: FloatArray, neighbours: IntArray, peaks: IntArray) -> None:
    count = spins.shape[1]
    highest = np.empty(count, np.float32)
    for axis in range(len(spins)):
        # Voxels run along the inner loop, which the compiler turns into vector instructions.
        highest[:] = 0
        for other in neighbours[axis]:
            row = spins[other]
            for voxel in range(count):
                highest[voxel] = row[voxel] if row[voxel] > highest[voxel] else highest[voxel]
        for voxel in range(count):
            if spins[axis, voxel] > highest[voxel]:
                moving = axis
                for rank in range(MAX_FIBRES):
                    held = peaks[voxel, rank]
                    if moving >= 0 and (held < 0 or spins[moving, voxel] > spins[held, voxel]):
                        peaks[voxel, rank], moving = moving, held


@kernel
def _refine_directions(
    spins: FloatArray, axes: FloatArray, neighbours: IntArray, peaks: IntArray, directions: FloatArray
) -> None:
    """The top of a paraboloid through the peak and its ring of neighbours."""
    for voxel in range(len(peaks)):
        for rank in range(MAX_FIBRES):
            peak = peaks[voxel, rank]
            if peak < 0:
                break
            x, y, z, drops = 0.0, 0.0, 0.0, 0.0
            for other in neighbours[peak]:
                cosine = (
                    axes[other, 0] * axes[peak, 0] + axes[other, 1] * axes[peak, 1] + axes[other, 2] * axes[peak, 2]
                )
                drop = spins[peak, voxel] - spins[other, voxel]
                x -= drop * (axes[other, 0] / cosine - axes[peak, 0])
                y -= drop * (axes[other, 1] / cosine - axes[peak, 1])
                z -= drop * (axes[other, 2] / cosine - axes[peak, 2])
                drops += drop
            x, y, z = axes[peak, 0] + x / drops, axes[peak, 1] + y / drops, axes[peak, 2] + z / drops
            length = np.sqrt(x * x + y * y + z * z)
            directions[voxel, rank, 0], directions[voxel, rank, 1] = x / length, y / length
            directions[voxel, rank, 2] = z / length
