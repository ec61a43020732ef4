"""The fibres of each voxel, through crossings: peaks of a sparse spherical deconvolution of all visits together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core._gathering import gathered, rows_of
from tractlapse.core.arrays import BoolArray, FloatArray, ratio, unmask
from tractlapse.core.compiled import bare_kernel, chunks, map_threads
from tractlapse.core.geometry import Grid, Volume, grid_around
from tractlapse.core.scan import AlignedScan, Gradients
from tractlapse.models.gqi import find_peaks
from tractlapse.models.sphere import half_sphere

VOXEL_MM, BLUR_MM = 3.0, 1.5  # in an adult
ALONG, ACROSS = 1.6, 0.3  # a fibre's diffusivities, µm²/ms
ATOMS = 81  # directions that fibres are composed of, 17° apart
MOST_CHANNELS = 27  # as many as harmonics up to order 6
WEAK_CHANNEL = 0.3  # of the strongest; weaker ones are mostly noise, and are not raised to full weight
SPARSITY, ITERATIONS = 0.06, 30
LOBE = 22.0  # Watson concentration with which atoms are gathered into peaks, about 10° in SD
LEAST_AMOUNT, LEAST_OF_FIRST = 0.09, 0.2  # of a pure bundle in white matter; of the voxel's strongest fibre
VOXELS_A_BLOCK = 512


@dataclass(frozen=True)
class Peaks:
    """Up to three fibres at each voxel of `mask`, the strongest first. Absent ones are zero."""

    grid: Grid
    mask: BoolArray  # the brain
    directions: FloatArray  # (voxels, 3, 3), world axes
    amounts: FloatArray  # (voxels, 3); about 1 for a pure bundle


def find_fibre_peaks(scans: Sequence[AlignedScan], threads: int = 1) -> Peaks:
    """The fibres that aligned scans of one brain show together, on a grid of 3 mm that shrinks with the brain.

    Each shell's signal without its mean, y, is explained by amounts x ≥ 0 of fibres along fixed directions, with
    signals A, by minimising ½‖W(y − A x)‖² + λ Σx. Leaving out the means makes the result blind to fluid and to grey
    matter. W evens out the angular orders as far as noise allows. Peaks of x are the fibres.
    """
    source, brain = scans[0].grid, np.any([scan.mask for scan in scans], axis=0)
    voxel_mm = VOXEL_MM * source.scale
    grid = grid_around(source.points(brain), voxel_mm, voxel_mm)
    grid = Grid(grid.shape, grid.affine, source.scale)
    mask = Volume(brain, source.affine).resampled(grid).data > 0.5

    design, readers = _whitened([_fibre_signals(scan.gradients) for scan in scans])
    total = np.zeros((brain.sum(), len(design) + 3), np.float32)
    for scan, reader in zip(scans, readers, strict=True):
        total[scan.mask[brain]] += _channels(scan, reader)
    coarse = gathered(total, rows_of(brain), source, grid.points(mask), BLUR_MM * source.scale)
    weighted, b0, visits = coarse[:, -3:].T
    # Dividing by a voxel's own signal removes the coil's gain, but in fluid it would only raise the noise.
    fluid = np.maximum(ratio(b0, weighted) / 2, 1)
    shapes = len(scans) * ratio(coarse[:, :-3], np.maximum(weighted * fluid, 0.3 * visits)[:, None])

    directions, amounts = _deconvolved(shapes, design, threads)
    kept = amounts > np.maximum(LEAST_AMOUNT, LEAST_OF_FIRST * amounts[:, :1])
    return Peaks(grid, mask, directions * kept[..., None], amounts * kept)


def _fibre_signals(gradients: Gradients) -> FloatArray:
    """(volumes, atoms): each atom's signal without its shell's mean, over the mean of all weighted volumes."""
    cosines = gradients.directions @ half_sphere().axes[:ATOMS].T
    signals = np.exp(-gradients.bvals[:, None] / 1000 * (ACROSS + (ALONG - ACROSS) * cosines**2))
    centred = np.zeros_like(signals)
    for shell in gradients.shells():
        centred[shell] = signals[shell] - signals[shell].mean(0)
    return np.asarray(centred / signals[gradients.weighted].mean())


def _whitened(signals: Sequence[FloatArray]) -> tuple[FloatArray, list[FloatArray]]:
    """W A as (channels, atoms), and each scan's part of W as (volumes, channels)."""
    left, strengths, right = np.linalg.svd(np.concatenate(signals), full_matrices=False)
    count = min(MOST_CHANNELS, int((strengths > 0.02 * strengths[0]).sum()))
    weights = 1 / np.hypot(strengths[:count], WEAK_CHANNEL * strengths[0])
    design = (weights * strengths[:count])[:, None] * right[:count]
    readers = np.split(left[:, :count] * weights, np.cumsum([len(one) for one in signals])[:-1])
    return design.astype(np.float32), readers


