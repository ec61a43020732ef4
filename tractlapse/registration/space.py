"""The space that a subject's visits share: oriented like MNI space, and no nearer to one visit than to another."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, ratio
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Grid, Volume, grid_around, inverse, nearest_rotation, transform, zoom, zoomed
from tractlapse.core.masking import brain_scale
from tractlapse.core.scan import Head
from tractlapse.preprocess.resample import Target
from tractlapse.registration.growth import with_growth
from tractlapse.registration.heads import Likeness, register_together
from tractlapse.registration.linear import rigid
from tractlapse.registration.mni import affine_to_mni, size_doubt
from tractlapse.registration.nonlinear import STIFF, register
from tractlapse.registration.warp import Warp

USUAL_MM, MOST_UPSAMPLING = 2.0, 1.5  # finer scans keep their resolution, and very coarse ones get a coarser grid
MARGIN_MM = 6.0
TRUSTED_CORRELATION = 0.3  # with MNI space; real brains reach 0.5 to 0.8


@dataclass(frozen=True)
class Placement:
    """Where one visit lies. Its world is that of the corrected scan."""

    space_to_scan: FloatArray  # rigid
    warp: Warp | None = None  # within the space, before the rigid move

    @property
    def stretch(self) -> FloatArray:
        """The warp's affine part, which holds the brain's growth."""
        return self.warp.affine if self.warp else np.eye(4)

    @property
    def linear(self) -> FloatArray:
        """The affine from the space to the scan: everything but the warp's flow."""
        return self.space_to_scan @ self.stretch

    def zoomed(self, factor: float) -> "Placement":
        if not self.warp:
            return Placement(zoomed(self.space_to_scan, factor))
        velocity = Volume(self.warp.velocity.data * np.float32(factor), zoom(factor) @ self.warp.velocity.affine)
        return Placement(zoomed(self.space_to_scan, factor), Warp(velocity, zoomed(self.stretch, factor)))

    def to_scan(self, points: FloatArray) -> FloatArray:
        return transform(self.space_to_scan, self.warp.apply(points) if self.warp else points)

    def from_scan(self, points: FloatArray) -> FloatArray:
        moved = transform(inverse(self.space_to_scan), points)
        return self.warp.apply_inverse(moved) if self.warp else moved

    def pull(self, image: Volume, grid: Grid, order: int = 1) -> Volume:
        """An image of the visit, on a grid of the space."""
        if not self.warp:
            return image.resampled(grid, self.space_to_scan, order)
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

    @property
    def scale(self) -> float:
        """The brain's size over an adult's, by which an adult's lengths are multiplied. Exactly 1 for adults."""
        return self.grid.scale

    @property
    def template_doubt(self) -> str:
        """Why names and places from the adult template do not hold for this brain; empty if they do."""
        if (small := size_doubt(self.scale)) or self.mni_correlation >= TRUSTED_CORRELATION:
            return small
        return f"the brain matches the adult template poorly (r = {self.mni_correlation:.2f})"

    def zoomed(self, factor: float) -> "SubjectSpace":
        """The space of the same brain at `factor` times the size."""
        if factor == 1:
            return self
        return replace(
            self,
            grid=Grid(self.grid.shape, zoom(factor) @ self.grid.affine, self.scale * factor),
            placements={label: placement.zoomed(factor) for label, placement in self.placements.items()},
            space_to_mni=self.space_to_mni @ zoom(1 / factor),
        )

    def target(self, label: str) -> Target:
        """Where to sample a visit's scan."""
        placement, points = self.placements[label], self.grid.points(self.mask)
        jacobians = np.round(1024 * placement.warp.jacobians(points)) / 1024 if placement.warp else None
        in_scan = placement.to_scan(points).astype(np.float32)
        return Target(self.grid, self.mask, in_scan, placement.space_to_scan[:3, :3].T, jacobians)


def subject_space(heads: Mapping[str, Head], *, nonlinear: bool = False, threads: int = 1) -> SubjectSpace:
    """A small brain is enlarged to an adult's size for the registration, and its space is then shrunk again."""
    scale = float(f"{np.median([brain_scale(head.mask, head.grid) for head in heads.values()]):.2g}")
    adult = {label: head.zoomed(1 / scale) for label, head in heads.items()}
    return _adult_space(adult, nonlinear, threads).zoomed(scale)


