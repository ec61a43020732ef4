"""Whether the gradient table fits the image: fibres should point at fibres like them (Schilling et al. 2019)."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from tractlapse.arrays import BoolArray, FloatArray, ratio
from tractlapse.geometry import inverse
from tractlapse.io.gradients import bvec_to_world
from tractlapse.masking import shrunk
from tractlapse.quality.check import Check
from tractlapse.scan import Gradients, Scan

REACHES_MM = (-9.0, -6.0, -3.5, 3.5, 6.0, 9.0)
MOST_VOXELS = 6000
CLEAR_MARGIN = 0.03  # of the coherence
CLEAR_Z = 8.0  # standard errors, a high bar because neighbouring voxels are not independent
THINNEST_MM = 20.0
TENSOR_MAX_BVAL = 3100.0


@dataclass(frozen=True)
class Orientation:
    """The best of the 24 tables, and its lead over the table as given (or, if that is best, over the second)."""

    axes: str  # as "x, -y, z": the new b-vector file's rows in terms of the old
    turn: FloatArray  # the same, in world axes
    margin: float
    clear: bool


def orientation_check(scan: Scan, mask: BoolArray, *, fix: bool) -> tuple[Check, Gradients]:
    """The check, and the table to use from here on."""
    name = "gradient_orientation"
    if min(scan.grid.voxel_mm * scan.grid.shape) < THINNEST_MM:
        return Check(name, "warn", None, "The image is too thin to check the gradient table against."), scan.gradients
    best = best_orientation(scan, mask)
    if best.axes == "x, y, z":
        return Check(name, "pass", best.margin, "The gradient table fits the image best as it is."), scan.gradients
    found = f"Fibres are {best.margin:.0%} more coherent with the b-vectors as ({best.axes})."
    if not best.clear:
        return Check(name, "warn", -best.margin, f"{found} That is no clear lead; the table is kept."), scan.gradients
    if fix:
        return Check(name, "warn", -best.margin, f"{found} --fix-bvecs applied it."), scan.gradients.rotated(best.turn)
    return Check(name, "fail", -best.margin, f"{found} Correct the file, or pass --fix-bvecs."), scan.gradients


def best_orientation(scan: Scan, mask: BoolArray) -> Orientation:
    fibres, sources = _fibre_vectors(scan, mask)
    frame, to_voxel = bvec_to_world(scan.affine), inverse(scan.affine)[:3, :3]
    names, turns, scores = [], [], []
    # Negating all three axes changes nothing, which leaves 24 of the 48.
    for order, signs in product(permutations(range(3)), ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))):
        names.append(", ".join("-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(order, signs, strict=True)))
        turns.append(frame @ (np.eye(3)[list(order)] * np.array(signs)[:, None]) @ np.linalg.inv(frame))
        scores.append(_coherence(fibres, sources, to_voxel @ turns[-1]))
    best, second = np.argsort([-score.sum() for score in scores], kind="stable")[:2]
    lead = scores[best] - scores[second if best == 0 else 0]
    margin = float(lead.sum() / max(scores[best].sum(), 1e-30))
    clear = margin > CLEAR_MARGIN and lead.sum() > CLEAR_Z * lead.std() * np.sqrt(len(lead))
    return Orientation(names[best], turns[best], margin, bool(clear))


def _coherence(fibres: FloatArray, sources: FloatArray, fibre_to_voxel: FloatArray) -> FloatArray:
    """For each source voxel, how alike the fibres are that lie ahead of and behind it."""
    own = fibres[tuple(sources.T)]
    heading = ratio(own, np.linalg.norm(own, axis=1, keepdims=True)) @ fibre_to_voxel.T
    targets = np.rint(sources + np.array(REACHES_MM)[:, None, None] * heading).astype(int)
    others = fibres.reshape(-1, 3)[np.ravel_multi_index(tuple(np.moveaxis(targets, -1, 0)), fibres.shape[:3], "clip")]
    return np.asarray((np.einsum("rni,ni->rn", others, own) ** 4).sum(0))


def _fibre_vectors(scan: Scan, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Principal directions of length FA^¼ from a plain tensor fit, and the most anisotropic voxels."""
    bvals, (x, y, z) = scan.gradients.bvals, scan.gradients.directions.T
    used = np.flatnonzero(bvals <= max(TENSOR_MAX_BVAL, 1.1 * np.sort(bvals[bvals > 0])[5]))
    design = np.c_[
        -bvals[:, None] / 1000 * np.c_[x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], np.ones(len(x))
    ]
    inner = shrunk(mask, scan.grid, 4.0)
    inner = inner if inner.any() else mask
    voxels = np.flatnonzero(inner)
    signal = np.array([scan.data[volume].ravel()[voxels] for volume in used], np.float32)
    fit = np.linalg.pinv(design[used]).astype(np.float32) @ np.log(np.maximum(signal, 1e-3 * signal.mean()))
    values, vectors = np.linalg.eigh(fit.T[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    fa = np.sqrt(ratio(4.5 * values.var(1), (values**2).sum(1))) * (values[:, 0] > 0)
    fibres = np.zeros((*mask.shape, 3), np.float32)
    fibres[inner] = vectors[..., 2] * fa[:, None] ** 0.25
    sources = np.argwhere(inner)[fa >= np.percentile(fa, 70)]
    return fibres, sources[:: 1 + len(sources) // MOST_VOXELS]
