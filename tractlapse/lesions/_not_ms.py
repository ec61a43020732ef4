"""A cavity or a tumour is no MS lesion, so the model of axonal loss is kept away from it."""

from dataclasses import replace

import numpy as np
import scipy

from tractlapse.core.geometry import Volume, transform
from tractlapse.lesions.outlines import TOUCHING
from tractlapse.lesions.visit import Masks, lookup
from tractlapse.models.tensor import TensorField

LEAST_MM3 = 1000
FLUID_MD = 2.7  # times the brain's median; the model's loss of all axons gives 2.5
THICKEST_MM = 30.0  # the largest ball in six real masks of MS is 22 mm across


def without_cavities(masks: Masks, tensors: TensorField) -> Masks:
    """Parts of the lesion mask go if they meet a known tumour or cavity, hold fluid, or are thicker than a plaque."""
    known = masks.excluded
    if not (mask := masks.lesion) or not mask.data.any():
        return masks
    parts, kept, md, reasons = scipy.ndimage.label(mask.data, TOUCHING)[0], mask.data.copy(), tensors.md, []
    for number, box in enumerate(scipy.ndimage.find_objects(parts), 1):
        own = parts[box] == number
        points = transform(mask.affine, np.argwhere(own) + np.array([side.start for side in box]))
        volume, why = len(points) * mask.grid.voxel_volume, ""
        if any(lookup(one, points).any() for one in known):
            why = "meets the mask of a tumour or a cavity"
        elif volume >= LEAST_MM3:
            values = lookup(md, points)[lookup(Volume(tensors.mask, md.affine), points)]
            if len(values) and np.median(values) > FLUID_MD * np.median(md.data[tensors.mask]):
                why = "holds fluid, like a cavity"
            elif 2 * scipy.ndimage.distance_transform_edt(np.pad(own, 1), mask.grid.voxel_mm).max() > THICKEST_MM:
                why = f"is over {THICKEST_MM:g} mm thick, like a tumour or a cavity"
        if why:
            kept[box] &= ~own
            reasons.append(f"A part of the mask {why}, and is left out: the model of axonal loss is for MS lesions.")
    if not reasons:
        return masks
    left_out = Volume(mask.data & ~kept, mask.affine)
    note = " ".join(dict.fromkeys(reasons))
    return replace(masks, lesion=Volume(kept, mask.affine), excluded=(*known, left_out), left_out=note)
