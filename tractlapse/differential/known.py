"""The named bundles that findings are matched to, in the subject space."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from tractlapse.bundles.gates import MNI_CORNERS, match_protocols
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import grid_around, inverse, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.change import FibreChange
from tractlapse.differential.pathways import MOST_OF_A_BUNDLE
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.registration.space import SubjectSpace
from tractlapse.tracking.core import Walk
from tractlapse.tracking.fibres import track_fibres

SEED_SPACING_MM = 2.25
FEWEST_STREAMLINES = 10


def known_bundles(
    change: FibreChange, space: SubjectSpace, atlas: Mapping[str, Path]
) -> Iterator[tuple[str, Streamlines]]:
    """The user's atlas if there is one, else the subject's own tracts that pass the built-in protocols."""
    if space.template_doubt:
        return
    for name, path in atlas.items():
        yield name, read_tracts(path).transformed(inverse(space.space_to_mni))
    if not atlas:
        streamlines = track_fibres(change.fibres, np.isfinite(change.change), _seeds(space), Walk(min_length_mm=30))
        for title, passing in match_protocols(streamlines.transformed(space.space_to_mni)).items():
            if passing.sum() >= FEWEST_STREAMLINES:
                yield title, streamlines.keep(passing)


def _naming_bundles(change: FibreChange, space: SubjectSpace, atlas: Mapping[str, Path]) -> dict[str, Streamlines]:
    """As much of each known bundle as naming uses."""
    return {name: lines.keep(lines.spread(MOST_OF_A_BUNDLE)) for name, lines in known_bundles(change, space, atlas)}


def _seeds(space: SubjectSpace) -> FloatArray:
    """Fixed in MNI space. Seeds dealt over the white matter would all move when one voxel joins or leaves it."""
    points = grid_around(MNI_CORNERS, SEED_SPACING_MM, 0).points()
    points += SEED_SPACING_MM * np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
    return transform(inverse(space.space_to_mni), points)
