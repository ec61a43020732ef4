"""Rigid registration of scans of one head."""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, ratio
from tractlapse.core.geometry import Volume, grid_around, transform
from tractlapse.core.masking import COIL_MM, grown, local_mean
from tractlapse.core.scan import Head
from tractlapse.registration.linear import Samples, best_of, refine, sample_with_slopes, turned_starts

# Smoothing and sample spacing in mm, coarse to fine.
COARSE, MIDDLE, FINE = (5.0, 9.0), (2.5, 5.0), (1.2, 2.9)
RIM_MM = 5.0
CERTAIN_CORRELATION, CERTAIN_OVERLAP = 0.95, 0.75  # no wrong pose fits this well, so turned starts are spared
BRIGHTEST = 2.5  # times the local mean; CSF and piled-up signal would otherwise dominate


@dataclass(frozen=True)
class Likeness:
    """A head as registration sees it: the mean DWI and b = 0 image, free of coil gain."""

    image: Volume
    region: Volume  # the brain and a rim around it
    seen: BoolArray | None = None  # without any tumour or cavity

    @classmethod
    def of(cls, head: Head) -> "Likeness":
        region = grown(head.mask, head.grid, RIM_MM)
        seen = None if head.excluded is None else ~head.excluded
        gain = local_mean(head.dwi, head.mask if seen is None else head.mask & seen, head.grid, COIL_MM)
        wider = grown(region, head.grid, RIM_MM)
        channels = [ratio(image, gain) * wider for image in (head.dwi, head.b0)]
        levelled = [ratio(channel, np.asarray(np.median(channel[head.mask]))) for channel in channels]
        image = Volume(np.minimum(np.stack(levelled, -1), BRIGHTEST), head.affine)
        return cls(image, Volume(region if seen is None else region & seen, head.affine), seen)

    @property
    def centre(self) -> FloatArray:
        return np.asarray(self.region.grid.points(self.region.data).mean(0))

    def lattice(self, spacing_mm: float) -> FloatArray:
        """World points in the region. They ignore the voxel grid, so no pose is favoured by interpolation."""
        points = grid_around(self.region.grid.points(self.region.data), spacing_mm, 0).points()
        return points[self.region.sample(points, order=0) > 0]

    def samples(self, level: tuple[float, float]) -> Samples:
        points = self.lattice(level[1])
        values, _, inside = sample_with_slopes(self.image.smoothed(level[0]), points)
        return Samples(points[inside], values[inside])


def register_heads(fixed: Likeness, moving: Likeness) -> FloatArray:
    """`fixed_to_moving`, from any ordinary pose: the scanner's coordinates are only one of the starts."""
    starts = [np.eye(4), *turned_starts(fixed.centre, moving.centre, (35, 70))]
    samples, image = fixed.samples(COARSE), moving.image.smoothed(COARSE[0])
    fit = best_of(samples, image, starts[:2])
    if fit.correlation < CERTAIN_CORRELATION or fit.overlap < CERTAIN_OVERLAP:
        fit = best_of(samples, image, starts)
    for level in (MIDDLE, FINE):
        fit = refine(fixed.samples(level), moving.image.smoothed(level[0]), fit.fixed_to_moving, 12)
    return fit.fixed_to_moving


def register_together(heads: list[Likeness], rounds: int = 2) -> list[FloatArray]:
    """`common_to_scan` for each head, each fitted to the mean of the others, so that none is the reference."""
    poses = [np.eye(4), *(register_heads(heads[0], head) for head in heads[1:])]
    if len(heads) == 1:
        return poses
    points, images = heads[0].lattice(FINE[1]), [head.image.smoothed(FINE[0]) for head in heads]
    for _ in range(rounds if len(heads) > 2 else 0):
        seen = [sample_with_slopes(image, transform(pose, points)) for image, pose in zip(images, poses, strict=True)]
        total, count = np.sum([values for values, _, _ in seen], 0), np.sum([inside for _, _, inside in seen], 0)
        for index, (values, _, inside) in enumerate(seen):
            others = count - inside > 0
            mean = Samples(points[others], ratio(total - values, (count - inside)[:, None])[others].astype(np.float32))
            poses[index] = refine(mean, images[index], poses[index], 5).fixed_to_moving
    return poses
