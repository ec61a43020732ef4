"""Steps that measure one comparison in a user's regions and bundles, and around a tumour or a cavity."""

from pathlib import Path

from tractlapse.anatomy._own import Place, World
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change.evidence import Evidence
from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.core.subjects import Source
from tractlapse.differential.comparison import Comparison
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.imaging.images import read_header
from tractlapse.io.results.naming import Naming
from tractlapse.io.tabular.tables import Row, write_table
from tractlapse.own._files import found_in, table_path, write_on_t1w
from tractlapse.own._reading import OWN_COLUMNS, Reader, own_rows, quality_doubt
from tractlapse.own._report import masks_picture, own_section, surgery_section
from tractlapse.own._surgery import MASK_COLUMNS, NEAR_COLUMNS, mask_rows, near_rows
from tractlapse.registration._masked import Drawn, filled
from tractlapse.registration.multimodal import Anatomy as Registered
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Section, Text

Tables = dict[str, list[Row]]  # by a pair's name for the file
COLUMNS = {"own.tsv": OWN_COLUMNS, "masks.tsv": MASK_COLUMNS, "near_mask.tsv": NEAR_COLUMNS}


@step(base_gb=0.7, copies=0.5)
def measure_own(
    comparison: Comparison,
    scans: list[AlignedScan],
    places: list[Place] | None,
    masks: list[Drawn],
    excluded: BoolArray | None,
    anatomy: Anatomy,
    space: SubjectSpace,
) -> Tables:
    """The change in each of the user's regions and bundles, and in each pathway beside the masks."""
    comparison.require_change()
    reader, tables = Reader(scans, excluded, quality_doubt(comparison.checks), space.space_to_mni), {}
    if places:
        tables["own.tsv"] = own_rows(reader, places)
    if excluded is not None:
        tables["masks.tsv"] = mask_rows(masks, excluded, anatomy, space)
        tables["near_mask.tsv"] = near_rows(masks, anatomy, space, reader)
    return tables


@export
def export_own_tables(folder: Path, tables: Tables, naming: Naming) -> None:
    for name, rows in tables.items():
        write_table(table_path(folder, naming, name), COLUMNS[name], rows)


@export
def export_on_t1w(
    folder: Path,
    evidence: Evidence | None,
    anatomy: Anatomy,
    masks: list[Drawn],
    t1w: Source,
    image: Registered,
    visit: str,
    space: SubjectSpace,
    formats: tuple[str, ...],
    naming: Naming,
) -> None:
    """Nothing is written on a T1w that could not be registered; the report says so."""
    if image.trusted:
        regions, lines = found_in(evidence, space)
        inside = filled(masks, space, space.grid.points()).reshape(space.grid.shape) >= 0.5
        images = {"regions": regions} | ({"masks": Volume(inside, space.grid.affine)} if masks else {})
        world, grid = World.of_visit(space.placements[visit], "", image), read_header(t1w.path).grid
        write_on_t1w(folder, naming, images, lines, anatomy, world, grid, formats)


@step()
def report_t1w(image: Registered, visit: str, title: str) -> Section:
    if image.trusted:
        text = Text(f"The changed regions and the pathways were written on the grid of the T1w of {visit}.")
    else:
        text = Text(f"Nothing was written on the T1w of {visit}: it {image.objection}.", "warning")
    return Section(f"{title}On the T1w", [text])


@step(base_gb=0.4)
def report_own(tables: Tables, places: list[Place], space: SubjectSpace, title: str) -> Section:
    return own_section(title, tables["own.tsv"], places, space)


@step(base_gb=0.5, copies=0.5)
def report_masks(
    tables: Tables,
    scans: dict[str, AlignedScan],
    masks: list[Drawn],
    excluded: BoolArray,
    evidence: Evidence | None,
    anatomy: Anatomy,
    space: SubjectSpace,
    title: str,
) -> Section:
    near = tables["near_mask.tsv"]
    drawing = masks_picture(scans, masks, excluded, found_in(evidence, space)[0], anatomy, near, space)
    return surgery_section(title, tables["masks.tsv"], near, drawing, anatomy.doubt)
