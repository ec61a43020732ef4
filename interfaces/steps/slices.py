"""The step that prepares the slice browser."""

from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.errors import InputError
from tractlapse.core.scan import AlignedScan, Head
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import step
from tractlapse.io.imaging.images import read_volume
from tractlapse.registration.multimodal import register_anatomy
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Section
from tractlapse.report.slices import images_of, slices_section, viewing_grid


@step(base_gb=0.9, copies=0.5)
def report_slices(
    scans: dict[str, AlignedScan],
    heads: dict[str, Head],
    t1ws: dict[str, Source],
    space: SubjectSpace,
    baseline: str,
    threads: int,
) -> Section:
    """A T1w that cannot be used is left out with a note, since nothing but a picture rests on it."""
    grid, notes = viewing_grid(space, len(scans)), {}

    def t1w(label: str) -> FloatArray | None:
        try:
            anatomy = register_anatomy(heads[label], read_volume(t1ws[label].path))
        except InputError:
            notes[label] = "cannot be read"
            return None
        if not anatomy.trusted:
            notes[label] = anatomy.objection
            return None
        points = space.placements[label].to_scan(space.grid.points(scans[label].mask))
        return anatomy.image.sample(anatomy.shifts.undistorted(points) if anatomy.shifts else points)

    images = map_threads(lambda one: images_of(scans[one], t1w(one) if one in t1ws else None, grid), scans, threads)
    told = [f"The T1w of {label} is not shown: it {notes[label]}." for label in scans if label in notes]
    return slices_section(dict(zip(scans, images, strict=True)), baseline, told)
