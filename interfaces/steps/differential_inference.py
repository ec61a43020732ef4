"""Steps of the test of change, for one comparison and for the trend over all visits."""

from pathlib import Path

import numpy as np

from tractlapse.anatomy._disconnection import disconnections, write_disconnections
from tractlapse.anatomy._parcellation import Parcellation
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change._entry import examine_visits
from tractlapse.change._outputs import output_path, write_regions_in_mni
from tractlapse.change._released.names import name_regions
from tractlapse.change.conclusion import _conclude_trend
from tractlapse.change.evidence import Evidence
from tractlapse.change.files import write_test
from tractlapse.change.names import Names, names_of
from tractlapse.change.report import pictures_section
from tractlapse.change.trend import FEWEST_VISITS, Series, series_of, trend_section, write_trend
from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import Volume, inverse
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.core.subjects import Source
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.known import known_bundles
from tractlapse.differential.outputs import PairIdentity
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.results.naming import Naming
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Section


@step(base_gb=0.7, copies=0.5)
def examine_pair(
    comparison: Comparison,
    scans: list[AlignedScan],
    space: SubjectSpace,
    sham: Evidence | None,
    threads: int,
    anatomy: Anatomy | None = None,
    expect: tuple[str, ...] = (),
    excluded: BoolArray | None = None,
    labels: tuple[str, ...] = (),
) -> Evidence | None:
    """Test for change along the fibres."""
    comparison.require_change()
    return examine_visits(scans, (0, 1), space, sham, threads, anatomy, expect, _as_image(excluded, space), labels)


@step()
def choose_series(days: dict[str, float | None], comparisons: dict[str, Comparison]) -> Series:
    """The visits that enter the trend."""
    return series_of(days, comparisons)


@step(base_gb=0.8, copies=1.0)
def examine_trend(
    series: Series,
    scans: dict[str, AlignedScan],
    space: SubjectSpace,
    sham: Evidence | None,
    threads: int,
    anatomy: Anatomy | None = None,
    expect: tuple[str, ...] = (),
    excluded: BoolArray | None = None,
) -> Evidence | None:
    """Test each fibre's slope over the visits."""
    if len(series.labels) < FEWEST_VISITS:
        return None
    return examine_visits(
        [scans[label] for label in series.labels],
        series.times,
        space,
        sham,
        threads,
        anatomy,
        expect,
        _as_image(excluded, space),
        series.labels,
    )


@step()
def list_regions(evidence: Evidence | None) -> Names:
    """The named regions, and each pathway's limit."""
    return names_of(evidence)


@export
def export_disconnections(
    folder: Path, evidence: Evidence | None, anatomy: Anatomy, parcellation: Parcellation, trend: bool, naming: Naming
) -> None:
    changed = [np.isin(np.arange(anatomy.peaks.amounts.size), one) for one in (evidence.changed if evidence else ())]
    ending = f"desc-{'trendDisconnection' if trend else 'disconnection'}_stats.tsv"
    path = naming.path(folder, ending if naming.subject else "disconnection.tsv")
    write_disconnections(path, disconnections(anatomy, parcellation, changed))


@step(base_gb=0.7)
def label_regions(
    evidence: Evidence | None,
    comparisons: list[Comparison],
    space: SubjectSpace,
    compared_in: SubjectSpace,
    atlas: dict[str, Source],
    known: dict[str, Streamlines] | None = None,
) -> Names:
    """Name the regions by the nearest known streamlines, for graphs that have no anatomy."""
    change = next((one.change for one in comparisons if one.change is not None), None)
    if evidence is None or change is None:
        return Names((), {})
    to_space = np.asarray(inverse(space.space_to_mni) @ compared_in.space_to_mni)
    paths = {name: source.path for name, source in atlas.items()}
    bundles = known_bundles(change, compared_in, paths) if known is None else known.items()
    return name_regions(evidence, space, ((name, lines.transformed(to_space)) for name, lines in bundles))


@export
def export_regions(
    folder: Path,
    evidence: Evidence | None,
    names: Names,
    comparison: Comparison,
    space: SubjectSpace,
    identity: PairIdentity,
    formats: tuple[str, ...],
    naming: Naming,
    anatomy: Anatomy | None = None,
) -> None:
    baseline, grid = space.placements[identity.baseline], comparison.grids[0]
    write_test(lambda name: output_path(folder, naming, name), evidence, names, baseline, grid, formats)
    write_regions_in_mni(folder, naming, evidence, space, anatomy.mni.warp if anatomy and anatomy.mni else None)


@export
def export_trend(
    folder: Path,
    evidence: Evidence | None,
    names: Names,
    series: Series,
    space: SubjectSpace,
    identity: PairIdentity,
    formats: tuple[str, ...],
    naming: Naming,
) -> None:
    write_trend(
        folder, naming, _conclude_trend(evidence, names, series.checks, series.labels), series, space, identity, formats
    )


@step()
def report_trend(evidence: Evidence | None, names: Names, series: Series, identity: PairIdentity) -> Section:
    return trend_section(_conclude_trend(evidence, names, series.checks, series.labels), series, identity)


@step()
def report_regions(evidence: Evidence | None, names: Names, space: SubjectSpace, title: str) -> Section:
    return pictures_section(evidence, names, space, title)


def _as_image(mask: BoolArray | None, space: SubjectSpace) -> Volume | None:
    return None if mask is None else Volume(mask, space.grid.affine)
