"""The report's part on Bingham-NODDI and ND-Track."""

from collections.abc import Mapping, Sequence

import nibabel as nib
import numpy as np

from tractlapse.core.geometry import Volume
from tractlapse.dispersion.over_time import mixed_protocols
from tractlapse.dispersion.tracks import Visitation
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.models.noddi import Noddi
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Picture, Section, Table, Text
from tractlapse.report.drawing import (
    AXIAL,
    CORONAL,
    SAGITTAL,
    SEQUENTIAL,
    colour_scale,
    draw_outline,
    draw_slice,
    panels,
    picture,
    upright,
)
from tractlapse.report.effects import MODEL, SANDWICH, design_blocks, effect_blocks
from tractlapse.stats.cohort import Design
from tractlapse.tracking.ndtrack import BinghamField

TITLE = "Fibre dispersion"
CUT_OFF = 0.01
MOST_PICTURES = 8
POOR_ERROR = 0.1
COURSE_FILE = "group/dispersion_change.tsv"
PUBLISHED = "each chosen among 500 candidates from the voxel's Bingham density"
EXTENDED = (
    "drawn from the voxel's Bingham density, or from one of two Watson populations where the data showed a crossing, "
    "each widened so that the streamlines kept the fitted dispersion"
)
SHOWN = {
    "ndi": "Neurite density",
    "odi": "Dispersion",
    "dai": "Dispersion anisotropy",
    "fwf": "Free water",
    "crossing": "Second population",
}
HEADINGS = {
    "ndi": "NDI",
    "odi": "ODI",
    "dai": "DAI",
    "fwf": "Free water",
    "nrmse": "Fit error",
    "snr": "SNR",
    "crossed": "Share with a crossing",
}
INDICES = "NDI is neurite density, ODI orientation dispersion, and DAI its anisotropy"
REFERENCES = (cite("tariq2016"),)


def refusal(visit: str, reason: str) -> Section:
    return Section(_title(visit), [Text(f"Not fitted. {reason}", "warning")])


def course_section(rows: Mapping[str, Row]) -> Section:
    cells: list[list[Cell]] = [[label, *map(row.get, HEADINGS)] for label, row in rows.items()]
    caption = f"Medians in white matter, over the same voxels at every visit. {INDICES}"
    return Section(TITLE, [Table(caption, ["Visit", *HEADINGS.values()], cells)])


def visit_section(
    visit: str, fit: Noddi, field: BinghamField, row: Row, visited: Sequence[Visitation], *, derived: bool
) -> Section:
    blocks: list[Block] = [
        _maps(fit, field),
        Table("Medians in white matter", [*HEADINGS.values()], [[row.get(name) for name in HEADINGS]]),
    ]
    if note := row.get("note"):
        blocks.append(Text(f"{str(note).removesuffix('.')}.", "warning"))
    if (error := float(np.median(fit.error))) > POOR_ERROR:
        blocks.append(Text(f"The typical residual is {error:.0%} of S0, so these maps are unreliable.", "warning"))
    tracts: list[list[Cell]] = [
        [one.seeding.title, one.seeding.count, one.streamlines, one.mean_length_mm] for one in visited
    ]
    blocks.append(Table("ND-Track", ["Seeds in", "Seeds", "Streamlines", "Mean length (mm)"], tracts))
    source = "derived from the fit" if derived else "from the given mask"
    blocks.append(Text(f"Tracks stop in CSF, and in grey matter {source}."))
    for one in visited[:MOST_PICTURES]:
        empty = Text(f"No streamline starts from {one.seeding.title}: is it in white matter?", "warning")
        blocks.append(_projections(one, fit) if one.streamlines else empty)
    methods = (
        "Bingham-NODDI (Tariq et al. 2016) was fitted by least squares to the Rician mean, with d∥ = 1.7 and "
        "d_iso = 3.0 µm²/ms. "
        f"ND-Track took 1 mm steps under a Watson prior of concentration {field.prior:g} about the heading, "
        f"{PUBLISHED if field.candidates else EXTENDED}, and stopped in grey matter and CSF."
    )
    return Section(_title(visit), blocks, methods, REFERENCES)


