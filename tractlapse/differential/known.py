"""The named bundles that findings are matched to, in the subject space."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from tractlapse.bundles.gates import match_protocols
from tractlapse.differential.change import FibreChange
from tractlapse.differential.findings import conventional
from tractlapse.geometry import inverse
from tractlapse.io.tracts import read_tracts
from tractlapse.registration.space import SubjectSpace
from tractlapse.streamlines import Streamlines

SEEDS = 80_000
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
        streamlines = conventional(change, SEEDS)
        for title, passing in match_protocols(streamlines.transformed(space.space_to_mni)).items():
            if passing.sum() >= FEWEST_STREAMLINES:
                yield title, streamlines.keep(passing)
