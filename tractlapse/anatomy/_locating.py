"""From a subject's aligned scans to its anatomy."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.anatomy._atlas import atlas_pathways
from tractlapse.anatomy._pathways import Anatomy, find_pathways
from tractlapse.anatomy._peaks import Peaks, find_fibre_peaks
from tractlapse.anatomy._standard import map_to_standard
from tractlapse.core.arrays import BoolArray
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.standard import MniMap


def find_anatomy(
    scans: Sequence[AlignedScan],
    space: SubjectSpace,
    *,
    seen: BoolArray | None = None,
    atlas: Mapping[str, Streamlines] | None = None,
    threads: int = 1,
) -> Anatomy:
    """The fibres, the map to MNI space and the named pathways of scans that are aligned in `space`.

    `seen` is the field of view on the space's grid; by default it is where the space's mean images hold any signal.
    `atlas` holds bundles in MNI space by title, which then stand for the built-in pathways.
    """
    seen = np.asarray((space.b0 > 0) | space.mask) if seen is None else seen
    mni = map_to_standard(scans, seen, space.space_to_mni, threads)
    return anatomy_of(find_fibre_peaks(scans, threads), mni, space, atlas, threads)


def anatomy_of(
    peaks: Peaks, mni: MniMap, space: SubjectSpace, atlas: Mapping[str, Streamlines] | None = None, threads: int = 1
) -> Anatomy:
    """The pathways, unless the brain is too unlike the template for any name to hold."""
    if doubt := space.template_doubt or mni.doubt:
        return Anatomy(peaks, doubt=doubt)
    return atlas_pathways(peaks, mni, atlas, threads) if atlas else find_pathways(peaks, mni, threads=threads)
