"""Step 1: the change at each site, cleared of what a second visit does to a scan, and its variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.change._scanner import gradient_error, scanner_field, spared_patterns
from tractlapse.change._sites import Sites
from tractlapse.change._visits import Weights, blend, combined
from tractlapse.change.channels import Look
from tractlapse.change.fibres import FibreSet
from tractlapse.core.arrays import BoolArray, FloatArray, ratio

LOCAL_CHANGE, LOCAL_NOISE = 2.0, 1.2  # Gaussian σ, in voxels
MOST_UNREST = 4.0  # a factor on the variance
SUSPECT_WEIGHT = 0.01
LEAST_LEVEL = 0.1  # of white matter's anisotropy; a fibre that is weaker says nothing about a relative change


@dataclass(frozen=True)
class Measure:
    """Anisotropy or diffusivity at each site. `change` is about θ × `level`, where θ is the relative change."""

    change: FloatArray
    level: FloatArray  # midway through the visits; zero where the site has no such measure
    weight: FloatArray  # 1 / variance
    visits: FloatArray  # (visits, sites), as measured


def measure_change(
    looks: Sequence[Look], moved_mm: FloatArray, weights: Weights, sites: Sites, suspect: BoolArray
) -> dict[str, Measure]:
    """Both measures, from visits that are lined up. `moved_mm` (voxels, 3) is the displacement that this took.

    Anisotropy is each fibre's own amplitude in the order-2 harmonics of the signal over its mean. Diffusivity is
    ln(S₀ / mean S) / b. Neither depends on a coil's gain. The `suspect` sites, which may be injured, count for next
    to nothing in any fit.
    """
    lattice, homes = sites.lattice, sites.homes
    mean, difference = blend(looks, weights.mean), blend(looks, weights.change)
    trust = np.minimum(np.min([look.signal for look in looks], axis=0), 1) ** 2
    calm = np.where(suspect, SUSPECT_WEIGHT, 1).astype(np.float32)
    fitted = trust * np.where(sites.voxels_of(suspect), SUSPECT_WEIGHT, 1).astype(np.float32)
    spared = spared_patterns(mean.shape)
    fibreless = (sites.sums(sites.amounts) == 0).astype(np.float32)
    field = scanner_field(difference.shape, spared, fibreless, np.sqrt(trust * fitted), lattice)
    turning = difference.shape - field

    # What no loss of fibres and no change of diffusivity reaches is noise and artefact alone.
    untouched = np.einsum("vp,vph->vh", np.einsum("vph,vh->vp", spared, turning), spared)
    misfit = combined(weights.change**2, [look.misfit for look in looks])
    local = lattice.smoothed(np.c_[(untouched**2).sum(1), misfit, (moved_mm**2).sum(1)], LOCAL_NOISE)
    scatter, misfit, displacement = local[homes].T
    unrest = _unrest(untouched * trust[:, None], sites)
    # An injury has edges of its own, but not at every visit.
    edges = np.min([_steepness(look, sites) for look in looks], axis=0)
    ones, darkness = np.ones(len(sites)), np.minimum(mean.signal[homes] ** -2, 10)
    amplitude = sites.height(mean.shape)
    causes = [ones, darkness, scatter, misfit, (field**2).sum(1)[homes], *edges, *(edges[:2] * displacement)]

    amplitudes = sites.height(np.stack([look.shape for look in looks]))
    strong = sites.fibrous & (amplitude > LEAST_LEVEL * np.median(amplitude[sites.white]))
    sharpness = sites.height(lattice.curvatures(mean.shape))
    change, weight = _cleared(
        sites.height(turning),
        amplitude * strong,
        [*sharpness, ones, amplitude**2, amplitude * darkness],
        [*causes, amplitude**2, amplitude**2 * edges[2], amplitude**2 * edges[4]],
        sites,
        calm,
    )
    anisotropy = Measure(change, np.maximum(weights.middle @ amplitudes, 0) * strong, weight / unrest, amplitudes)

    level, diffusivities = mean.diffusivity, np.stack([look.diffusivity[homes] for look in looks])
    relative = lattice.smoothed(difference.diffusivity / np.maximum(level, 0.1), LOCAL_NOISE)
    corrected = difference.diffusivity - level * gradient_error(relative, fitted, lattice)
    bends = lattice.curvatures(np.c_[level, np.log(mean.signal)])[:, homes]
    change, weight = _cleared(
        corrected[homes],
        level[homes],
        [*bends[..., 0], *bends[:3, :, 1], ones, amplitude, darkness],
        [*causes, amplitude**2, diffusivities.min(0) ** 4, bends[:3, :, 0].sum(0) ** 2],
        sites,
        calm,
    )
    # A voxel has one diffusivity, however many fibres cross it.
    weight /= unrest * np.bincount(homes)[homes]
    diffusivity = Measure(change, np.maximum(weights.middle @ diffusivities, 0), weight, diffusivities)
    return {"anisotropy": anisotropy, "diffusivity": diffusivity}


def _unrest(untouched: FloatArray, sites: Sites) -> FloatArray:
    """A factor on the variance where neighbouring voxels err alike, as with vibration, pulsation, ghosts or fat.

    It is capped, so that tissue which disease has wholly remade is still found.
    """
    shared = (sites.lattice.smoothed(untouched, LOCAL_NOISE) ** 2).sum(1)
    around = sites.lattice.smoothed(shared, LOCAL_NOISE)[sites.homes]
    return np.asarray(np.minimum(np.sqrt(0.5 + 0.5 * around / (np.median(around) + 1e-30)), MOST_UNREST))


def _steepness(look: Look, sites: FibreSet) -> FloatArray:
    """(5, sites): the squared slopes of anisotropy, diffusivity and signal, which turn misalignment into change.

    Then the squared bends of the first two. A ridge as thin as a voxel has no slope, and no resampling gets it right.
    """
    lattice = sites.lattice
    slopes = lattice.slopes(np.c_[look.diffusivity, np.log(look.signal)])[:, sites.homes]
    bends = [sites.height(lattice.bends(look.shape)), lattice.bends(look.diffusivity)[:, sites.homes]]
    return np.asarray((np.dstack([sites.height(lattice.slopes(look.shape)), slopes, *bends]) ** 2).sum(0).T)


def _cleared(
    change: FloatArray,
    level: FloatArray,
    nuisances: list[FloatArray],
    causes: list[FloatArray],
    sites: FibreSet,
    calm: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """`change` without its fit on `nuisances`, and weights 1 / v from a fit v = Σ cₖ causeₖ, cₖ ≥ 0, of its variance.

    Both fits see only the detail: what differs from the neighbourhood's relative change. They also pass over
    neighbourhoods that changed. So an injury, however large, reaches neither. Sites whose `level` is 0 take no part.
    """
    used = level != 0
    columns = np.stack([change, *nuisances], 1).astype(np.float32)
    sums = np.stack([sites.sums(level * column) for column in (*columns.T, level)], 1)
    local = sites.lattice.blurred(sums, LOCAL_CHANGE)[sites.homes[used]]
    per_level = ratio(local[:, :-1], local[:, -1:])
    detail = (columns[used] - level[used, None] * per_level).astype(float)
    departure = np.abs(per_level[:, 0] - np.median(per_level[:, 0]))
    calm = calm[used] / (1 + (departure / (5 * np.median(departure) + 1e-9)) ** 4)
    terms = np.stack([one[used] / (np.mean(one[used]) + 1e-30) for one in causes], 1)

    residual, least = detail[:, 0], 1e-6 * float(np.median(level[used])) ** 2
    variance = np.full(len(residual), np.mean(residual**2) + least)
    for _ in range(4):
        trust = calm / (variance + residual**2 / 8)  # as for Student's t, so that outliers count little
        weighted = detail[:, 1:].T * trust
        effects = np.linalg.lstsq(weighted @ detail[:, 1:], weighted @ detail[:, 0], rcond=1e-10)[0]
        residual = detail[:, 0] - detail[:, 1:] @ effects
        scaled, squares = terms * (calm / variance)[:, None], calm * np.minimum(residual**2 / variance, 16)
        # Least squares on the normal equations' root is the same problem with a few rows, and not one a site.
        identity = np.eye(len(causes))
        root = np.linalg.cholesky(scaled.T @ scaled * (1 + 1e-6 * identity) + 1e-30 * identity)
        variance = terms @ scipy.optimize.nnls(root.T, np.linalg.solve(root, scaled.T @ squares))[0] + least
        variance = np.maximum(variance, 0.2 * np.median(variance))

    weight, explained = np.zeros(len(change), np.float32), columns[:, 1:] @ effects
    weight[used] = 1 / variance
    # The whole brain's change is kept, to be reported apart.
    explained -= level * np.sum((weight * explained * level)[used] * calm) / np.sum((weight * level**2)[used] * calm)
    return np.asarray((change - explained) * used, np.float32), weight
