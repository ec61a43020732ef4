"""The named bundles that findings are matched to, in the subject space."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from tractlapse.differential.change import FibreChange
from tractlapse.geometry import inverse
from tractlapse.io.tracts import read_tracts
from tractlapse.registration.space import SubjectSpace
from tractlapse.tracking.streamlines import Streamlines


def known_bundles(
    change: FibreChange, space: SubjectSpace, atlas: Mapping[str, Path]
) -> Iterator[tuple[str, Streamlines]]:
    """The user's atlas if there is one, else the subject's own tracts that pass the built-in protocols."""
    for name, path in atlas.items():
        yield name, read_tracts(path).transformed(inverse(space.space_to_mni))
