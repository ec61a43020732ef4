"""Group steps of differential tractography."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tractlapse.change.cohort import (
    COLUMNS,
    FDR_COLUMNS,
    GROUP_REGION_COLUMNS,
    TREND_COLUMNS,
    CohortChange,
    Followup,
    gather,
)
from tractlapse.change.group_report import cohort_section
from tractlapse.core.subjects import Source
from tractlapse.differential.outputs import MNI
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.storage.files import read_record
from tractlapse.io.tabular.tables import read_table, write_table
from tractlapse.report.blocks import Section


@step(base_gb=0.8)
def gather_differential(
    files: dict[tuple[str, str], dict[str, Source]],
    groups: dict[str, str],
    control: str | None,
    trends: dict[str, Source] | None = None,
    warned: dict[str, dict[str, str]] | None = None,
) -> CohortChange:
    """`files` holds, for each subject and visit, a comparison's files under a pair's names for them."""
    summaries = {participant: read_record(source.path) for participant, source in (trends or {}).items()}
    followups = []
    for (participant, session), own in files.items():
        one, warnings = _followup(participant, session, own), (warned or {}).get(participant, {})
        about = (warnings[visit] for visit in (one.summary.get("baseline"), session) if visit in warnings)
        followups.append(replace(one, warnings=tuple(about)))
    return gather(followups, groups, control, summaries)


def _followup(participant: str, session: str, files: dict[str, Source]) -> Followup:
    checks = read_record(files["qc.json"].path)["checks"]
    if not {"summary.json", "decrease_mni.nii.gz"} <= files.keys():
        return Followup(participant, session, checks, {}, [], None)
    decrease, regions = (
        np.packbits(read_volume(files[name].path).data > 0) if name in files else None
        for name in ("decrease_mni.nii.gz", "regions_mni.nii.gz")
    )
    summary, sweep = read_record(files["summary.json"].path), read_table(files["sweep.tsv"].path)
    return Followup(
        participant, session, checks, summary, sweep, decrease, regions, _motion(files, session, summary["baseline"])
    )


def _motion(files: dict[str, Source], *sessions: str) -> float | None:
    """`files` also holds each visit's confounds under its label."""
    tables = [read_table(files[session].path)[1:] for session in sessions if session in files]
    return max(
        (float(np.mean([float(row["framewise_displacement"] or 0) for row in rows])) for rows in tables), default=None
    )


@export
def export_differential(folder: Path, cohort: CohortChange) -> None:
    write_table(folder / "group/differential.tsv", COLUMNS, cohort.rows)
    write_volume(folder / f"group/{MNI}_desc-decrease_frequency.nii.gz", cohort.frequency, in_mni=True)
    write_table(folder / "group/differential_regions.tsv", GROUP_REGION_COLUMNS, cohort.regions)
    if cohort.region_frequency:
        write_volume(folder / f"group/{MNI}_desc-regions_frequency.nii.gz", cohort.region_frequency, in_mni=True)
    if cohort.trends:
        write_table(folder / "group/differential_trend.tsv", TREND_COLUMNS, cohort.trends)
    if cohort.rates:
        write_table(folder / "group/differential_fdr.tsv", FDR_COLUMNS, cohort.rates)


@step()
def report_differential(cohort: CohortChange, groups: dict[str, str]) -> Section:
    return cohort_section(cohort, groups)
