"""Uneven weighting of the gradient directions: some scanners' true b-value varies with direction and place.

Over grey matter as a whole no direction is preferred, so there every volume of a shell should give the same
diffusivity. White matter has no say, and the factors of a shell average to one, so neither a loss of anisotropy nor
a change of diffusivity can be taken for the scanner's.
"""

from dataclasses import replace

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, even_choice
from tractlapse.core.compiled import map_threads
from tractlapse.core.masking import shrunk
from tractlapse.core.scan import Gradients, Scan
from tractlapse.models.restore import design_matrix
from tractlapse.models.tensor import anisotropy
from tractlapse.preprocess.correction import Correction, Weighting
from tractlapse.preprocess.resample import Sampler

BVAL_RANGE = (500.0, 3500.0)  # s/mm²: below, little is attenuated; above, grey matter is at the noise floor
LEAST_DIRECTIONS, SHELL_SPREAD = 6, 0.1
MOST_POINTS, LEAST_POINTS = 40_000, 1_000
TISSUE_DIFFUSIVITY = (0.4, 2.0)  # µm²/ms
GREY_FA = 0.225  # a voxel's weight falls smoothly to zero here, so that no small change moves it in or out
RIM_MM = 6.0  # the outer cortex faces one way on each side, and moves in and out of its voxels
SPOILT = 1.3  # times its shell's scatter: such a volume was blurred by movement, and says nothing of the scanner
ROUNDS = 3
LARGEST_DEVIATION = 0.5
STIFFNESS = 0.02  # of the slopes, against the variance of the places; it keeps a slab from tilting the field
# RMS of the factors. Anatomy and noise alone give up to the first; the correction fades in up to the second.
EVEN, UNEVEN = 0.01, 0.015


def with_weighting(scan: Scan, correction: Correction, mask: BoolArray, threads: int = 1) -> Correction:
    """`correction` with the scanner's uneven weighting added, if the scan shows one."""
    gradients = correction.corrected_gradients
    shells = [shell for shell in gradients.shells() if _is_usable(gradients, shell)]
    if not shells or gradients.weighted.all():
        return correction
    points = scan.grid.points(shrunk(mask, scan.grid, RIM_MM))
    if len(points) < LEAST_POINTS:
        return correction
    points = points[even_choice(np.arange(len(points)), MOST_POINTS)]
    sampler, volumes = Sampler(scan, correction, points), np.concatenate(shells)
    b0 = np.mean(map_threads(sampler.values, np.flatnonzero(~gradients.weighted).tolist(), threads), 0)
    signal = np.array(map_threads(sampler.values, volumes.tolist(), threads)).T
    lit = sampler.covered(threads) & (b0 > 0) & (signal > 0).all(1)
    diffusivity = 1000 * np.log(b0[lit, None] / signal[lit]) / gradients.bvals[volumes]
    parts = np.split(diffusivity, np.cumsum([len(shell) for shell in shells])[:-1], 1)
    means = np.array([part.mean(1) for part in parts])
    tissue = (means[0] > TISSUE_DIFFUSIVITY[0]) & (means[0] < TISSUE_DIFFUSIVITY[1]) & (means > 0).all(0)
    relative = np.hstack([part[tissue] / mean[tissue, None] for part, mean in zip(parts, means, strict=True)])
    if (
        tissue.sum() < LEAST_POINTS
        or (fitted := _fit(relative, points[lit][tissue], gradients.select(volumes))) is None
    ):
        return correction
    if not (share := float(np.clip((fitted.unevenness - EVEN) / (UNEVEN - EVEN), 0, 1))):
        return correction
    terms = np.zeros((len(gradients), 4))
    terms[volumes] = share * fitted.terms
    return replace(correction, weighting=replace(fitted, terms=terms)).having("weighting")


def _is_usable(gradients: Gradients, shell: IntArray) -> bool:
    bvals = gradients.bvals[shell]
    alike = np.ptp(bvals) <= SHELL_SPREAD * bvals.mean()
    return bool(len(shell) >= LEAST_DIRECTIONS and alike and BVAL_RANGE[0] <= bvals.mean() <= BVAL_RANGE[1])


def _fit(relative: FloatArray, points: FloatArray, gradients: Gradients) -> Weighting | None:
    """A plane for each volume through its diffusivity over the shell's mean. Each round finds grey matter better."""
    to_tensor = np.linalg.pinv(-1000 * design_matrix(gradients)[:, :6] / gradients.bvals[:, None])
    deviations, factors = np.clip(relative - 1, -LARGEST_DEVIATION, LARGEST_DEVIATION), np.ones(relative.shape)
    for _ in range(ROUNDS):
        weights = np.maximum(1 - (anisotropy(relative / factors @ to_tensor.T) / GREY_FA) ** 2, 0) ** 2
        if weights.sum() < LEAST_POINTS:
            return None
        weights /= weights.sum()
        centre = weights @ points
        places = np.c_[np.ones(len(points)), points - centre]
        moments = places.T * weights @ places
        moments[1:, 1:] += STIFFNESS * np.trace(moments[1:, 1:]) * np.eye(3)
        terms = np.linalg.solve(moments, places.T * weights @ deviations).T
        scatter = np.sqrt(weights @ (deviations - places @ terms.T) ** 2)
        for shell in gradients.shells():
            sound = scatter[shell] <= SPOILT * np.median(scatter[shell])
            terms[shell] = (terms[shell] - terms[shell][sound].mean(0)) * sound[:, None]
        found = Weighting(centre, terms, float(np.sqrt(np.mean(terms[:, 0] ** 2))))
        factors[:] = found.factors(points)
    return found
