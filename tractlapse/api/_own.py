"""A user's masks, regions and bundles, in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tractlapse.anatomy._own import Place, World, named, place_bundle, place_regions
from tractlapse.anatomy._parcellation import labels_of
from tractlapse.api._visits import Visits
from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.imaging._held import volume_of
from tractlapse.io.imaging.masks import cropped, marked
from tractlapse.registration._masked import Drawn, misplacement


def drawn_masks(masks: Mapping[str, Any], visits: Visits) -> list[Drawn]:
    """From each visit's image or None."""
    drawn = []
    for label, given in ((label, given) for label, given in masks.items() if given is not None):
        image = volume_of(given, f"{label}_mask")
        mask = cropped(Volume(marked(image.data), image.affine))
        if cause := misplacement(mask, visits.heads[label]):
            raise bad_file(f"{label}_mask", cause, "Check that it is this visit's, and overlays the scan")
        drawn.append(Drawn(label, "mask", mask, float(mask.data.sum()) * mask.grid.voxel_volume))
    return drawn


def own_places(regions: Any, bundles: Mapping[str, Any] | None, own_space: str | None, visits: Visits) -> list[Place]:
    if regions is None and not bundles:
        return []
    space, places = visits.space, []
    if own_space != "mni" and own_space not in space.placements:
        raise InputError(f"own_space is {own_space!r}. Say where yours lie: mni, or {' or '.join(space.placements)}.")
    if own_space == "mni":
        world = World.of_mni(visits.mni, space)
    else:
        world = World.of_visit(space.placements[own_space], f"the scan of {own_space}")
    if regions is not None:
        labels, names = labels_of(volume_of(regions, "regions"), "Region", None, "regions")
        places += place_regions(labels, names, world, space, visits.seen_by_any, "regions")
    for title, given in (bundles or {}).items():
        lines = _streamlines(given, title)
        places.append(place_bundle(title, lines, world, space, visits.seen_by_any, visits.peaks, title))
    return named(places)


def _streamlines(given: Any, title: str) -> Streamlines:
    """From arrays in RAS mm, or a StatefulTractogram in any of its spaces."""
    if hasattr(given, "to_rasmm"):
        given = given.from_sft(given.streamlines.copy(), given)
        given.to_rasmm()
        given.to_center()
    lines = [np.asarray(line, np.float32) for line in getattr(given, "streamlines", given)]
    if not all(line.ndim == 2 and line.shape[1] == 3 and np.isfinite(line).all() for line in lines):
        raise bad_file(title, "is not a list of streamlines", "Give arrays (points, 3) in RAS mm")
    return Streamlines.from_list([line for line in lines if len(line) > 1])
