"""Where a lesion's damage really ends, which an outline gives only to a millimetre or so.

MD, which crossings leave alone, is fitted in and around each lesion by many shapes of edge: the outline moved in or
out, a rim that is less damaged than the core, and a blur. The shapes are averaged by how well they fit, and their
spread is what remains unknown.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, unmask
from tractlapse.core.geometry import Volume, transform
from tractlapse.lesions.outlines import Lesion, Outlines
from tractlapse.lesions.visit import OFFSETS, View, fine_mask, lookup
from tractlapse.registration.warp import interpolate

BIN_MM, SPAN_MM = 0.25, 7.0
FITTED_MM = (-5.5, 4.0)  # depths of the voxels that are fitted; outside is negative
RIM_MM = 1.0
WIDENINGS_MM, RIM_SHARES, BLURS_MM = np.arange(-2, 3.6, 0.125), (0.4, 0.55, 0.7, 0.85, 1.0), (0.05, 0.45, 0.9, 1.4)
USUAL_ERROR_MM, OWN_ERROR_MM = 0.8, 0.3  # of a visit's outlines, and of each about the others
USUAL_BLUR_MM = 0.6  # beyond the voxel itself
EVEN_ODDS = 4.0  # an even rim is as likely as all the graded ones together
GIVEN_RIM = 0.1  # σ of the shapes' rims about one that a sharper image gave
ROUNDS, OUTLIER = 3, 3.0  # times the median residual
MOST_INDEPENDENT = 200  # voxels: no lesion follows one shape so well that more would tell more
LEAST_VOXELS = 20
LEAST_NOISE = 0.02  # µm²/ms
CLEAR_RISE = 0.1  # µm²/ms of MD; a fainter lesion has no edge to follow


@dataclass(frozen=True)
class Rim:
    """The outermost millimetre's share of the core's damage, as a sharper image shows it."""

    share: float
    sd: float


@dataclass(frozen=True)
class Edge:
    """Estimates, and the deviations of the shapes from them."""

    beyond_mm: float  # how far an even lesion with as much damage would reach beyond the first outline
    beyond_sd: float
    rim: float  # the damage of the outermost millimetre, as a share of the core's
    rim_sd: float
    clear: bool  # whether the scan shows the lesion well enough to tell
    rim_by_t1w: bool = False  # whether a T1w's sharper edge had a say in `rim`


@dataclass(frozen=True)
class Edges:
    """One visit's."""

    lesions: dict[int, Edge]
    share: FloatArray  # (x, y, z, 2) on the scan's grid: the damage as a share of the core's, and its deviation


class _Shapes:
    def __init__(self) -> None:
        widening, self.rim, blur = np.array(list(itertools.product(WIDENINGS_MM, RIM_SHARES, BLURS_MM))).T
        depth = np.arange(BIN_MM / 2 - SPAN_MM, SPAN_MM, BIN_MM)[:, None] + widening
        self.damage = self.rim * scipy.special.ndtr(depth / blur) + (1 - self.rim) * scipy.special.ndtr(
            (depth - RIM_MM) / blur
        )
        self.beyond = widening - (1 - self.rim) * RIM_MM
        self.rim_prior = np.where(np.array(RIM_SHARES) == 1, EVEN_ODDS, 1.0)[:, None]
        self.usual = np.outer(
            _heavy(WIDENINGS_MM, USUAL_ERROR_MM), np.exp(-0.5 * (np.array(BLURS_MM) / USUAL_BLUR_MM) ** 2)
        )
        self.log_prior = np.log(self.usual[:, None] * self.rim_prior).ravel()

    def weights(self, evidence: FloatArray, rims: Sequence[Rim | None]) -> FloatArray:
        """From log likelihoods (lesions, visits, shapes), each shape's probability.

        A visit's lesions share a rater and a scanner, and so a blur and roughly a widening: clear lesions inform
        faint ones. A lesion's visits share its rim, as a scan cannot tell the rim's change from growth.
        """
        shape = (*evidence.shape[:2], len(WIDENINGS_MM), len(RIM_SHARES), len(BLURS_MM))
        priors = np.array([_about(rim) if rim else self.rim_prior for rim in rims])[:, None, None]
        fits = (scipy.special.softmax(evidence, -1).reshape(shape) + 1e-30) * priors
        about = _heavy(WIDENINGS_MM[:, None] - WIDENINGS_MM, OWN_ERROR_MM)
        votes = np.log(about @ fits.sum(3))
        from_others = scipy.special.softmax(np.log(self.usual) + votes.sum(0) - votes, (2, 3))
        joint = fits * (about.T @ from_others + 1e-30)[:, :, :, None]
        by_rim = joint.sum((2, 4), keepdims=True)
        shared = scipy.special.softmax(np.log(by_rim).mean(1, keepdims=True), 3)
        return np.asarray(joint / by_rim * shared).reshape(evidence.shape)