def _adult_space(heads: Mapping[str, Head], nonlinear: bool, threads: int) -> SubjectSpace:
    # An order that the images themselves decide, so that the order of visits cannot matter.
    labels = sorted(heads, key=lambda label: (-int(heads[label].mask.sum()), float(heads[label].dwi.sum(dtype=float))))
    likenesses = map_threads(lambda label: Likeness.of(heads[label]), labels, threads)
    with ThreadPoolExecutor(min(threads, 2)) as pool:
        standard, poses = pool.submit(affine_to_mni, likenesses[0]), pool.submit(register_together, likenesses).result()
        grown, fit = pool.submit(with_growth, likenesses, poses).result(), standard.result()
    centre = likenesses[0].centre
    space_to_first = inverse(
        rigid(nearest_rotation(fit.fixed_to_moving[:3, :3]), centre, transform(fit.fixed_to_moving, centre))
    )
    placements = {label: Placement(pose @ space_to_first) for label, pose in zip(labels, poses, strict=True)}
    if grown:
        placements = {
            label: Placement(pose @ space_to_first, Warp.linear(inverse(space_to_first) @ stretch @ space_to_first))
            for label, (pose, stretch) in zip(labels, grown, strict=True)
        }
    to_mni = fit.fixed_to_moving @ space_to_first @ placements[labels[0]].stretch
    brains = [placements[label].from_scan(heads[label].grid.points(heads[label].mask)) for label in labels]
    finest = min(head.grid.voxel_volume for head in heads.values()) ** (1 / 3)
    voxel_mm = min(finest, max(USUAL_MM, finest / MOST_UPSAMPLING))
    grid = grid_around(np.concatenate(brains), round(8 * voxel_mm) / 8 or voxel_mm, MARGIN_MM)
    named = dict(zip(labels, likenesses, strict=True))
    if nonlinear and len(labels) > 1:
        placements = _warped(placements, named, threads, centred=True)
    mask, dwi, b0 = _average(grid, placements, heads, named)
    return SubjectSpace(grid, placements, mask, dwi, b0, to_mni, fit.correlation)


def baseline_space(shared: SubjectSpace, heads: Mapping[str, Head], baseline: str, threads: int = 1) -> SubjectSpace:
    """The paper's space: the baseline's own grid, which only the other scans are resampled onto."""
    if (scale := shared.scale) != 1:
        adult = {label: head.zoomed(1 / scale) for label, head in heads.items()}
        enlarged = replace(shared.zoomed(1 / scale), grid=shared.grid.adult)
        return baseline_space(enlarged, adult, baseline, threads).zoomed(scale)
    likenesses = {label: Likeness.of(head) for label, head in {baseline: heads[baseline], **heads}.items()}
    own, placements = shared.placements[baseline], {}
    for label in likenesses:
        move = shared.placements[label].space_to_scan @ inverse(own.space_to_scan)
        stretch = inverse(move) @ shared.placements[label].linear @ inverse(own.linear)
        placements[label] = Placement(move, None if np.allclose(stretch, np.eye(4)) else Warp.linear(stretch))
    grid = heads[baseline].grid
    if own.warp and own.warp.velocity.data.any():
        placements = _warped(placements, likenesses, threads, centred=False)
    to_mni = shared.space_to_mni @ inverse(own.linear)
    return SubjectSpace(
        grid, placements, *_average(grid, placements, heads, likenesses), to_mni, shared.mni_correlation
    )


def _warped(
    placements: Mapping[str, Placement], likenesses: Mapping[str, Likeness], threads: int, *, centred: bool
) -> dict[str, Placement]:
    """Warps from the first visit to the others. When `centred` their mean is taken out, which favours no visit."""
    first, *others = (
        Volume(likenesses[label].image.data, inverse(placement.linear) @ likenesses[label].image.affine)
        for label, placement in placements.items()
    )
    first_seen, *seen = (likenesses[label].seen for label in placements)
    fields = [
        register(first, other, STIFF, fixed_seen=first_seen, moving_seen=own, threads=threads).velocity
        for other, own in zip(others, seen, strict=True)
    ]
    velocities = np.array([np.zeros_like(fields[0].data), *(field.data for field in fields)])
    velocities -= velocities.mean(0) if centred else 0
    return {
        label: Placement(placement.space_to_scan, Warp(Volume(velocity, fields[0].affine), placement.stretch))
        for (label, placement), velocity in zip(placements.items(), velocities, strict=True)
    }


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


def _field_of_view(space: SubjectSpace, grid: Grid, label: str) -> BoolArray:
    """The voxels of the space that a visit's own `grid` covers."""
    return grid.contains(space.placements[label].to_scan(space.grid.points()), 0).reshape(space.grid.shape)
