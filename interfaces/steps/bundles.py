"""Steps of the bundles analysis."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tractlapse.anatomy._own import Place
from tractlapse.anatomy._peaks import Peaks
from tractlapse.bundles import summary as cohort
from tractlapse.bundles._course import SUBJECT_CHANGE_COLUMNS, change_rows
from tractlapse.bundles._own import as_template_bundles
from tractlapse.bundles._visit import measure_visit, template_streamlines, tracker_for, visit_streamlines
from tractlapse.bundles.deformation import Deformation, measure_deformation
from tractlapse.bundles.gates import Gating, place_protocols
from tractlapse.bundles.measures import Coverage, VisitBundles, VisitView, unmeasured
from tractlapse.bundles.protocols import Protocol
from tractlapse.bundles.rois import DrawnGate, gate_ending, manual_gatings, redrawn
from tractlapse.bundles.tables import DEFORMATION_COLUMNS, bundle_columns, bundle_rows, deformation_rows
from tractlapse.bundles.template import METHOD, TemplateBundle, bridged, template_bundles
from tractlapse.bundles.tracking import _choose_tracking
from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import Volume
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.interfaces.steps.tensors import usable
from tractlapse.io.results.derivatives import BUNDLE_GAP, write_tracts, write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.studies._exclusions import Choice
from tractlapse.io.tabular.tables import VISIT_COLUMNS, Column, Row, read_table, write_table
from tractlapse.models.tensor import TensorField
from tractlapse.quality.scan import ScanQuality, _caveat
from tractlapse.registration._maps import Maps, images_of
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.standard import MniMap
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.cohort import Design
from tractlapse.tracking.ndtrack import BinghamField

TABLE = "desc-bundles_measures.tsv"
CHANGES = "desc-bundles_change.tsv"
Gatings = dict[str, list[Gating]]  # by method


@step(base_gb=0.5)
def place_gates(
    protocols: tuple[Protocol, ...], mni: MniMap, space: SubjectSpace, like: Sequence[Gating] = ()
) -> list[Gating]:
    """Carry the protocols' gates from MNI space to the subject space. They are to be tracked `like` the template's."""
    crossing = {one.name for one in like if one.crossing}
    placed = place_protocols(protocols, space.grid, mni.to_mni, mni.doubt, mni.warp.apply)
    return [replace(one, crossing=True) if one.name in crossing else one for one in placed]


@step(base_gb=0.5)
def choose_tracking(
    gatings: list[Gating], template: TensorField, coverage: Coverage, peaks: Peaks, threads: int
) -> list[Gating]:
    """Decide for all visits which of the user's bundles are tracked along the fibre peaks."""
    return _choose_tracking(gatings, tracker_for(template, coverage, peaks=peaks), threads)


@step(base_gb=0.4)
def redraw_gates(placed: list[Gating], drawn: list[DrawnGate], space: SubjectSpace) -> list[Gating]:
    """Put the user's gates for the template in place of ours."""
    return redrawn(placed, drawn, space.grid)


@step(base_gb=0.4)
def read_manual_gates(known: list[Gating], drawn: list[DrawnGate], space: SubjectSpace, label: str) -> list[Gating]:
    """The user's gates for one visit."""
    return manual_gatings(known, drawn, label, space.grid, space.placements[label].from_scan)


@step(base_gb=0.4)
def find_coverage(
    fields: list[TensorField], seen: list[BoolArray], objections: list[str], excluded: BoolArray | None = None
) -> Coverage:
    """The part of the brain that is tracked at every visit."""
    chosen = usable(objections)
    return Coverage.of([fields[index].mask for index in chosen], [seen[index] for index in chosen], excluded)


@step(base_gb=0.4)
def bridge_template(
    template: TensorField, fields: list[TensorField], objections: list[str], excluded: BoolArray
) -> TensorField:
    """The template with the tissue that a visit still shows in place of a tumour or a cavity."""
    return bridged(template, [fields[index] for index in usable(objections)], excluded)


@step(base_gb=0.5)
def preselect_bundles(
    template: TensorField, coverage: Coverage, gatings: list[Gating], threads: int, peaks: Peaks | None = None
) -> list[TemplateBundle]:
    """Track the template, for the streamlines that every visit is sampled along."""
    return template_bundles(template, coverage, gatings, threads, peaks)


@step(base_gb=0.5)
def join_own_places(
    fixed: list[TemplateBundle], places: list[Place], template: TensorField, coverage: Coverage
) -> list[TemplateBundle]:
    """The template's bundles, and after them the user's regions and bundles."""
    return fixed + as_template_bundles(places, template, coverage)


@step(base_gb=0.5)
def select_bundles(
    field: TensorField,
    coverage: Coverage,
    dispersion: BinghamField | None,
    random_seed: int,
    gatings: Gatings,
    seen: BoolArray,
    space: SubjectSpace,
    label: str,
    noddi: dict[str, Volume] | None,
    quality: ScanQuality,
    objection: str,
    threads: int,
    fixed: Sequence[TemplateBundle] = (),
    shells: str = "",
    peaks: Peaks | None = None,
    maps: Maps | None = None,
) -> VisitBundles:
    """Track the whole brain and measure what passes each method's gates, and sample the template's bundles."""
    if objection:
        why = f"stopped by quality control: {objection}"
        every = gatings | {METHOD: [one.gating for one in fixed]}
        return VisitBundles(0.0, [unmeasured(one, method, why) for method, some in every.items() for one in some])
    view = VisitView(field, seen, coverage, space.placements[label].to_scan, noddi, _caveat(quality), images_of(maps))
    tracker = tracker_for(field, coverage, dispersion, random_seed, peaks)
    return measure_visit(view, tracker, gatings, fixed, shells, threads)


