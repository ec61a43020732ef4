"""From a gradient-echo field map to a smooth off-resonance in Hz over the whole image."""

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, otsu, ratio
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import FieldMap

SMOOTHING_MM, FADING_MM = 2.0, 8.0
TISSUE = 0.6  # of the threshold that parts the magnitude image's head from its background


def off_resonance(found: FieldMap) -> Volume:
    """In Hz, less its median, to which the scanner tunes. Beyond the tissue it continues from the nearest voxel."""
    values, grid = found.values.data, found.values.grid
    magnitude = found.magnitude.resampled(grid).data
    tissue = scipy.ndimage.binary_opening(magnitude > TISSUE * otsu(magnitude))
    parts, count = scipy.ndimage.label(tissue)
    if not count:
        return Volume(np.zeros(grid.shape, np.float32), grid.affine)
    tissue = parts == np.bincount(parts[tissue]).argmax()
    if found.echo_gap:
        values = unwrapped(values, magnitude, tissue) / (2 * np.pi * found.echo_gap)
    # The outermost voxels are partly air, and their phase is noise.
    inner = scipy.ndimage.binary_erosion(tissue, border_value=1)
    tissue = inner if inner.any() else tissue
    distance, nearest = scipy.ndimage.distance_transform_edt(~tissue, grid.voxel_mm, return_indices=True)
    filled = (values - np.median(values[tissue]))[tuple(nearest)].astype(np.float32)
    filled = Volume(
        scipy.ndimage.median_filter(filled, footprint=scipy.ndimage.generate_binary_structure(3, 1)), grid.affine
    )
    near, far = (filled.smoothed(sigma).data for sigma in (SMOOTHING_MM, FADING_MM))
    share = np.minimum(distance / FADING_MM, 1)
    return Volume(((1 - share) * near + share * far).astype(np.float32), grid.affine)


def unwrapped(phase: FloatArray, magnitude: FloatArray, tissue: BoolArray) -> FloatArray:
    """The phase (radians) of one connected piece of `tissue`, without its jumps of 2π.

    Wrapped differences between neighbours are summed along the spanning tree whose steps are smallest and brightest,
    so that a doubtful step can only mislead the few voxels behind it.
    """
    numbers = np.where(tissue, np.cumsum(tissue).reshape(tissue.shape) - 1, -1)
    ends = np.concatenate(
        [np.stack([along[:-1].ravel(), along[1:].ravel()]) for along in (np.moveaxis(numbers, n, 0) for n in range(3))],
        1,
    )
    first, second = ends[:, (ends >= 0).all(0)]
    angles, brightness = phase[tissue].astype(float), magnitude[tissue]
    doubt = ratio(
        0.1 + np.abs(_wrapped(angles[second] - angles[first])), np.minimum(brightness[first], brightness[second])
    )
    tree = scipy.sparse.csgraph.minimum_spanning_tree(
        scipy.sparse.coo_matrix((doubt, (first, second)), (len(angles),) * 2)
    )
    parents = scipy.sparse.csgraph.breadth_first_order(tree, 0, directed=False)[1]
    parents = np.where(parents < 0, 0, parents)
    totals = _wrapped(angles - angles[parents])
    while parents.any():  # each round doubles the length of the paths that are summed
        totals, parents = totals + totals[parents], parents[parents]
    result = np.zeros(phase.shape, np.float32)
    result[tissue] = angles[0] + totals
    return result


def _wrapped(angles: FloatArray) -> FloatArray:
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)
