"""Moving each outline onto the damage that the scan shows, as no registration is exact to a millimetre."""

from dataclasses import replace

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.core.geometry import Volume, transform
from tractlapse.lesions.outlines import LEAST_MM3, TOUCHING
from tractlapse.lesions.visit import View, fine_mask, lookup

MOST_MOVE_MM, SHELL_MM = 4.0, 3.0
LEAST_RISE = 0.15  # µm²/ms of MD over the shell: anatomy alone seldom gives more
LEAST_GAIN = 1.08  # over staying where it was drawn
RELUCTANCE_MM = 7.0  # σ of the Gaussian by which a far move is discounted
LEAST_SEEN = 0.3  # of the outline and of its shell


def settled(view: View) -> View:
    """The view with each lesion shifted to where MD stands out most from the shell around it."""
    if not (drawn := view.masks.lesion) or not drawn.data.any():
        return view
    mask = fine_mask(drawn, MOST_MOVE_MM + SHELL_MM + 1)
    labels, size, md, clear = (
        scipy.ndimage.label(mask.data, TOUCHING)[0],
        mask.grid.voxel_mm,
        view.tensors.md,
        view.white(),
    )
    reach = np.ceil((MOST_MOVE_MM + SHELL_MM) / size).astype(int)
    placed, moves = np.zeros_like(mask.data), np.zeros((*labels.shape, 3), np.float16)
    for number, box in enumerate(scipy.ndimage.find_objects(labels), 1):
        corner, far = np.array([(side.start, side.stop) for side in box]).T + np.outer((-1, 1), reach)
        near = labels[tuple(map(slice, corner, far))]
        own = near == number
        move: IntArray = np.zeros(3, np.int64)
        points = transform(mask.affine, corner + np.argwhere(np.ones_like(own)))
        # One that enhances stays on its enhancement, by which it is known.
        enhances = view.masks.enhancing and lookup(view.masks.enhancing, points[own.ravel()]).any()
        if own.sum() * mask.grid.voxel_volume > LEAST_MM3 and not enhances:
            seen = lookup(clear, points).reshape(own.shape) & (own | (near == 0))
            move = _best_move(own, md.sample(points).reshape(own.shape), seen, size)
        voxels = tuple((np.argwhere(own) + corner + move).T)
        placed[voxels], moves[voxels] = True, mask.affine[:3, :3] @ move
    if not moves.any():
        return view
    moved = View.of(view.tensors, replace(view.masks, lesion=Volume(placed, mask.affine)), view.placement, view.t1w)
    return replace(moved, moves=Volume(moves, mask.affine))


def _best_move(own: BoolArray, md: FloatArray, seen: BoolArray, voxel_mm: FloatArray) -> IntArray:
    if not (own & seen).any():
        return np.zeros(3, np.int64)
    # What is brighter than the lesion is partly fluid, and must attract no more than the lesion does.
    md = np.minimum(md, np.percentile(md[own & seen], 60))
    shell = (scipy.ndimage.distance_transform_edt(~own, sampling=voxel_mm) <= SHELL_MM) & ~own
    most = (MOST_MOVE_MM / voxel_mm).astype(int)
    moves = np.argwhere(np.ones(2 * most + 1)) - most
    lengths = np.linalg.norm(moves * voxel_mm, axis=1)
    shape = [scipy.fft.next_fast_len(size, True) for size in own.shape]
    spectra = scipy.fft.rfftn(np.array([md * seen, seen], np.float32), shape)
    means, allowed = [], lengths <= MOST_MOVE_MM
    for region in (own, shell):
        sums = scipy.fft.irfftn(spectra * scipy.fft.rfftn(region.astype(np.float32), shape).conj(), shape)
        total, count = sums[(slice(None), *moves.T)]
        means.append(ratio(total, count))
        allowed &= count >= LEAST_SEEN * region.sum()
    rise = (means[0] - means[1]) * np.exp(-0.5 * (lengths / RELUCTANCE_MM) ** 2) * allowed
    # An outline that is mostly hidden where it was drawn cannot be compared with its moves.
    better = allowed[lengths.argmin()] and rise.max() >= max(LEAST_RISE, LEAST_GAIN * rise[lengths.argmin()])
    return np.asarray(moves[rise.argmax()] * better)