def _about(rim: Rim) -> FloatArray:
    return np.asarray(np.exp(-0.5 * ((np.array(RIM_SHARES) - rim.share) / GIVEN_RIM) ** 2)[:, None])


def _heavy(errors: FloatArray, scale: float) -> FloatArray:
    """Weights along the last axis, with tails that let the data overrule them."""
    density = (1 + (errors / scale) ** 2) ** -1.5
    return np.asarray(density / density.sum(-1, keepdims=True))


@dataclass(frozen=True)
class _Patch:
    """The voxels of one scan that are nearest to one lesion."""

    voxels: IntArray  # (n, 3)
    depths: FloatArray  # (n, bins): how much of each lies at each depth under the outline
    fitted: BoolArray
    md: FloatArray
    bval: float  # ms/µm²


def fit_edges(views: Mapping[str, View], outlines: Outlines, rims: Mapping[int, Rim] | None = None) -> dict[str, Edges]:
    """`rims` are those that a sharper image gave, by the lesion's number."""
    shapes, firsts = _Shapes(), {lesion.first for lesion in outlines.lesions}
    depths = {label: _depth(mask) for label in firsts if (mask := views[label].masks.lesion)}
    scans = {label: _Surroundings(view, outlines) for label, view in views.items()}
    found = {label: Edges({}, np.zeros((*view.brain.grid.shape, 2), np.float32)) for label, view in views.items()}
    patches = [
        [scan.patch(lesion, views[lesion.first], depths[lesion.first]) for scan in scans.values()]
        for lesion in outlines.lesions
    ]
    evidence, rises = np.moveaxis(np.array([[_evidence(patch, shapes) for patch in own] for own in patches]), 2, 0)
    given = [(rims or {}).get(lesion.number) for lesion in outlines.lesions]
    for lesion, rim, *visits in zip(
        outlines.lesions, given, patches, shapes.weights(evidence, given), rises, strict=True
    ):
        for edges, patch, weights, rise in zip(found.values(), *visits, strict=True):
            clear = bool(weights @ rise > CLEAR_RISE)
            edge = Edge(*_spread(shapes.beyond, weights), *_spread(shapes.rim, weights), clear)
            if rim:
                edge = replace(edge, rim_sd=max(edge.rim_sd, rim.sd), rim_by_t1w=True)
            edges.lesions[lesion.number] = edge
            mean = shapes.damage @ _likeliest(weights)
            apart = shapes.damage - mean[:, None]
            variance = ((patch.depths @ (apart * weights @ apart.T)) * patch.depths).sum(1)
            lost = np.clip(patch.bval * (weights @ rise), 0.01, 0.9)
            share = np.log1p(-lost * (patch.depths @ mean)) / np.log1p(-lost)
            edges.share[tuple(patch.voxels.T)] = np.c_[share, np.sqrt(np.maximum(variance, 0))]
    return found


def _likeliest(weights: FloatArray) -> FloatArray:
    """Estimates lean to the mode. Nearly every other shape has less contrast, so their plain mean would inflate Δ."""
    sharpened = (weights / weights.max()) ** 3
    return np.asarray(sharpened / sharpened.sum())


def _spread(values: FloatArray, weights: FloatArray) -> tuple[float, float]:
    mean = float(_likeliest(weights) @ values)
    return mean, float(np.sqrt(weights @ (values - mean) ** 2))


def _depth(drawn: Volume) -> Volume:
    """Millimetres under the mask's surface, and negative outside."""
    mask = fine_mask(drawn, SPAN_MM + 1)
    size, depth = mask.grid.voxel_mm, np.zeros(mask.grid.shape, np.float32)
    for side, sign in ((mask.data, 1), (~mask.data, -1)):
        steps = scipy.ndimage.distance_transform_edt(side, sampling=size / size.mean())[side]
        # The surface is half a voxel short of the next centre, and less short of a far one, the nearest of many.
        depth[side] = sign * size.mean() * (steps - 0.2 - 0.3 / steps)
    return Volume(depth[..., None], mask.affine)


