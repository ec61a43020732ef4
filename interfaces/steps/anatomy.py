"""Steps of the subject's anatomy: its map to MNI space, its fibres, and its named pathways."""

from pathlib import Path

from tractlapse.anatomy._files import write_pathways, write_warps
from tractlapse.anatomy._locating import anatomy_of
from tractlapse.anatomy._parcellation import Parcellation, read_parcellation
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._peaks import Peaks, find_fibre_peaks
from tractlapse.anatomy._standard import map_to_standard
from tractlapse.core.arrays import BoolArray
from tractlapse.core.scan import AlignedScan, Head
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.interfaces.steps.tensors import usable
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.naming import Naming
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.standard import MniMap


@step(base_gb=0.6, copies=0.5)
def map_subject(
    scans: list[AlignedScan],
    objections: list[str],
    seen: BoolArray,
    space: SubjectSpace,
    threads: int,
    excluded: BoolArray | None = None,
) -> MniMap:
    """Register the visits that passed quality control to MNI space, together and nonlinearly."""
    seen = seen if excluded is None else seen & ~excluded
    return map_to_standard([scans[index] for index in usable(objections)], seen, space.space_to_mni, threads)


@step(base_gb=0.5, copies=0.5)
def find_subject_peaks(scans: list[AlignedScan], objections: list[str], threads: int) -> Peaks:
    """The fibres that those visits show together."""
    return find_fibre_peaks([scans[index] for index in usable(objections)], threads)


@step(base_gb=0.5)
def track_pathways(peaks: Peaks, mni: MniMap, space: SubjectSpace, atlas: dict[str, Source], threads: int) -> Anatomy:
    """The built-in pathways, or those of the user's atlas."""
    return anatomy_of(peaks, mni, space, {name: read_tracts(source.path) for name, source in atlas.items()}, threads)


@step(base_gb=0.5)
def load_parcellation(image: Source, names: Source) -> Parcellation:
    """The user's parcels in MNI space."""
    return read_parcellation(image.path, names.path)


@export
def export_anatomy(
    folder: Path,
    anatomy: Anatomy,
    space: SubjectSpace,
    head: Head,
    baseline: str,
    formats: tuple[str, ...],
    naming: Naming,
) -> None:
    """A map that is in doubt is not written."""
    write_pathways(folder, naming, anatomy, space.placements[baseline], head.grid, formats)
    if anatomy.mni:
        write_warps(folder, naming, anatomy.mni, space.placements[baseline], space.grid.points(space.mask)[::7])
