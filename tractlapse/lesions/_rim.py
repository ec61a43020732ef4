"""How damaged each lesion's outermost millimetre is, as a share r of its core's damage.

The damage ends w mm beyond the outline, so an even lesion with as much of it would reach b = w − (1 − r) mm beyond.
Diffusion voxels tell b and little else: to them a pale rim is a slightly generous outline, and `edges` takes it for
one. A T1w has finer voxels, and its hypointensity follows axonal loss. It shows where the damage ends, and whether it
ends in one step. Where its blur leaves that open, the outline is as likely to be right as wrong.
"""

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.geometry import Volume, transform
from tractlapse.lesions.edges import (
    LEAST_VOXELS,
    MOST_INDEPENDENT,
    OUTLIER,
    RIM_MM,
    USUAL_ERROR_MM,
    Rim,
    _depth,
    _heavy,
    _independent,
)
from tractlapse.lesions.outlines import Outlines
from tractlapse.lesions.visit import View, lookup
from tractlapse.registration.warp import interpolate

WIDENINGS_MM, SHARES = np.arange(-2, 3.55, 0.1), np.arange(3, 11) / 10
# What a visit's outlines and rims are like beforehand, and how far each lesion departs from the visit's.
RIGHT_MM, EVEN_ODDS = 0.08, 5.0
OWN_MM, OWN_SHARE, OWN_BLUR_MM = 0.07, 0.05, 0.07
MOST_LESIONS = 4
# The T1w's blur beyond its voxels, from its acquisition, its resampling and the outline's roughness.
BLURS_MM, USUAL_BLUR_MM = np.arange(1, 11) / 10, 0.6
FITTED_MM, BIN_MM = 3.0, 0.1  # on either side of the outline
SMOOTHING_MM, MOST_SHIFT_MM, SHIFT_ROUNDS = 0.8, 2.0, 3
LEAST_DARKENING = 0.04  # of the white matter's intensity; a fainter lesion has no edge to follow
COARSEST_MM = 1.6


def fit_rims(view: View, outlines: Outlines) -> dict[int, Rim]:
    """The r of each of a visit's own lesions that its T1w shows clearly.

    r is the median of its posterior: a mean would make every even rim a little pale, since none is worse than its
    core. Its doubt is the root mean square distance from the r that remain possible if the outline is not trusted.
    """
    if not (fits := _t1w_evidence(view, outlines)):
        return {}
    evidence, wrong, found = np.array(list(fits.values())), _heavy(WIDENINGS_MM, USUAL_ERROR_MM), {}
    right = scipy.special.softmax(-0.5 * (WIDENINGS_MM / RIGHT_MM) ** 2)
    for number, trusting, wary in zip(fits, _shares(evidence, right + wrong), _shares(evidence, wrong), strict=True):
        share = 1.0 if trusting[-1] >= 0.5 else float(np.interp(0.5, np.cumsum(trusting) - trusting / 2, SHARES))
        found[number] = Rim(share, float(np.sqrt(wary @ (SHARES - share) ** 2)))
    return found


def _shares(evidence: FloatArray, widenings: FloatArray) -> FloatArray:
    """Each lesion's probabilities of `SHARES`, from log likelihoods (lesions, w, r, blur) and the visit's prior of w.

    A visit's lesions share a rater, a disease and a T1w, so each one's shape scatters about the visit's with heavy
    tails. They also share what the shapes leave out, so together they count as at most `MOST_LESIONS`.
    """
    fits = scipy.special.softmax(evidence, (1, 2, 3)) + 1e-30
    axes = ((WIDENINGS_MM, OWN_MM), (SHARES, OWN_SHARE), (BLURS_MM, OWN_BLUR_MM))
    about = [_heavy(values[:, None] - values, scale) for values, scale in axes]
    votes = np.log(np.einsum("nwrb,Ww,Rr,Bb->nWRB", fits, *about, optimize=True)) * min(MOST_LESIONS / len(fits), 1)
    prior = np.einsum(
        "w,r,b->wrb", widenings, np.where(SHARES == 1, EVEN_ODDS, SHARES), _heavy(BLURS_MM, USUAL_BLUR_MM)
    )
    from_others = scipy.special.softmax(np.log(prior) + votes.sum(0) - votes, (1, 2, 3))
    joint = (fits * np.einsum("nWRB,Ww,Rr,Bb->nwrb", from_others, *about, optimize=True)).sum((1, 3))
    return np.asarray(joint / joint.sum(1, keepdims=True))