@step(base_gb=0.4)
def check_deformation(
    template: TensorField, fields: list[TensorField], objections: list[str], threads: int
) -> Deformation | None:
    """Register a visit to the baseline, the first of `fields`, and measure the displacement on the skeleton."""
    return None if any(objections) else measure_deformation(template, fields[0], fields[1], threads)


@step(base_gb=0.5, copies=0.5)
def estimate_changes(
    tensors: dict[str, TensorField],
    visits: dict[str, VisitBundles],
    fixed: list[TemplateBundle],
    coverage: Coverage,
    days: dict[str, float | None],
    space: SubjectSpace | None = None,
) -> list[Row]:
    """Each bundle's change, with intervals from the subject's own noise."""
    return change_rows(tensors, visits, fixed, coverage, days, space.space_to_mni if space else None)


@export
def export_changes(folder: Path, changes: list[Row], naming: Naming) -> None:
    rows = [{"participant_id": naming.subject, **row} for row in changes]
    write_table(naming.path(folder, CHANGES), SUBJECT_CHANGE_COLUMNS, rows)


@export
def export_gates(folder: Path, gatings: list[Gating], space: SubjectSpace, naming: Naming) -> None:
    for gating in gatings:
        for gate in gating.gates:
            write_volume(naming.path(folder, gate_ending(gating, gate), "gates"), gate.volume(space.grid))


@export
def export_bundles(
    folder: Path,
    field: TensorField,
    coverage: Coverage,
    dispersion: BinghamField | None,
    random_seed: int,
    gatings: Gatings,
    found: VisitBundles,
    formats: tuple[str, ...],
    naming: Naming,
    peaks: Peaks | None = None,
) -> None:
    """The streamlines are tracked again from their seeds, which spares the work folder."""
    if not any(len(one.seeds) and one.method != "atlas" for one in found.bundles):
        return
    for one, lines in visit_streamlines(tracker_for(field, coverage, dispersion, random_seed, peaks), gatings, found):
        stem = naming.path(folder, f"space-subject_tract-{one.bundle}_desc-{one.method}_tractogram")
        write_tracts(stem, lines, field.grid, formats, gap=BUNDLE_GAP)


@export
def export_template_bundles(
    folder: Path,
    template: TensorField,
    coverage: Coverage,
    fixed: list[TemplateBundle],
    formats: tuple[str, ...],
    naming: Naming,
    peaks: Peaks | None = None,
) -> None:
    for name, lines in template_streamlines(template, coverage, fixed, peaks).items():
        stem = naming.path(folder, f"space-subject_tract-{name}_desc-{METHOD}_tractogram")
        write_tracts(stem, lines, template.grid, formats, gap=BUNDLE_GAP)


@export
def export_measures(
    folder: Path,
    visits: dict[str, VisitBundles],
    deformations: dict[str, Deformation | None],
    baseline: str,
    naming: Naming,
) -> None:
    rows = bundle_rows(naming.subject, visits, deformations)
    write_table(naming.path(folder, TABLE), bundle_columns(rows), rows)
    if deformations:
        moved = deformation_rows(naming.subject, baseline, deformations)
        write_table(naming.path(folder, "desc-skeleton_deformation.tsv"), DEFORMATION_COLUMNS, moved)


@step()
def gather_bundles(tables: list[Source], choice: Choice | None = None) -> list[Row]:
    """The subjects' rows."""
    rows: list[Row] = [row for table in tables for row in read_table(table.path)]
    if choice is None:
        return rows
    choice.require_among({str(row["bundle"]) for row in rows})
    keys = ("participant_id", "session_id", "bundle")
    return [row for row in rows if choice.keeps(*(str(row[key] or "") for key in keys))]


@step()
def summarise_bundles(rows: list[Row], design: Design, plan: Grouping | None = None) -> cohort.Summary:
    """Reliability, the comparison of methods, the models of change, and the size of a trial."""
    return cohort.summarise(rows, design, plan)


@export
def export_group_bundles(folder: Path, rows: list[Row]) -> None:
    write_table(folder / "group" / "bundles.tsv", bundle_columns(rows), rows)


@export
def export_bundle_statistics(folder: Path, summary: cohort.Summary) -> None:
    write_table(folder / "group" / "bundles_reliability.tsv", cohort.RELIABILITY_COLUMNS, summary.reliability)
    write_table(folder / "group" / "bundles_methods.tsv", cohort.METHOD_COLUMNS, summary.methods)
    write_table(folder / "group" / "bundles_change.tsv", cohort.CHANGE_COLUMNS, summary.change)
    write_table(folder / "group" / "bundles_template_change.tsv", cohort.CHANGE_COLUMNS, summary.template_change)
    write_table(folder / "group" / "bundles_trial.tsv", cohort.PLAN_COLUMNS, summary.trials)


@export
def export_visit_table(folder: Path, name: str, rows: list[dict[str, str | float | None]]) -> None:
    """What `tractlapse stats` needs beside a table of measures."""
    known = VISIT_COLUMNS | {"days": Column("Since the subject's first visit")}
    others = {key: Column("From the study's own tables or sidecars") for row in rows for key in row if key not in known}
    write_table(folder / "group" / f"{name}_visits.tsv", known | others, rows)
