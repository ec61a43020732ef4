"""A map from another sequence, carried into the subject space with one interpolation. Zero means not measured."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import ratio, unmask
from tractlapse.core.geometry import Volume, inverse, transform
from tractlapse.core.scan import Head
from tractlapse.registration.multimodal import register_anatomy
from tractlapse.registration.space import SubjectSpace

LEAST_KNOWN = 0.5  # of the weight of the map's voxels around a point


@dataclass(frozen=True)
class PlacedMap:
    values: Volume | None  # on the subject space's grid
    note: str  # where they came from, or why there are none


Maps = Mapping[str, PlacedMap]  # by name


def place_map(
    image: Volume,
    head: Head,
    fa: Volume,
    space: SubjectSpace,
    label: str,
    phase_axis: int | None = None,
    *,
    undistorted: bool = False,
) -> PlacedMap:
    """`head` is the visit's corrected scan, and `fa` its FA in the space.

    The map is registered to the scan rigidly, and then follows its distortion unless the scan is `undistorted`.
    """
    measured, scale = image.data != 0, space.scale
    if not measured.any():
        return PlacedMap(None, "is empty")
    # Registration takes what is dark for background, and a susceptibility map is negative in places.
    floor = min(float(np.percentile(image.data[measured], 1)), 0.0)
    enlarge = np.diag([1 / scale] * 3 + [1.0])
    lifted = Volume(np.where(measured, image.data - 1.5 * floor, 0).astype(np.float32), enlarge @ image.affine)
    own_fa = unmask(fa.sample(space.placements[label].from_scan(head.grid.points(head.mask))), head.mask)
    found = register_anatomy(head.zoomed(1 / scale), lifted, phase_axis, own_fa)
    if not found.trusted:
        return PlacedMap(None, found.objection)

    in_scan = space.placements[label].to_scan(space.grid.points(space.mask)) / scale
    if found.shifts and not undistorted:
        in_scan = found.shifts.undistorted(in_scan)
    points = scale * transform(inverse(found.to_scan), in_scan)
    # A finer map is averaged over each of the space's voxels, and what it did not measure has no say.
    sigma = 0.4 * np.sqrt(max(space.grid.voxel_mm.min() ** 2 - image.grid.voxel_mm.max() ** 2, 0))
    parts = [Volume(part.astype(np.float32), image.affine) for part in (image.data, measured)]
    total, weight = ((part.smoothed(sigma) if sigma > 0.1 * scale else part).sample(points) for part in parts)
    values = np.where(weight >= LEAST_KNOWN, ratio(total, weight), 0).astype(np.float32)
    note = f"was registered to the scan (correlation {found.correlation:.2f})"
    return PlacedMap(Volume(unmask(values, space.mask), space.grid.affine), note)


def images_of(maps: Maps | None) -> dict[str, Volume | None]:
    return {name: one.values for name, one in (maps or {}).items()}
