"""A user's masks, regions and bundles, in memory."""

from collections.abc import Mapping, Sequence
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


def by_visit(name: str, given: Any, labels: Sequence[str]) -> dict[str, Any]:
    """The argument `name`, which is one image, a list with an image or None for each visit, or a dict of some."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        several = given if isinstance(given, list | tuple) else [given]
        if len(several) != len(labels):
            raise InputError(f"{name} has {len(several)} entries for {len(labels)} visits. Give one or None for each.")
        given = dict(zip(labels, several, strict=True))
    if strangers := [label for label in given if label not in labels]:
        raise InputError(f"{name} names {strangers[0]!r}, but the visits are {', '.join(labels)}.")
    return {label: image for label, image in given.items() if image is not None}


def drawn_masks(masks: Mapping[str, Any], visits: Visits, name: str = "{}_mask") -> list[Drawn]:
    """From each visit's image or None. `name` is the pattern of what errors call one."""
    drawn = []
    for label, given in ((label, given) for label, given in masks.items() if given is not None):
        image = volume_of(given, name.format(label))
        mask = cropped(Volume(marked(image.data), image.affine))
        if cause := misplacement(mask, visits.heads[label]):
            raise bad_file(name.format(label), cause, "Check that it is this visit's, and overlays the scan")
        drawn.append(Drawn(label, "mask", mask, float(mask.data.sum()) * mask.grid.voxel_volume))
    return drawn


def cavities_of(given: Any, visits: Visits) -> list[Drawn]:
    return drawn_masks(by_visit("cavities", given, list(visits.each)), visits, "The cavity of {}")


def own_places(
    regions: Any, bundles: Mapping[str, Any] | None, own_space: str | None, visits: Visits, taken: Sequence[str] = ()
) -> list[Place]:
    """`taken` are names that built-in bundles have."""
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
    return named(places, taken)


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
