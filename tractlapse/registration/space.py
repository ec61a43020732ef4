"""The space that a subject's visits share: oriented like MNI space, and no nearer to one visit than to another."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import BoolArray, FloatArray, ratio
from tractlapse.geometry import Grid, Volume, grid_around, inverse, nearest_rotation, transform
from tractlapse.preprocess.resample import Target
from tractlapse.registration.heads import Likeness, register_heads, register_together
from tractlapse.registration.linear import rigid
from tractlapse.registration.mni import affine_to_mni
from tractlapse.scan import Head

COARSEST_MM = 2.0
MARGIN_MM = 6.0


@dataclass(frozen=True)
class Placement:
    """Where one visit lies. Its world is that of the corrected scan."""

    space_to_scan: FloatArray

    def to_scan(self, points: FloatArray) -> FloatArray:
        return transform(self.space_to_scan, points)

    def from_scan(self, points: FloatArray) -> FloatArray:
        return transform(inverse(self.space_to_scan), points)

    def pull(self, image: Volume, grid: Grid, order: int = 1) -> Volume:
        """An image of the visit, on a grid of the space."""
        values = image.sample(self.to_scan(grid.points()), order)
        return Volume(values.reshape(grid.shape + image.data.shape[3:]), grid.affine)


@dataclass(frozen=True)
class SubjectSpace:
    grid: Grid
    placements: dict[str, Placement]
    mask: BoolArray  # brain at any visit, so that tissue that was removed is still compared
    dwi: FloatArray  # means over the visits, with tissue near 1
    b0: FloatArray
    space_to_mni: FloatArray  # affine
    mni_correlation: float

    def target(self, label: str) -> Target:
        """Where to sample a visit's scan."""
        placement = self.placements[label]
        points = placement.to_scan(self.grid.points(self.mask)).astype(np.float32)
        return Target(self.grid, self.mask, points, placement.space_to_scan[:3, :3].T)


def subject_space(heads: Mapping[str, Head]) -> SubjectSpace:
    # An order that the images themselves decide, so that the order of visits cannot matter.
    labels = sorted(heads, key=lambda label: (-int(heads[label].mask.sum()), float(heads[label].dwi.sum(dtype=float))))
    likenesses = [Likeness.of(heads[label]) for label in labels]
    poses = register_together(likenesses)
    fit = affine_to_mni(likenesses[0])
    centre = likenesses[0].centre
    space_to_first = inverse(
        rigid(nearest_rotation(fit.fixed_to_moving[:3, :3]), centre, transform(fit.fixed_to_moving, centre))
    )
    placements = {label: Placement(pose @ space_to_first) for label, pose in zip(labels, poses, strict=True)}
    brains = [placements[label].from_scan(heads[label].grid.points(heads[label].mask)) for label in labels]
    finest = min(head.grid.voxel_volume for head in heads.values()) ** (1 / 3)
    grid = grid_around(np.concatenate(brains), min(COARSEST_MM, max(0.25, round(4 * finest) / 4)), MARGIN_MM)
    mask, dwi, b0 = _average(grid, placements, heads, dict(zip(labels, likenesses, strict=True)))
    return SubjectSpace(grid, placements, mask, dwi, b0, fit.fixed_to_moving @ space_to_first, fit.correlation)


def baseline_space(shared: SubjectSpace, heads: Mapping[str, Head], baseline: str) -> SubjectSpace:
    """The paper's space: the baseline's own grid, which only the other scans are resampled onto."""
    likenesses = {label: Likeness.of(head) for label, head in heads.items()}
    placements = {
        label: Placement(np.eye(4) if label == baseline else register_heads(likenesses[baseline], likeness))
        for label, likeness in likenesses.items()
    }
    grid = heads[baseline].grid
    to_mni = shared.space_to_mni @ inverse(shared.placements[baseline].space_to_scan)
    return SubjectSpace(
        grid, placements, *_average(grid, placements, heads, likenesses), to_mni, shared.mni_correlation
    )


def _average(
    grid: Grid, placements: Mapping[str, Placement], heads: Mapping[str, Head], likenesses: Mapping[str, Likeness]
) -> tuple[BoolArray, FloatArray, FloatArray]:
    mask, total = np.zeros(grid.shape, bool), np.zeros((*grid.shape, 3), np.float32)
    for label, placement in placements.items():
        head = heads[label]
        channels = np.concatenate([likenesses[label].image.data, np.stack([np.ones_like(head.dwi), head.mask], -1)], -1)
        pulled = placement.pull(Volume(channels, head.affine), grid).data
        total += pulled[..., :3]
        mask |= pulled[..., 3] > 0.5
    # Coarse steps compress well, and these images serve only for display and registration.
    dwi, b0 = (np.round(256 * ratio(total[..., channel], total[..., 2])) / 256 for channel in range(2))
    return mask, dwi, b0
