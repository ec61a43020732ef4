"""Registration around a tumour or a cavity that the user has outlined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.core.masking import grown
from tractlapse.core.scan import AlignedScan, Head
from tractlapse.registration.space import SubjectSpace, subject_space

MARGIN_MM = 4.0  # around a mask, where voxels still mix its signal with the tissue's
LEAST_NEAR, NEAR_MM, MOST_OF_BRAIN = 0.15, 6.0, 0.6


@dataclass(frozen=True)
class Drawn:
    """A tumour or a cavity at one visit."""

    visit: str
    label: str
    image: Volume  # boolean, in the world of that visit's corrected scan
    volume_mm3: float  # in the user's file


def misplacement(mask: Volume, head: Head) -> str:
    """Why it cannot be right, if so. What was removed is no longer brain, so it need only border on that."""
    points = mask.grid.points(mask.data)
    if not len(points):
        return ""
    near = Volume(grown(head.mask, head.grid, NEAR_MM), head.affine).sample(points[head.grid.contains(points)], 0)
    if not len(near) or near.mean() < LEAST_NEAR:
        return "misses the brain"
    share = near.sum() * mask.grid.voxel_volume / (head.mask.sum() * head.grid.voxel_volume)
    return f"covers {share:.0%} of the brain, like a brain mask" if share > MOST_OF_BRAIN else ""


def filled(masks: Sequence[Drawn], space: SubjectSpace, points: FloatArray) -> FloatArray:
    """How far each point of the space lies in any mask, from 0 to 1."""
    shares = [one.image.sample(space.placements[one.visit].to_scan(points)) for one in masks]
    return np.asarray(np.max([np.zeros(len(points)), *shares], axis=0))


def excluded_tissue(masks: Sequence[Drawn], space: SubjectSpace) -> BoolArray:
    """What any visit's mask covers of the space's grid, with a margin."""
    inside = filled(masks, space, space.grid.points()).reshape(space.grid.shape) > 0.25
    return grown(inside, space.grid, MARGIN_MM * space.scale)


def heads_without(heads: Mapping[str, Head], masks: Sequence[Drawn], space: SubjectSpace) -> dict[str, Head]:
    """Tissue that one visit lacks is no guide in the others either, so each head is told of every mask."""
    excluded, marked = Volume(excluded_tissue(masks, space), space.grid.affine), {}
    for label, head in heads.items():
        shares = excluded.sample(space.placements[label].from_scan(head.grid.points()))
        marked[label] = replace(head, excluded=shares.reshape(head.grid.shape) > 0.5)
    return marked


def space_without(heads: Mapping[str, Head], masks: Sequence[Drawn], nonlinear: bool, threads: int) -> SubjectSpace:
    """A first registration carries the masks between the visits, and the second leaves them out."""
    rough = subject_space(heads, threads=threads)
    return subject_space(heads_without(heads, masks, rough), nonlinear=nonlinear, threads=threads)


def without(scan: AlignedScan, excluded: BoolArray | None) -> AlignedScan:
    if excluded is None:
        return scan
    kept = ~excluded[scan.mask]
    jacobians = None if scan.jacobians is None else scan.jacobians[kept]
    return replace(scan, mask=scan.mask & ~excluded, packed=scan.packed[kept], jacobians=jacobians)
