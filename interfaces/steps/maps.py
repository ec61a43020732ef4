"""Steps for further measures: the user's own maps, and those that dipy fits."""

from collections.abc import Sequence
from pathlib import Path

from tractlapse.bundles import _maps as measures
from tractlapse.bundles.measures import VisitBundles
from tractlapse.change.evidence import Evidence
from tractlapse.core.scan import AlignedScan, Head
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.tabular.tables import Row, read_table, write_table
from tractlapse.lesions.analysis import Findings
from tractlapse.models.tensor import TensorField
from tractlapse.preprocess.correction import Correction
from tractlapse.profiles.files import map_file
from tractlapse.quality.scan import ScanQuality
from tractlapse.registration._maps import Maps, PlacedMap, place_map
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Section


@step(base_gb=0.8)
def register_map(
    image: Source,
    head: Head,
    field: TensorField,
    quality: ScanQuality,
    correction: Correction,
    space: SubjectSpace,
    label: str,
) -> PlacedMap:
    """One of the user's maps, in the subject space."""
    return place_map(
        read_volume(image.path),
        head,
        field.fa,
        space,
        label,
        quality.protocol.phase_axis,
        undistorted=correction.undistorted,
    )


@step(base_gb=0.8, copies=2.0)
def fit_shell_maps(scan: AlignedScan, names: tuple[str, ...]) -> dict[str, PlacedMap]:
    """Kurtosis and free water."""
    return measures.fitted_maps(scan, names)


@step(base_gb=0.3)
def join_maps(names: tuple[str, ...], own: Maps, fitted: Maps, objection: str) -> dict[str, PlacedMap]:
    """All of a visit's maps in the order asked for, with those that it lacks."""
    found = {} if objection else {**own, **fitted}
    lacking = PlacedMap(None, "is not used, since quality control stopped the scan" if objection else "is missing")
    return {name: found.get(name, lacking) for name in names}


@step(base_gb=0.4)
def measure_in_regions(evidence: Evidence | None, maps: dict[str, Maps]) -> list[Row]:
    """Each visit's means in the regions that the test found."""
    labels = evidence.labels() if evidence else None
    return [row for visit, own in maps.items() for row in measures.means_in(labels, own, "label", visit)]


@step(base_gb=0.4)
def measure_in_lesions(findings: dict[str, Findings], maps: dict[str, Maps], space: SubjectSpace) -> list[Row]:
    """Each visit's means in the lesions."""
    rows = []
    for visit, found in findings.items():
        rows += measures.means_in(found.numbers, maps[visit], "lesion", visit, space.placements[visit].from_scan)
    return rows


@step()
def report_maps(label: str, maps: Maps, field: TensorField) -> Section:
    return measures.maps_section(label, maps, field.fa)


@step()
def report_bundle_maps(visits: dict[str, VisitBundles], names: tuple[str, ...]) -> Section:
    return measures.course_section("Other maps in the bundles", measures.bundle_means(visits), "bundle", names)


@step()
def report_place_maps(title: str, rows: list[Row], place: str, names: tuple[str, ...]) -> Section:
    return measures.course_section(title, rows, place, names)


@export
def export_maps(folder: Path, maps: Maps, naming: Naming) -> None:
    for name, one in maps.items():
        if one.values:
            write_volume(naming.path(folder, map_file(name)), one.values)


@export
def export_place_maps(
    folder: Path, rows: list[Row], place: str, names: Sequence[str], naming: Naming, ending: str
) -> None:
    named = ({"participant_id": naming.subject, **row} for row in rows)
    write_table(naming.path(folder, ending), measures.place_columns(place, names), named)


@export
def export_group_lesion_maps(folder: Path, tables: list[Source]) -> None:
    rows = [row for table in tables for row in read_table(table.path)]
    names = dict.fromkeys(name for row in rows for name in list(row)[3:])
    write_table(folder / "group/lesions_maps.tsv", measures.place_columns("lesion", names), rows)
