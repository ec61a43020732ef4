"""Whether the gradient table fits the image: fibres should point at fibres like them (Schilling et al. 2019)."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, ratio
from tractlapse.core.compiled import chunks, kernel
from tractlapse.core.geometry import inverse
from tractlapse.core.masking import shrunk
from tractlapse.core.scan import Gradients, Scan
from tractlapse.io.imaging.gradients import bvec_to_world
from tractlapse.models.tensor import eigen
from tractlapse.quality.check import Check

REACHES_MM = (-9.0, -6.0, -3.5, 3.5, 6.0, 9.0)
MOST_VOXELS = 6000
VOXELS_AT_ONCE = 8192
CLEAR_MARGIN = 0.03  # of the coherence
CLEAR_Z = 8.0  # standard errors, a high bar because neighbouring voxels are not independent
FRAME_MARGIN = 0.005
SAME_TURN = np.radians(5)
THINNEST_MM = 20.0
TENSOR_MAX_BVAL = 3100.0


@dataclass(frozen=True)
class Orientation:
    """The best of the tables tried, and its lead over the table as given (or, if that is best, over the second)."""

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
    to_voxel, (turns, usual) = inverse(scan.affine)[:3, :3], _mistakes(scan.affine)
    names = list(turns)
    scores = [_coherence(fibres, sources, to_voxel @ turn) for turn in turns.values()]
    totals = np.array([score.sum() for score in scores])

    def lead(one: int, other: int) -> tuple[float, bool]:
        gain = scores[one] - scores[other]
        margin = float(gain.sum() / max(totals[one], 1e-30))
        return margin, bool(margin > CLEAR_MARGIN and gain.sum() > CLEAR_Z * gain.std() * np.sqrt(len(gain)))

    best, second = (int(index) for index in np.argsort(-totals[:usual], kind="stable")[:2])
    # On a slightly oblique scan the other frames' tables lie close to these, and may win by chance.
    if lead(other := int(totals.argmax()), best)[0] > FRAME_MARGIN and lead(other, 0)[1]:
        best = other
    return Orientation(names[best], turns[names[best]], *lead(best, second if best == 0 else 0))


def _mistakes(affine: FloatArray) -> tuple[dict[str, FloatArray], int]:
    """The turns that undo each known mistake, and how many of them, at the front, are in the image's own axes."""
    frame = bvec_to_world(affine)
    # Negating all three axes changes nothing, which leaves 24 of the 48.
    swaps = {
        ", ".join("-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(order, signs, strict=True)): (
            np.eye(3)[list(order)] * np.array(signs)[:, None]
        )
        for order, signs in product(permutations(range(3)), ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)))
    }
    turns = {name: frame @ swap @ frame.T for name, swap in swaps.items()}
    others = {
        **{f"{name} in the scanner's axes": swap for name, swap in swaps.items()},
        **{
            f"{name}, not rotated from the scanner's axes to the image's": swap @ frame.T
            for name, swap in swaps.items()
        },
        **{f"{name}, taken along the image's axes": frame @ swap for name, swap in list(swaps.items())[:4]},
    }
    for name, turn in others.items():
        if max(abs(np.sum(turn * known)) for known in turns.values()) < 1 + 2 * np.cos(SAME_TURN):
            turns[name] = turn
    return turns, len(swaps)


@kernel
def _coherence(fibres: FloatArray, sources: IntArray, fibre_to_voxel: FloatArray) -> FloatArray:
    """For each source voxel, how alike the fibres are that lie ahead of and behind it."""
    scores, rows = np.zeros(len(sources), np.float32), fibres.reshape(-1, 3)
    for source in range(len(sources)):
        own = fibres[sources[source, 0], sources[source, 1], sources[source, 2]]
        length = max(np.sqrt(own[0] ** 2 + own[1] ** 2 + own[2] ** 2), 1e-30)
        for reach in REACHES_MM:
            flat = 0
            for axis in range(3):
                along = fibre_to_voxel[axis, 0] * own[0] + fibre_to_voxel[axis, 1] * own[1]
                target = np.rint(sources[source, axis] + reach * (along + fibre_to_voxel[axis, 2] * own[2]) / length)
                flat = flat * fibres.shape[axis] + min(max(int(target), 0), fibres.shape[axis] - 1)
            scores[source] += (own[0] * rows[flat, 0] + own[1] * rows[flat, 1] + own[2] * rows[flat, 2]) ** 4
    return scores


def principal_directions(signal: Array, gradients: Gradients) -> tuple[FloatArray, FloatArray]:
    """Directions and FA from a plain tensor fit of (volumes, voxels)."""
    bvals, (x, y, z) = gradients.bvals, gradients.directions.T
    used = np.flatnonzero(bvals <= max(TENSOR_MAX_BVAL, 1.1 * np.sort(bvals[bvals > 0])[5]))
    design = np.c_[
        -bvals[:, None] / 1000 * np.c_[x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z], np.ones(len(x))
    ]
    solver, floor = np.linalg.pinv(design[used]).astype(np.float32), np.float32(1e-3 * signal.mean(1)[used].mean())
    parts = chunks(signal.shape[1], VOXELS_AT_ONCE)
    fit = np.hstack([solver @ np.log(np.maximum(signal[used, part], floor, dtype=np.float32)) for part in parts])
    values, vectors = eigen(fit[:6].T)
    return vectors[..., 0], np.sqrt(ratio(4.5 * values.var(1), (values**2).sum(1))) * (values[:, 2] > 0)


def _fibre_vectors(scan: Scan, mask: BoolArray) -> tuple[FloatArray, IntArray]:
    """Principal directions of length FA^¼, and the most anisotropic voxels."""
    inner = shrunk(mask, scan.grid, 4.0)
    inner = inner if inner.any() else mask
    voxels = np.flatnonzero(inner)
    signal = scan.data.reshape(len(scan.data), -1).take(voxels, axis=1)
    directions, fa = principal_directions(signal, scan.gradients)
    fibres = np.zeros((*mask.shape, 3), np.float32)
    fibres[inner] = directions * fa[:, None] ** 0.25
    sources = np.argwhere(inner)[fa >= np.percentile(fa, 70)]
    return fibres, np.ascontiguousarray(sources[:: 1 + len(sources) // MOST_VOXELS])
