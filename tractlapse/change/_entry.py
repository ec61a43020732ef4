"""The way into the test of change, for the steps and for `detect_change` alike. `conclude` then gives the verdict."""

from collections.abc import Sequence
from dataclasses import replace

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change.evidence import Evidence, examine
from tractlapse.change.fibres import TooLittleWhiteMatter
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.registration.space import SubjectSpace


def examine_visits(
    scans: Sequence[AlignedScan],
    times: Sequence[float],
    space: SubjectSpace,
    sham: Evidence | None,
    threads: int,
    anatomy: Anatomy | None = None,
    expect: Sequence[str] = (),
    excluded: Volume | None = None,
    labels: Sequence[str] = (),
) -> Evidence | None:
    """Test the straight line through the visits at `times`. None when they share too little white matter."""
    try:
        found = examine(
            scans,
            times,
            space_to_mni=space.space_to_mni,
            scale=space.scale,
            sham=sham,
            threads=threads,
            anatomy=anatomy,
            expect=expect,
            excluded=excluded,
            warps=[space.placements[label].warp for label in labels],
        )
    except TooLittleWhiteMatter:
        return None
    if not space.template_doubt:
        return found
    # A rough fit to the template is enough to be wary of the brainstem, but not to give coordinates.
    return replace(found, regions=tuple(replace(region, centre_mni=(), side=None) for region in found.regions))