def group_section(rows: Sequence[Row], effects: Sequence[Row] = (), design: Design | None = None) -> Section:
    names, noted = ["participant_id", "session_id", *HEADINGS], any(row.get("note") for row in rows)
    headings = ["Subject", "Visit", *HEADINGS.values(), *["Note"] * noted]
    cells = [[*map(row.get, names), *[row.get("note") or ""] * noted] for row in rows]
    blocks: list[Block] = [Table(f"Medians in white matter. {INDICES}", headings, cells)]
    if not design:
        return Section(TITLE, blocks)
    blocks += [Text(warning, "warning")] if (warning := mixed_protocols(rows)) else []
    blocks += [*design_blocks(design), *effect_blocks(effects, design, HEADINGS, {}, COURSE_FILE)]
    return Section(TITLE, blocks, MODEL * any(row.get("p") is not None for row in effects), (SANDWICH,))


def _title(visit: str) -> str:
    return f"{TITLE}: {visit}" if visit else TITLE


def _maps(fit: Noddi, field: BinghamField) -> Picture:
    grid, maps = fit.grid, fit.maps()
    # A slice of the scan's own stack, which a thin slab fills; it is drawn as if it were not tilted.
    across = int(np.argmin(np.array(grid.shape) * grid.voxel_mm))
    view = int(np.abs(grid.affine[:3, across]).argmax()) if grid.shape[across] < 10 else AXIAL
    affine = _untilted(grid.affine)
    inside = Volume(fit.mask, affine).grid.points(field.white if field.white.any() else fit.mask)
    level = float(np.percentile(inside[:, view], 55, method="nearest"))
    shown = {name: title for name, title in SHOWN.items() if name in maps}
    figure, axes = panels(1, len(shown) + 1, 2.6, dark=True)
    for panel, (name, title) in zip(axes[0], shown.items(), strict=False):
        data = np.where(fit.mask, maps[name].data, np.nan)
        draw_slice(panel, Volume(data, affine), view, level, title, cmap=SEQUENTIAL, vmin=0, vmax=1)
    colour = np.abs(maps["direction"].data) * (1 - maps["odi"].data[..., None]) ** 2
    draw_slice(axes[0, -1], Volume(colour, affine), view, level, "Direction")
    draw_outline(axes[0, -1], Volume(field.white, affine), view, level, "#bbbbbb")
    return picture(
        figure,
        "Bingham-NODDI maps from 0 (purple) to 1 (yellow). Directions are red for left-right, green for front-back "
        "and blue for up-down; the outline is where tracks stop.",
        [f"dwi/*_model-noddibingham_param-{name}_dwimap.nii.gz" for name in (*shown, "direction")],
    )


def _untilted(affine: np.ndarray) -> np.ndarray:
    axes = np.eye(3)[:, nib.io_orientation(affine)[:, 0].astype(int)] * nib.io_orientation(affine)[:, 1]
    straight = affine.copy()
    straight[:3, :3] = axes * np.linalg.norm(affine[:3, :3], axis=0)
    return straight


def _projections(visited: Visitation, fit: Noddi) -> Picture:
    figure, axes = panels(1, 3, 3.0, dark=True)
    counts = upright(Volume(visited.counts.data.astype(np.float32), visited.counts.affine))
    shown = Volume(np.maximum(counts.data / counts.data.max(), CUT_OFF / 10), counts.affine)
    scale = colour_scale(0, 1, SEQUENTIAL).cmap.with_extremes(under=(0, 0, 0, 0))
    brain = upright(fit.volume(1 - fit.fwf))
    for panel, view in zip(axes[0], (SAGITTAL, CORONAL, AXIAL), strict=True):
        shadow = Volume(brain.data.mean(view, keepdims=True).repeat(brain.grid.shape[view], view), brain.affine)
        draw_slice(panel, shadow, view, None, cmap="gray", vmin=0, vmax=2 * float(shadow.data.max()))
        draw_slice(panel, shown, view, None, interpolation="nearest", cmap=scale, norm="log", vmin=CUT_OFF, vmax=1)
    return picture(
        figure,
        f"Visitation from {visited.seeding.title}: maximum-intensity projections on a logarithmic scale, from 1 % of "
        "the maximum (purple) to the maximum (yellow).",
        [f"dwi/*_track-ndtrack_desc-{visited.seeding.name}_*"],
    )
