"""Checks that a user's mask lies where the brain is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Head
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.imaging.masks import cropped
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.lesions.visit import View, lookup
from tractlapse.registration.multimodal import Anatomy

LEAST_IN_BRAIN = 0.5
LEAST_TISSUE_IN_BRAIN = 0.1  # much of the CSF, and some cortex, lies outside a tight brain mask
MOST_OF_BRAIN = 0.5
MAY_BE_EMPTY = ("lesion", "enhancing")
MARGIN_MM = 8


def misplacement(mask: Volume, head: Head, label: str) -> str:
    """Why the mask cannot be right; empty if it can. What lies beyond a slab's field of view is not held against it."""
    if not mask.data.any():
        return "" if label in MAY_BE_EMPTY else "is empty"
    points = mask.grid.points(mask.data)
    inside = lookup(Volume(head.mask, head.affine), points[head.grid.contains(points)])
    if not len(inside):
        return "misses the brain: it lies wholly outside the scan's field of view"
    if inside.mean() < (LEAST_TISSUE_IN_BRAIN if label in ("GM", "CSF") else LEAST_IN_BRAIN):
        return f"misses the brain: only {inside.mean():.0%} of it lies inside"
    share = inside.sum() * mask.grid.voxel_volume / (head.mask.sum() * head.grid.voxel_volume)
    return (
        f"covers {share:.0%} of the brain, which no lesions do"
        if label in MAY_BE_EMPTY and share > MOST_OF_BRAIN
        else ""
    )


def around_brain(anatomy: Anatomy, head: Head) -> Anatomy:
    """The brain's box of the image, distorted like the scan, with 12 bits a voxel to keep the work folder small."""
    image, box = anatomy.image, np.zeros(anatomy.image.grid.shape, bool)
    voxels, margin = image.grid.to_voxel(head.grid.points(head.mask)), MARGIN_MM / image.grid.voxel_mm
    low, high = (np.maximum(edge, 0).astype(int) for edge in (voxels.min(0) - margin, voxels.max(0) + margin))
    box[low[0] : high[0], low[1] : high[1], low[2] : high[2]] = True
    part = replace(anatomy, image=cropped(image, box)).distorted()
    levels = np.clip(part.data * (4095 / max(float(np.percentile(part.data, 99.9)), 1e-30)), 0, 4095)
    return replace(anatomy, image=Volume(np.rint(levels).astype(np.uint16), part.affine))


def placed_bundles(paths: Sequence[Path], drawn_on: View) -> Iterator[Streamlines]:
    """Users' bundles, one at a time, carried from the world of one visit's scan to the shared space."""
    seen, inside = 0, 0
    for path in paths:
        lines = read_tracts(path)
        some = lines.points[:: max(1, len(lines.points) // 2000)]
        seen, inside = seen + len(some), inside + int(lookup(drawn_on.brain, some).sum())
        yield Streamlines.from_counts(drawn_on.placement.from_scan(lines.points), lines.counts)
    if inside <= LEAST_IN_BRAIN * seen:
        cause = (
            f"its streamlines miss the brain: {inside / seen:.0%} of their points lie inside" if seen else "is empty"
        )
        raise bad_file(paths[0].parent, cause, "Give bundles in the world space of this subject's scan")