def _channels(scan: AlignedScan, reader: FloatArray) -> FloatArray:
    """(voxels, channels + 3): W y, the mean weighted and b = 0 signals, each 1 in typical tissue, and a count of 1."""
    weighted = scan.gradients.weighted
    matrix = np.c_[reader, weighted / weighted.sum(), ~weighted / (~weighted).sum()].astype(np.float32)
    values = np.concatenate([scan.signal(part) @ matrix for part in chunks(len(scan.packed), 32 * VOXELS_A_BLOCK)])
    levels = np.maximum(np.median(values[::7, -2:], axis=0), 1e-30)
    return np.column_stack([values[:, :-1] / levels[0], values[:, -1] / levels[1], np.ones(len(values), np.float32)])


def _deconvolved(shapes: FloatArray, design: FloatArray, threads: int) -> tuple[FloatArray, FloatArray]:
    """Directions (voxels, 3, 3) and amounts (voxels, 3), by FISTA (Beck and Teboulle 2009)."""
    sphere = half_sphere()
    lobes = np.exp(LOBE * ((sphere.axes @ sphere.axes[:ATOMS].T) ** 2 - 1) / 2).astype(np.float32)
    step = np.float32(1 / np.linalg.norm(design, 2) ** 2)
    back = np.ascontiguousarray(step * design.T)
    lengths = np.linalg.norm(shapes, axis=1) / np.linalg.norm(design, axis=0).mean()
    worthwhile = lengths > 0.8 * LEAST_AMOUNT

    def solve(block: FloatArray) -> tuple[FloatArray, FloatArray]:
        pull = design.T @ block.T
        pull = step * (pull - SPARSITY * pull.max(0))
        amounts, ahead = np.zeros((2, *pull.shape), np.float32)
        for iteration in range(ITERATIONS):
            momentum = np.float32(iteration / (iteration + 3))
            _descend((back @ (design @ ahead)).ravel(), pull.ravel(), momentum, amounts.ravel(), ahead.ravel())
        heights = lobes @ amounts
        peaks, directions = find_peaks(heights, sphere)
        return directions, heights[peaks, np.arange(len(block))[:, None]] * (peaks >= 0)

    chosen = shapes[worthwhile]
    parts = map_threads(solve, [chosen[part] for part in chunks(max(len(chosen), 1), VOXELS_A_BLOCK)], threads)
    directions, amounts = (unmask(np.concatenate(one), worthwhile) for one in zip(*parts, strict=True))
    return directions, amounts


@bare_kernel
def _descend(push: FloatArray, pull: FloatArray, momentum: np.float32, amounts: FloatArray, ahead: FloatArray) -> None:
    """One step of FISTA, in place: down the gradient `push` − `pull` from `ahead`, to amounts that are not negative."""
    for n in range(len(amounts)):
        amount = max(ahead[n] - push[n] + pull[n], np.float32(0))
        ahead[n], amounts[n] = amount + momentum * (amount - amounts[n]), amount