def _t1w_evidence(view: View, outlines: Outlines) -> dict[int, FloatArray]:
    """Log likelihoods (w, r, blur) of the lesions that the T1w shows clearly."""
    if not (image := view.t1w) or not view.masks.lesion or image.grid.voxel_mm.max() > COARSEST_MM:
        return {}
    depth, white, found = _smooth_depth(view.masks.lesion), view.white(), {}
    near = outlines.distance <= FITTED_MM + MOST_SHIFT_MM
    around, owners = view.placement.to_scan(outlines.grid.points(near)), outlines.nearest[near]
    voxel_mm = float(image.grid.voxel_mm.mean())
    territories, shapes = outlines.volume(outlines.territories), _profiles(voxel_mm)
    nearest = outlines.volume(outlines.nearest * near)
    for number, centre in outlines.centres().items():
        here = view.placement.to_scan(centre)
        moved = here - view.as_drawn(here)  # the T1w shows a lesion where it was drawn
        corners = image.grid.to_voxel(around[owners == number] - moved)
        low, high = (np.clip(side, 0, image.grid.shape).astype(int) for side in (corners.min(0), corners.max(0) + 1))
        voxels = np.argwhere(np.ones(high - low, bool)) + low
        points = transform(image.affine, voxels) + moved
        shared = view.placement.from_scan(points)
        territory = lookup(territories, shared)
        own = (territory == 0) | (territory == lookup(territories, centre))
        own &= (lookup(nearest, shared) == number) & lookup(white, points)
        values = image.data[tuple(voxels[own].T)].astype(float)
        if (fit := _fit_edge(voxels[own], points[own], values, depth, shapes, voxel_mm)) is not None:
            found[number] = fit
    return found


def _smooth_depth(mask: Volume) -> Volume:
    """The mm d under the outline without its voxels' steps, and ∇²d: a blur of σ moves a curved edge by σ² ∇²d / 2."""
    depth = _depth(mask)
    sigma = SMOOTHING_MM / depth.grid.voxel_mm
    once = scipy.ndimage.gaussian_filter(depth.data[..., 0], sigma)
    lost = once - scipy.ndimage.gaussian_filter(once, sigma)  # σ²/2 times the Laplacian
    return Volume(np.stack([once + lost, -2 / SMOOTHING_MM**2 * lost], -1), depth.affine)


def _profiles(voxel_mm: float) -> FloatArray:
    """The damage (depth, w, r, blur) that a voxel shows: r Φ((d + w) / σ) + (1 − r) Φ((d + w − 1 mm) / σ)."""
    depth = np.arange(BIN_MM / 2 - FITTED_MM, FITTED_MM, BIN_MM)[:, None, None, None] + WIDENINGS_MM[:, None, None]
    sigma, share = np.sqrt(voxel_mm**2 / 12 + BLURS_MM**2), SHARES[:, None]
    return np.asarray(
        share * scipy.special.ndtr(depth / sigma) + (1 - share) * scipy.special.ndtr((depth - RIM_MM) / sigma)
    )


def _fit_edge(
    voxels: IntArray, points: FloatArray, values: FloatArray, depth: Volume, shapes: FloatArray, voxel_mm: float
) -> FloatArray | None:
    """Fit intensity = plane − darkening × profile(depth) for every shape, and give their log likelihoods.

    An outline that lies a little beside the lesion would widen its edge, so it is first moved by Gauss-Newton steps.
    """
    flat, shift, values = shapes.reshape(len(shapes), -1), np.zeros(3), values.copy()
    blur = USUAL_BLUR_MM
    for _ in range(SHIFT_ROUNDS + 1):
        under = interpolate(depth, points + shift) @ (1, blur**2 / 2)
        used = np.abs(under) < FITTED_MM
        if min((used & (under > RIM_MM / 2)).sum(), (used & (under < -RIM_MM)).sum()) < LEAST_VOXELS:
            return None
        bins = np.minimum((under[used] + FITTED_MM) / BIN_MM, len(flat) - 1).astype(np.intp)
        plane = np.linalg.qr(np.c_[np.ones(len(bins)), points[used] - points[used].mean(0)])[0]
        dark = plane @ (plane.T @ values[used]) - values[used]
        in_plane = np.array([np.bincount(bins, column, len(flat)) for column in plane.T]) @ flat
        size = np.bincount(bins, minlength=len(flat)) @ flat**2 - (in_plane**2).sum(0) + 1e-6
        agreement = np.bincount(bins, dark, len(flat)) @ flat
        darkening = np.maximum(agreement / size, 0)
        variance = (dark @ dark - darkening * agreement) / len(dark) + 1e-12
        best = variance.argmin()
        if darkening[best] <= LEAST_DARKENING * np.percentile(values[used], 75):
            return None
        residual = dark - darkening[best] * (flat[bins, best] - plane @ in_plane[:, best])
        # Vessels and the fringes of cortex are drawn in towards the fit.
        limit = 2 * OUTLIER * float(np.median(np.abs(residual)))
        values[used] += residual - np.clip(residual, -limit, limit)
        at, blur = points[used] + shift, float(np.hypot(BLURS_MM[best % len(BLURS_MM)], voxel_mm / np.sqrt(12)))
        normals = np.transpose([(interpolate(depth, at + h) - interpolate(depth, at - h))[:, 0] for h in np.eye(3) / 2])
        slopes = darkening[best] * np.gradient(flat[:, best], BIN_MM)[bins, None] * normals
        step = np.linalg.lstsq(np.c_[slopes, plane], np.clip(residual, -limit, limit))[0][:3]
        shift = np.clip(shift + step, -MOST_SHIFT_MM, MOST_SHIFT_MM)
    count = min(_independent(voxels[used], residual), MOST_INDEPENDENT)
    return np.asarray(-count / 2 * np.log(variance).reshape(shapes.shape[1:]))
