"""Report sections: a user's regions and bundles, and the pathways around a tumour or a cavity."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.anatomy._own import Place
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.registration._masked import MARGIN_MM, Drawn, filled
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Block, Picture, Section, Table, Text, with_notes
from tractlapse.report.drawing import (
    AXIAL,
    COLOURS,
    CORONAL,
    SAGITTAL,
    draw_outline,
    draw_slice,
    draw_streamlines,
    panels,
    picture,
)

VIEWS = (AXIAL, CORONAL, SAGITTAL)
NEAR_MM, MOST_ROWS, MOST_DRAWN, SLAB_MM = 10.0, 40, 6, 6.0
MASK_COLOUR, MARGIN_COLOUR, FOUND_COLOUR = COLOURS[6], COLOURS[5], COLOURS[1]
HEADINGS = ["FA before", "FA after", "Change of FA (%)", "Change of MD (%)", "Least corrected p"]
TESTED = (
    "Intervals are 95 % and come from this subject's own noise. The p is the least of FA, MD, AD and RD, corrected for "
    "the whole table. It is a cautious test of its own, and no part of the verdict, so read the intervals too."
)


def own_section(title: str, rows: Sequence[Row], places: Sequence[Place], space: SubjectSpace) -> Section:
    lines = sorted(_by_name(rows), key=_least_p)
    cells = [[one["fa"]["title"], one["fa"].get("drawn_mm3"), *_cells(one)] for one in lines[:MOST_ROWS]]
    caption = "Each one's change" if len(lines) <= MOST_ROWS else f"The {MOST_ROWS} with the least p, of {len(lines)}"
    table = Table(caption, ["Name", "As drawn (mm³)", *HEADINGS], cells)
    blocks: list[Block] = [
        *with_notes(table, [str(one["fa"]["note"]) for one in lines[:MOST_ROWS]]),
        Text(TESTED, "note"),
    ]
    by_name = {one.name: one for one in places if len(one.weights)}
    if shown := [by_name[name] for one in lines if (name := str(one["fa"]["name"])) in by_name][:MOST_DRAWN]:
        blocks.append(_places_picture(shown, space))
    methods = "The changes of FA, MD, AD and RD in the user's regions and bundles were tested with Holm's correction."
    return Section(f"{title}Your regions and bundles", blocks, methods, layout="open")


def surgery_section(
    title: str,
    masks: Sequence[Row],
    near: Sequence[Row],
    drawing: Picture | None,
    doubt: str,
) -> Section:
    blocks: list[Block] = [Text(f"No pathways are listed: {doubt}.", "warning")] if doubt else []
    for row in masks:
        place = f" ({row['place']})" if row["place"] else ""
        blocks.append(Text(f"The {row['label']} of {row['session_id']}: {row['drawn_mm3']:,} mm³ as drawn{place}."))
    left_out = (
        f"With a margin of {MARGIN_MM:g} mm, {masks[0]['left_out_mm3']:,} mm³ of brain were left out of the "
        "registration and of the test, at every visit. The verdict says nothing of that tissue."
    )
    blocks += [Text(left_out), *([drawing] if drawing else [])]
    listed = [one for one in _by_name(near) if float(one["fa"]["distance_mm"] or 0) <= NEAR_MM or _least_p(one) < 0.05]
    if listed:
        cells = [
            [
                one["fa"]["pathway"],
                one["fa"]["distance_mm"],
                round(100 * float(one["fa"]["through"] or 0)),
                *_cells(one),
            ]
            for one in listed
        ]
        caption = f"The pathways within {NEAR_MM:g} mm, and any others that changed; measures are of the rest of each"
        table = Table(caption, ["Pathway", "Distance (mm)", "Through it (%)", *HEADINGS], cells)
        caution = (
            "Streamlines show a pathway's core, and miss fibres at its edges, above all in oedema or beside a tumour. "
            "A distance is no safety margin."
        )
        blocks += [*with_notes(table, [str(one["fa"]["note"]) for one in listed]), Text(f"{TESTED} {caution}", "note")]
    methods = f"The user's masks, grown by {MARGIN_MM:g} mm, were left out of the registrations and of the test."
    return Section(f"{title}Around the mask", blocks, methods, layout="open")


def masks_picture(
    scans: Mapping[str, AlignedScan],
    masks: Sequence[Drawn],
    excluded: BoolArray,
    found: Volume | None,
    anatomy: Anatomy,
    near: Sequence[Row],
    space: SubjectSpace,
) -> Picture | None:
    grid = space.grid
    inside = Volume(filled(masks, space, grid.points()).reshape(grid.shape), grid.affine)
    if not (inside.data > 0.5).any():
        return None
    points = grid.points(inside.data > 0.5)
    centre = points[np.linalg.norm(points - points.mean(0), axis=1).argmin()]
    names = {row["name"] for row in near if float(row["distance_mm"] or 0) <= NEAR_MM}
    lines = Streamlines.joined([one.lines for one in anatomy.pathways if one.name in names and one.basis != "expected"])
    figure, axes = panels(len(scans), 3, 3.2, dark=True)
    for row, (label, scan) in zip(axes, scans.items(), strict=True):
        for panel, view in zip(row, VIEWS, strict=True):
            draw_slice(panel, scan.mean(~scan.gradients.weighted), view, centre[view], label)
            if label == next(iter(scans)):
                in_slab = np.bincount(lines.owners, np.abs(lines.points[:, view] - centre[view]) < SLAB_MM, len(lines))
                draw_streamlines(panel, lines.keep(in_slab > lines.counts / 2), view, most=120)
            draw_outline(panel, Volume(excluded, grid.affine), view, centre[view], MARGIN_COLOUR)
            draw_outline(panel, inside, view, centre[view], MASK_COLOUR)
            if found:
                draw_outline(panel, Volume(found.data > 0, found.affine), view, centre[view], FOUND_COLOUR)
    caption = (
        "The masks (yellow), the tissue left out (blue) and the changed regions (orange), over each visit's b = 0 "
        "image. The first row has the nearby pathways that run in its plane."
    )
    files = ["masks.tsv", "near_mask.tsv", "dwi/*_desc-masks_stats.tsv", "dwi/*_desc-nearmask_pathways.tsv"]
    return picture(figure, caption, files)


def _places_picture(places: Sequence[Place], space: SubjectSpace) -> Picture:
    figure, axes = panels(2, MOST_DRAWN, 1.9, dark=True)
    for column, one in zip(axes.T, places, strict=False):
        core = np.zeros(space.grid.shape, bool)
        core[tuple(one.voxels[one.weights >= one.weights.max() * (0.15 if one.lines else 0.5)].T)] = True
        points = space.grid.points(core)
        centre = points[np.linalg.norm(points - points.mean(0), axis=1).argmin()]
        for panel, view in zip(column, VIEWS, strict=False):
            draw_slice(panel, Volume(space.b0, space.grid.affine), view, centre[view], one.title[:24] * (view == AXIAL))
            draw_outline(panel, Volume(core, space.grid.affine), view, centre[view], MASK_COLOUR)
    return picture(
        figure,
        "Where the first of them lie in this brain. Check that these are the places you meant.",
        ["own.tsv", "dwi/*_desc-own_stats.tsv"],
    )


def _by_name(rows: Sequence[Row]) -> list[dict[str, Row]]:
    grouped: dict[Cell, dict[str, Row]] = {}
    for row in rows:
        grouped.setdefault(row["name"], {})[str(row["measure"])] = row
    return list(grouped.values())


def _least_p(measures: Mapping[str, Row]) -> float:
    return min((float(p) for row in measures.values() if (p := row.get("p_corrected")) is not None), default=2.0)


def _cells(measures: Mapping[str, Row]) -> list[Cell]:
    if (fa := measures["fa"]).get("change") is None:
        return [None] * len(HEADINGS)
    changes = [f"{row['change']:+.1f} ({row['low']:+.1f} to {row['high']:+.1f})" for row in (fa, measures["md"])]
    return [fa["baseline"], fa["followup"], *changes, _least_p(measures)]
