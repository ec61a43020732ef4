"""What one visit shows in and around its lesions. Its maps stay on the scan's own grid, where they are sharpest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy

from tractlapse.core.arrays import Array, BoolArray, FloatArray, unmask
from tractlapse.core.geometry import Grid, Volume, grid_around, transform
from tractlapse.io.imaging.masks import cropped
from tractlapse.lesions._drawn import DrawnParts
from tractlapse.models.tensor import TensorField
from tractlapse.models.tissue import fluid_from_tensors, grey_from_tensors

FINE_MM = 1.3
# A lattice of 61 points in a voxel. No two share a coordinate, so that it cannot beat against a mask's own grid.
OFFSETS = (np.outer(np.arange(61), (1, 4, 14)) % 61 + 0.5) / 61 - 0.5


class Placed(Protocol):
    """Where a visit lies in the space in which fibres are traced."""

    def to_scan(self, points: FloatArray) -> FloatArray: ...
    def from_scan(self, points: FloatArray) -> FloatArray: ...


class InPlace:
    """A subject's only visit is its own space."""

    def to_scan(self, points: FloatArray) -> FloatArray:
        return points

    def from_scan(self, points: FloatArray) -> FloatArray:
        return points


@dataclass(frozen=True)
class Masks:
    """The user's masks, each on its own grid in the scan's world."""

    lesion: Volume | None = None
    enhancing: Volume | None = None
    grey: Volume | None = None
    csf: Volume | None = None
    carried_from: str | None = None  # the visit that lent its lesion mask, when this one has none
    excluded: tuple[Volume, ...] = ()  # tumours and cavities, which fibres must avoid as they do CSF
    left_out: str = ""  # why a part of the lesion mask counts as one of those
    drawn: DrawnParts | None = None  # the lesion mask as its file has it


@dataclass(frozen=True)
class View:
    placement: Placed
    masks: Masks
    brain: Volume
    tensors: TensorField
    measures: Volume  # AD, RD, and the share of the voxel that is lesion
    grey: Volume
    csf: Volume
    t1w: Volume | None = None
    moves: Volume | None = None  # (x, y, z, 3): by how many mm each voxel of the lesion mask was moved onto the damage

    @classmethod
    def of(cls, tensors: TensorField, masks: Masks, placement: Placed, t1w: Volume | None = None) -> "View":
        affine, fa = tensors.grid.affine, tensors.fa
        share = np.maximum(occupancy(masks.lesion, tensors.grid), occupancy(masks.enhancing, tensors.grid))
        measures = Volume(np.stack([tensors.ad.data, tensors.rd.data, share], -1), affine)
        grey = masks.grey or Volume(grey_from_tensors(fa, tensors.mask, share), affine)
        csf = masks.csf or Volume(fluid_from_tensors(tensors.md.data, share), affine)
        if masks.excluded:
            points = tensors.grid.points(tensors.mask)
            csf = Volume(
                unmask(np.any([lookup(one, points) for one in (csf, *masks.excluded)], 0), tensors.mask), affine
            )
        return cls(placement, masks, Volume(tensors.mask, affine), tensors, measures, grey, csf, t1w)

    def at(self, volume: Volume, points: FloatArray) -> Array:
        """One of this visit's images at points of the shared space."""
        return lookup(volume, self.placement.to_scan(points))

    def white(self) -> Volume:
        """The scan's voxels that are lesion or white matter, and clear of CSF and of the brain's edge."""
        grey = self._on_scan(self.grey) & (self.measures.data[..., 2] == 0)
        return Volume(
            scipy.ndimage.binary_erosion(self.brain.data & ~self._on_scan(self.csf)) & ~grey, self.brain.affine
        )

    def as_drawn(self, points: FloatArray) -> FloatArray:
        """Points of lesions in the scan's world, back where the mask had them."""
        return points - lookup(self.moves, points) if self.moves else points

    def _on_scan(self, mask: Volume) -> BoolArray:
        return unmask(lookup(mask, self.brain.grid.points(self.brain.data)), self.brain.data)


def with_carried_masks(masks: Mapping[str, Masks], placements: Mapping[str, Placed]) -> dict[str, Masks]:
    """A visit without a lesion mask takes the latest one before it, as studies often outline only the baseline."""
    filled, lender = dict(masks), None
    for label, own in masks.items():
        if own.lesion:
            lender = label
        elif lender is not None and (mask := masks[lender].lesion) and mask.data.any():
            there, here = placements[lender], placements[label]
            grid = grid_around(here.to_scan(there.from_scan(mask.grid.points(mask.data))), 1.0, 3)
            inside = lookup(mask, there.to_scan(here.from_scan(grid.points()))).reshape(grid.shape)
            filled[label] = replace(own, lesion=Volume(inside, grid.affine), carried_from=lender)
    return filled


def fine_mask(mask: Volume, margin_mm: float) -> Volume:
    """The same region, in voxels that are split or thinned out to about 1 mm, with a margin all round."""
    mask = cropped(mask)
    parts = np.maximum(np.ceil(mask.grid.voxel_mm / FINE_MM), 1).astype(int)
    strides = np.maximum(np.floor(FINE_MM / mask.grid.voxel_mm), 1).astype(int)
    data = np.kron(mask.data[:: strides[0], :: strides[1], :: strides[2]], np.ones(parts, bool))
    margin = np.ceil(margin_mm * parts / strides / mask.grid.voxel_mm).astype(int)
    zoom = np.diag([*(strides / parts), 1.0])
    zoom[:3, 3] = (1 / parts - 1) / 2 - margin * strides / parts
    return Volume(np.pad(data, np.c_[margin, margin]), mask.affine @ zoom)


def lookup(volume: Volume, points: FloatArray) -> Array:
    """The voxel that holds each point, and zero outside."""
    shape = volume.grid.shape
    i, j, k = np.floor(volume.grid.to_voxel(points) + 0.5).astype(np.intp).T
    inside = (i >= 0) & (i < shape[0]) & (j >= 0) & (j < shape[1]) & (k >= 0) & (k < shape[2])
    values: Array = volume.data.reshape(-1, *volume.data.shape[3:])[((i * shape[1] + j) * shape[2] + k) * inside]
    values[~inside] = 0
    return values


def occupancy(mask: Volume | None, grid: Grid) -> FloatArray:
    """The share of each voxel of `grid` that `mask` fills."""
    if mask is None:
        return np.zeros(grid.shape, np.float32)
    reach = int(np.ceil(mask.grid.voxel_mm.max() / grid.voxel_mm.min()))
    return filled_share(lambda points: lookup(mask, points), mask.grid.points(mask.data), grid, reach)


def filled_share(inside: Callable[[FloatArray], Array], points: FloatArray, grid: Grid, reach: int) -> FloatArray:
    """The share of each voxel for which `inside` holds; it is zero further than `reach` voxels from `points`."""
    near = np.zeros(grid.shape, bool)
    near[tuple(np.rint(grid.to_voxel(points[grid.contains(points, 0.49)])).astype(int).T)] = True
    near = scipy.ndimage.maximum_filter(near, 2 * reach + 1)
    centres = np.argwhere(near)
    hits = np.array([inside(transform(grid.affine, centres + offset)) for offset in OFFSETS])
    return unmask(np.asarray(hits.mean(0), np.float32), near)
