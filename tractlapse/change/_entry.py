"""The way into the test of change, for the steps and for `detect_change` alike. `conclude` then gives the verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tractlapse.change.evidence import Evidence, examine
from tractlapse.change.fibres import TooLittleWhiteMatter
from tractlapse.change.names import Names, name_regions
from tractlapse.core.geometry import inverse
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.known import known_bundles
from tractlapse.registration.space import SubjectSpace


def examine_visits(
    scans: Sequence[AlignedScan], times: Sequence[float], space: SubjectSpace, sham: Evidence | None, threads: int
) -> Evidence | None:
    """Test the straight line through the visits at `times`. None when they share too little white matter."""
    try:
        found = examine(scans, times, space_to_mni=space.space_to_mni, scale=space.scale, sham=sham, threads=threads)
    except TooLittleWhiteMatter:
        return None
    if not space.template_doubt:
        return found
    # A rough fit to the template is enough to be wary of the brainstem, but not to give coordinates.
    return replace(found, regions=tuple(replace(region, centre_mni=()) for region in found.regions))


def name_evidence(
    evidence: Evidence | None,
    comparisons: Sequence[Comparison],
    space: SubjectSpace,
    compared_in: SubjectSpace,
    atlas: Mapping[str, Path],
    known: Mapping[str, Streamlines] | None = None,
) -> Names:
    """Name the regions, and give each named pathway its limit. The paper's recipe compares in another space."""
    change = next((one.change for one in comparisons if one.change is not None), None)
    if evidence is None or change is None:
        return Names((), {})
    to_space = np.asarray(inverse(space.space_to_mni) @ compared_in.space_to_mni)
    bundles = known_bundles(change, compared_in, atlas) if known is None else known.items()
    return name_regions(evidence, space, ((name, lines.transformed(to_space)) for name, lines in bundles))
