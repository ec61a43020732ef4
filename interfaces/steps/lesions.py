"""Steps of the lesion profiles."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Head
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.imaging.masks import MaskFile, read_mask
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.tabular.tables import read_table, write_table
from tractlapse.lesions import statistics, tables
from tractlapse.lesions._drawn import DrawnParts
from tractlapse.lesions._subject import profile_visits
from tractlapse.lesions.analysis import Findings
from tractlapse.lesions.cohort_model import COURSE_COLUMNS, course
from tractlapse.lesions.columns import LESION_COLUMNS, PATIENT_COLUMNS, POINT_COLUMNS
from tractlapse.lesions.group_report import COURSE_FILE, group_section
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.report import subject_section
from tractlapse.lesions.tables import Rows
from tractlapse.lesions.visit import Masks
from tractlapse.models.tensor import TensorField
from tractlapse.registration._masked import Drawn
from tractlapse.registration.multimodal import Anatomy
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Section
from tractlapse.stats.cohort import Design


@step(base_gb=1.2)
def profile_lesions(
    tensors: dict[str, TensorField],
    masks: dict[str, dict[str, Volume | None]],
    t1w: dict[str, Anatomy | None],
    objections: dict[str, str],
    space: SubjectSpace | None,
    tracts: tuple[str, list[Source]] | None,
    random_seed: int,
    threads: int,
    outlines: Sequence[Drawn] = (),
    files: dict[str, MaskFile | None] | None = None,
    drawn_on: dict[str, Anatomy | None] | None = None,
) -> dict[str, Findings]:
    """Every visit's lesions, on fibres that the visits share. `tracts` names the visit whose world they lie in."""
    given = {label: Masks(own["lesion"], own["enhancing"], own["grey"], own["csf"]) for label, own in masks.items()}
    for label, file in (files or {}).items():
        drawn = DrawnParts.of(read_mask(file), (drawn_on or {}).get(label)) if file else None
        cavities = tuple(one.image for one in outlines if one.visit == label)
        given[label] = replace(given[label], excluded=cavities, drawn=drawn)
    paths = (tracts[0], [file.path for file in tracts[1]]) if tracts else None
    return profile_visits(tensors, given, t1w, objections, space, paths, random_seed, threads)


@step()
def skip_lesions(labels: list[str]) -> dict[str, Findings]:
    """A subject without masks, such as a control."""
    return {label: Findings([], problem="There is no lesion mask for this subject.") for label in labels}


@step(base_gb=0.7)
def report_lesions(
    findings: dict[str, Findings],
    heads: dict[str, Head],
    anatomies: dict[str, dict[str, Anatomy]],
    model: tuple[float, ...],
    tracked: bool,
) -> Section:
    images = {
        label: {"b = 0": Volume(head.b0, head.affine)} | {kind: one.image for kind, one in anatomies[label].items()}
        for label, head in heads.items()
    }
    return subject_section(findings, images, DamageModel(*model), tracked=tracked)


@export
def export_lesions(folder: Path, subject: str, findings: dict[str, Findings], model: tuple[float, ...]) -> None:
    for label, found in findings.items():
        naming, rows = Naming(subject, label), tables.tabulate(findings, label, DamageModel(*model))
        for ending, columns, part in (
            ("desc-patient_lesions.tsv", PATIENT_COLUMNS, rows.patient),
            ("desc-each_lesions.tsv", LESION_COLUMNS, rows.lesions),
            ("desc-points_lesions.tsv", POINT_COLUMNS, rows.points),
        ):
            named = (row | {"participant_id": subject, "session_id": label} for row in part)
            write_table(naming.path(folder, ending), columns, named)
        if found.numbers:
            write_volume(naming.path(folder, "desc-lesions_dseg.nii.gz"), found.numbers)


@step()
def gather_lesions(patients: list[Source], lesions: list[Source], design: Design | None = None) -> dict[str, Rows]:
    """The cohort's tables, the paper's statistics, and the longitudinal model."""
    rows, each = ([row for file in files for row in read_table(file.path)] for files in (patients, lesions))
    paper = {"tests": statistics.paired_tests(rows), "lines": statistics.regressions(rows)}
    effects = [dict(row) for row in course(rows, design)] if design else []
    return {"rows": rows, "each": each, "effects": effects} | paper


@step()
def report_lesions_group(cohort: dict[str, Rows], model: tuple[float, ...], design: Design | None = None) -> Section:
    return group_section(
        cohort["rows"], cohort["tests"], cohort["lines"], DamageModel(*model), cohort["effects"], design
    )


@export
def export_lesions_group(folder: Path, cohort: dict[str, Rows]) -> None:
    write_table(folder / "group/lesions.tsv", PATIENT_COLUMNS, cohort["rows"])
    write_table(folder / "group/lesions_each.tsv", LESION_COLUMNS, cohort["each"])
    write_table(folder / COURSE_FILE, COURSE_COLUMNS, cohort["effects"])
    write_table(folder / "group/lesions_tests.tsv", statistics.TEST_COLUMNS, cohort["tests"])
    write_table(folder / "group/lesions_regressions.tsv", statistics.REGRESSION_COLUMNS, cohort["lines"])
