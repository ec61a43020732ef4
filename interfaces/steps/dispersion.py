"""Steps of Bingham-NODDI and ND-Track."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, unmask
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume, inverse, transform
from tractlapse.core.scan import AlignedScan, Scan
from tractlapse.core.subjects import Source
from tractlapse.dispersion import report, tables
from tractlapse.dispersion.over_time import course, shared_white, tissue_classes
from tractlapse.dispersion.tracks import REGION_SEEDS, WHITE_MATTER_SEEDS, Seeding, Visitation, ball, bingham_field
from tractlapse.dispersion.tracks import visitation as visit_counts
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.results.derivatives import FINDING_GAP, write_tracts, write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json
from tractlapse.io.tabular.tables import Cell, Row, read_table, write_table
from tractlapse.lesions.visit import lookup
from tractlapse.models.noddi import Noddi, fit_noddi, unsuitable
from tractlapse.models.noddi_shells import shells_note, shells_of
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Section
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import EFFECT_COLUMNS
from tractlapse.tracking.ndtrack import BinghamField

MODEL = "model-noddibingham"


@step(base_gb=0.5, copies=0.6)
def fit_bingham_noddi(scan: AlignedScan, objection: str, threads: int, crossings: bool = True) -> Noddi | str:
    """The fit, or why there is none."""
    stopped = objection and f"Stopped by quality control: {objection}"
    return unsuitable(scan.gradients) or stopped or fit_noddi(scan, threads=threads, crossings=crossings)


@step()
def require_shells(scan: Scan, image: Source) -> None:
    """Refuse a scan that cannot support the model, which sets the run's exit status."""
    if reason := unsuitable(scan.gradients):
        raise InputError(f"{image.path}: {reason} Run this scan without dispersion and --tracker ndtrack.")


@step()
def find_shells(scan: Scan) -> str:
    """The b-values on which the visit's NODDI values depend."""
    return shells_of(scan.gradients)


@step()
def noddi_measures(fit: Noddi | str) -> dict[str, Volume]:
    """The maps that the bundle and profile tables follow over time."""
    if isinstance(fit, str):
        return {}
    return {"ndi": fit.volume(fit.ndi), "odi": fit.volume(fit.odi), "fwf": fit.volume(fit.fwf)}


@step()
def native_field(
    fit: Noddi | str, grey: Volume | None, prior: float, csf: Volume | None = None, published: bool = False
) -> BinghamField | None:
    """Where ND-Track may run on the visit's own grid."""
    if isinstance(fit, str):
        return None
    return bingham_field(fit, prior, *_on_fit(fit, fit.grid.points(fit.mask), grey, csf), published=published)


@step()
def shared_field(
    fit: Noddi | str,
    grey: Volume | None,
    prior: float,
    space: SubjectSpace,
    label: str,
    shells: None,
    csf: Volume | None = None,
    published: bool = False,
) -> BinghamField:
    """Where ND-Track may run in the subject space, once `require_shells` has passed. A stopped visit has nowhere."""
    if isinstance(fit, str):
        return BinghamField(space.grid, np.zeros(space.grid.shape, bool), np.empty((0, 6), np.float32), prior)
    points = space.placements[label].to_scan(fit.grid.points(fit.mask))
    return bingham_field(fit, prior, *_on_fit(fit, points, grey, csf), published=published)


def _on_fit(fit: Noddi, points: FloatArray, *masks: Volume | None) -> list[BoolArray | None]:
    return [unmask(lookup(mask, points), fit.mask) if mask else None for mask in masks]


@step(base_gb=0.7)
def summarise_noddi(
    fits: dict[str, Noddi | str], fields: dict[str, BinghamField], shells: dict[str, str], space: SubjectSpace | None
) -> dict[str, dict[str, Cell]]:
    """Each visit's medians, in one white-matter mask."""
    fitted = {label: fit for label, fit in fits.items() if not isinstance(fit, str)}
    classes = {
        label: Volume(tissue_classes(fit.mask, fields[label].white), fit.grid.affine) for label, fit in fitted.items()
    }
    masks = shared_white(classes, space.placements if space else {})
    rows: dict[str, dict[str, Cell]] = {label: {"note": fit} for label, fit in fits.items() if isinstance(fit, str)}
    for label, fit in fitted.items():
        protocol = {"shells": shells[label], "note": shells_note(shells[label], shells[next(iter(fitted))])}
        rows[label] = {**protocol, **tables.summary(fit, fields[label].white, masks[label])}
    return rows