class _Surroundings:
    def __init__(self, view: View, outlines: Outlines) -> None:
        self.view, self.outlines, self.voxels = view, outlines, np.argwhere(view.brain.data)
        points = view.placement.from_scan(transform(view.brain.affine, self.voxels))
        self.owners = lookup(outlines.volume(outlines.nearest * (outlines.distance <= SPAN_MM + 1)), points)
        self.territories = lookup(outlines.volume(outlines.territories), points)
        self.tissue = view.white().data[view.brain.data]
        self.md = view.tensors.md.data[view.brain.data]

    def patch(self, lesion: Lesion, first: View, depth: Volume) -> _Patch:
        rows, view = np.flatnonzero(self.owners == lesion.number), self.view
        points = transform(view.brain.affine, (self.voxels[rows, None] + OFFSETS).reshape(-1, 3))
        if view is not first:
            points = first.placement.to_scan(view.placement.from_scan(points))
        # Interpolation rounds off the mask's corners, so the mask itself says on which side a point is.
        side = np.where(lookup(depth, points) > 0, 1, -1)
        under = (side * np.maximum(side * interpolate(depth, points), BIN_MM / 2)).reshape(len(rows), len(OFFSETS))
        count = round(2 * SPAN_MM / BIN_MM)
        bins = np.clip(np.floor((under + SPAN_MM) / BIN_MM), 0, count - 1).astype(np.intp)
        filled = np.bincount((bins + count * np.arange(len(rows))[:, None]).ravel(), minlength=count * len(rows))
        middle, territory = under.mean(1), self.territories[rows]
        own = (territory == 0) | np.isin(territory, territory[middle > 0])
        fitted = self.tissue[rows] & own & (middle > FITTED_MM[0]) & (middle < FITTED_MM[1])
        depths = (filled.reshape(-1, count) / len(OFFSETS)).astype(np.float32)
        return _Patch(self.voxels[rows], depths, fitted, self.md[rows], 1e-3 * (view.tensors.bval or 1e3))


def _evidence(patch: _Patch, shapes: _Shapes) -> tuple[FloatArray, FloatArray]:
    """Each shape's log likelihood, and the rise of MD in the core that goes with it, over a sloping background."""
    voxels = patch.voxels[patch.fitted]
    if len(voxels) < LEAST_VOXELS:
        return np.zeros_like(shapes.rim), np.zeros_like(shapes.rim)
    background = np.c_[np.ones(len(voxels)), voxels - voxels.mean(0)]
    to_background, md = np.linalg.pinv(background), patch.md[patch.fitted].astype(np.float64)
    # Signals mix in a voxel, and diffusivities do not. This is the signal, scaled to follow MD in healthy tissue.
    md = -np.exp(-patch.bval * (np.maximum(md, 0) - np.percentile(md, 35))) / patch.bval
    depths = patch.depths[patch.fitted] - background @ (to_background @ patch.depths[patch.fitted])
    size = (depths.T @ depths @ shapes.damage * shapes.damage).sum(0) + 1e-6
    for _ in range(ROUNDS):
        md = md - background @ (to_background @ md)
        agreement = md @ depths @ shapes.damage
        rise = np.maximum(agreement / size, 0)
        variance = np.maximum(md @ md - rise * agreement, 0) / len(md) + LEAST_NOISE**2
        best = (shapes.log_prior - LEAST_VOXELS * np.log(variance)).argmax()
        residual = md - rise[best] * depths @ shapes.damage[:, best]
        # Vessels and the fringes of fluid are drawn in towards the fit, and it is made again.
        limit = OUTLIER * max(float(np.median(np.abs(residual))), LEAST_NOISE)
        md = md - residual + np.clip(residual, -limit, limit)
    return -min(_independent(voxels, residual), MOST_INDEPENDENT) / 2 * np.log(variance), rise


def _independent(voxels: IntArray, residual: FloatArray) -> float:
    """As how many independent voxels these count, since anatomy makes neighbours alike."""
    inside = np.zeros(np.ptp(voxels, axis=0) + 1, bool)
    inside[tuple((voxels - voxels.min(0)).T)] = True
    image, count = unmask(residual, inside), float(len(residual))
    for axis in range(3):
        planes = np.moveaxis(image, axis, 0)
        count /= 1 + 2 * max(float((planes[1:] * planes[:-1]).sum() / (residual @ residual + 1e-12)), 0)
    return count