@step()
def mni_regions(space: SubjectSpace, label: str, points: tuple[float, ...]) -> list[tuple[str, Volume]]:
    """A ball in the scan's world around each MNI point, with its title."""
    mni = np.reshape(points, (-1, 3))
    centres = space.placements[label].to_scan(transform(inverse(space.space_to_mni), mni))
    return [("MNI ({:g}, {:g}, {:g})".format(*point), ball(centre)) for point, centre in zip(mni, centres, strict=True)]


@step(base_gb=0.6)
def track_dispersed(
    field: BinghamField | None,
    masks: dict[str, Volume],
    points: list[tuple[str, Volume]],
    seeds: int | None,
    random_seed: int,
    threads: int,
) -> list[Visitation]:
    """A visitation map for each seed region, or else for the whole white matter."""
    if field is None:
        return []
    regions = [(label, f"the mask {label}", mask) for label, mask in masks.items()]
    regions += [(f"point{number}", *point) for number, point in enumerate(points, 1)]
    count = seeds or (REGION_SEEDS if regions else WHITE_MATTER_SEEDS)
    regions = regions or [("wholebrain", "the white matter", Volume(field.white, field.grid.affine))]
    return [visit_counts(field, Seeding(*region, count, random_seed), threads) for region in regions]


def _row(fit: Noddi | str, field: BinghamField, rows: dict[str, dict[str, Cell]] | None, label: str) -> dict[str, Cell]:
    """Without the subject's `rows`, the medians in the visit's own white matter."""
    if rows:
        return rows[label]
    return {"note": fit} if isinstance(fit, str) else tables.summary(fit, field.white)


@step()
def report_dispersion_course(rows: dict[str, dict[str, Cell]]) -> Section:
    return report.course_section(rows)


@step(base_gb=0.6)
def report_dispersion(
    label: str,
    fit: Noddi | str,
    field: BinghamField,
    visited: list[Visitation],
    derived: bool,
    rows: dict[str, dict[str, Cell]] | None = None,
) -> Section:
    if isinstance(fit, str):
        return report.refusal(label, fit)
    return report.visit_section(label, fit, field, _row(fit, field, rows, label), visited, derived=derived)


@export
def export_noddi(
    folder: Path, naming: Naming, fit: Noddi | str, field: BinghamField, rows: dict[str, dict[str, Cell]] | None = None
) -> None:
    row = _row(fit, field, rows, naming.session) | {"participant_id": naming.subject, "session_id": naming.session}
    write_table(naming.path(folder, "dispersion.tsv"), tables.COLUMNS, [row])
    if isinstance(fit, str):
        return
    for name, image in fit.maps().items():
        write_volume(naming.path(folder, f"{MODEL}_param-{name}_dwimap.nii.gz"), image)
        model = {"Description": "Bingham-NODDI", "NoiseSigma": fit.noise}
        sidecar = {"Description": tables.MAPS[name], "Model": model}
        write_json(naming.path(folder, f"{MODEL}_param-{name}_dwimap.json"), sidecar)


@export
def export_ndtrack(
    folder: Path, naming: Naming, field: BinghamField, visited: list[Visitation], formats: tuple[str, ...], threads: int
) -> None:
    """The streamlines are traced again, which is quick and keeps them out of the work folder."""
    for one in visited:
        name = f"track-ndtrack_desc-{one.seeding.name}"
        write_volume(naming.path(folder, f"{name}_visitation.nii.gz"), one.counts)
        write_tracts(
            naming.path(folder, f"{name}_tractogram"),
            one.seeding.track(field, threads),
            field.grid,
            formats,
            gap=FINDING_GAP,
        )


@step()
def gather_dispersion(files: list[Source]) -> list[dict[str, Cell]]:
    return [row for file in files for row in read_table(file.path)]


@step()
def model_dispersion(rows: list[dict[str, Cell]], design: Design) -> list[Row]:
    return course(rows, design)


@step()
def report_dispersion_group(
    rows: list[dict[str, Cell]], effects: Sequence[Row] = (), design: Design | None = None
) -> Section:
    return report.group_section(rows, effects, design)


@export
def export_dispersion_group(folder: Path, rows: list[dict[str, Cell]], effects: Sequence[Row] = ()) -> None:
    write_table(folder / report.COURSE_FILE, EFFECT_COLUMNS, effects)
    write_table(folder / "group" / "dispersion.tsv", tables.COLUMNS, rows)
