"""The report's part on one subject's lesions."""

import posixpath
from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.core.geometry import Volume, grid_around
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.lesions.analysis import Findings, Reading
from tractlapse.lesions.columns import EXCLUSIONS
from tractlapse.lesions.cutting import Fate
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.outlines import LEAST_MM3
from tractlapse.lesions.profiles import CORE, POINTS, POSITIONS
from tractlapse.lesions.tables import cautions, counted, patient_profile, tabulate, why_empty
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Heading, Picture, Section, Table, Text, with_notes
from tractlapse.report.drawing import (
    AXIAL,
    COLOURS,
    draw_outline,
    draw_slice,
    draw_streamlines,
    panels,
    picture,
)

TITLE = "Lesion profiles"
SHOWN_LESIONS, LISTED_LESIONS, PICTURED_VISITS = 5, 30, 4
LEAST_RANGE = 0.25  # µm²/ms on an axis, so that noise does not look like a profile
FIBRE_SLAB_MM, WINDOW_MM, PIXEL_MM = 6.0, 40.0, 0.5
HEADINGS = {
    "fibres": "Fibres",
    "delta_ad": "ΔAD",
    "delta_rd": "ΔRD",
    "axonal_loss": "Axonal loss from ΔAD (%)",
    "axonal_loss_t1": "From T1w (%)",
    "delta_rd_myelin": "ΔRD from demyelination",
    "change_rd_myelin": "Its change",
    "change_noise": "Noise of change",
    "growth_mm": "Growth (mm)",
    "delta_ad_paper": "ΔAD as in the paper",
    "delta_rd_paper": "ΔRD as in the paper",
}
REFERENCES = (cite("klistorner2021"),)


def subject_section(
    findings: Mapping[str, Findings], images: Mapping[str, Mapping[str, Volume]], model: DamageModel, *, tracked: bool
) -> Section:
    """`images` holds each visit's anatomy by title, in the scan's world."""
    reasons = {found.problem for found in findings.values()}
    if len(reasons) == 1 and all(reasons) and not any(found.masks.lesion for found in findings.values()):
        return Section(TITLE, [Text(reasons.pop(), "note")])
    tables = {label: tabulate(findings, label, model) for label in findings}
    cores = [{"visit": label, **table.patient[0]} for label, table in tables.items()]
    blocks: list[Block] = [
        listing("The lesions' core, in µm²/ms", {"visit": "Visit", "lesions": "Lesions"}, cores),
        Text(
            "Δ is the lesional fibres' diffusivity less that of their lesion-free neighbours. Its split into axonal "
            "loss and demyelination follows a model of chronic MS lesions; oedema would read as axonal loss. "
            "± is half of the 95 % interval. Change is measured on the same fibres, apart from growth. Only the "
            "values “as in the paper”, which are not corrected for partial volume, compare with the literature.",
            "note",
        ),
        *_rims({label: table.patient[1] for label, table in tables.items()}),
    ]
    for number, (label, found) in enumerate(findings.items()):
        blocks += [Heading(label)] if label else []
        blocks += _warnings(found, label)
        blocks += _volume(tables[label].patient[0], left_out=bool(found.masks.left_out))
        pictured = number < PICTURED_VISITS - 1 or number == len(findings) - 1
        if pictured and found.readings and found.numbers:
            blocks.append(_over_anatomy(found.readings, found.masks.lesion or found.numbers, images[label], label))
        if readings := counted(found, label):
            blocks.append(_profiles(readings))
        blocks += _lesion_tables(found, tables[label].lesions)
    profiled = sum(bool(found.readings) for found in findings.values())
    if not profiled:
        return Section(TITLE, blocks)
    change = "Change was measured on each lesion's first fibres, against tissue clear of every visit's lesions. " * (
        profiled > 1
    )
    by_t1w = any(table.patient[1].get("rim_by_t1w") for table in tables.values())
    rim = "The rim's share of the damage was fitted to the lesions' edges in the T1w. " * by_t1w
    source = "dense tensor tracking around each lesion" if tracked else "the given bundles"
    methods = (
        f"Lesions over {LEAST_MM3} mm³ were profiled along single streamlines from {source}, each against at least "
        "five lesion-free neighbours within a 5 mm tube (Klistorner et al. 2021), with corrections for partial "
        f"volume, from the edge that mean diffusivity showed, and for crossing fibres. {rim}{change}"
        f"The model took AD from {model.normal_ad:g} to {model.lost_ad:g} and "
        f"RD from {model.normal_rd:g} to {model.lost_rd:g} µm²/ms with axonal loss, and "
        f"{model.demyelinated_rd:g} µm²/ms for demyelination."
    )
    return Section(TITLE, blocks, methods, REFERENCES)


def listing(caption: str, first: Mapping[str, str], rows: Sequence[Row]) -> Table:
    """The main columns, without those that no row has."""
    headings = {**first, **HEADINGS, "note": "Note"}
    names = [name for name in headings if any(row.get(name) not in (None, "") for row in rows)]
    cells = [[_cell(row, name) for name in names] for row in rows]
    return Table(caption, [headings[name] for name in names], cells)


def _cell(row: Row, name: str) -> Cell:
    value, high = row.get(name), row.get(f"{name}_high")
    if isinstance(value, float) and isinstance(high, float):
        digits = 0 if name == "axonal_loss" else 2
        return f"{round(value, digits) + 0:.{digits}f}\u00a0±\u00a0{high - value:.{digits}f}"
    if name == "axonal_loss_outlined" and isinstance(value, float):
        return round(value)
    return value or "" if name == "note" else value


def _rims(rims: Mapping[str, Row]) -> list[Block]:
    """Each visit's rim, with what remains of its bias beside it."""
    headings = {"axonal_loss": HEADINGS["axonal_loss"], "axonal_loss_outlined": "If the outlines are exact (%)"}
    headings |= {"delta_ad": "ΔAD", "delta_rd": "ΔRD"}
    if not (measured := {label: row for label, row in rims.items() if row["fibres"]}):
        return []
    cells = [[label or "This visit", *(_cell(row, name) for name in headings)] for label, row in measured.items()]
    table = Table("The lesions' rim: their outermost millimetre", ["Visit", *headings.values()], cells)
    return with_notes(table, [str(row["note"]).removesuffix(".") for row in measured.values()])


def _volume(core: Row, *, left_out: bool) -> list[Text]:
    """The volume as drawn, and what the tables' other figure is."""
    if not (drawn := core.get("drawn_mm3")):
        return []
    text, load = f"The mask holds {drawn:,} mm³ as drawn.", core["load_mm3"]
    if load and load != drawn:
        which = "What is left of it without the tumour or cavity" if left_out else "It"
        text += f" {which} covers {load:,} mm³ of the scan (load_mm3), since distortion and resampling change it."
    return [Text(text)]


def _warnings(found: Findings, label: str) -> list[Text]:
    if not counted(found, label):
        return [Text(why_empty(found, label), "note")]
    return [Text(text, "warning") for text in cautions(found, label)]


def _lesion_tables(found: Findings, rows: Sequence[Row]) -> list[Table]:
    if not rows:
        return []
    fates = np.sum([reading.fates for reading in found.readings], 0).tolist()
    counts: list[list[Cell]] = [
        [f"Lesions of up to {LEAST_MM3} mm³", found.small],
        ["Enhancing lesions", found.enhancing],
    ]
    counts += [[f"Fibres that {why}", fates[fate]] for fate, why in EXCLUSIONS.items()]
    most = sorted(rows, key=lambda row: -int(row["fibres"] or 0))[:LISTED_LESIONS]
    caption = "Each lesion's core" if len(most) == len(rows) else f"The {len(most)} lesions with the most fibres"
    return [
        listing(f"{caption}, in µm²/ms", {"lesion": "Lesion", "drawn_mm3": "As drawn (mm³)"}, most),
        Table(
            f"Exclusions, which leave {fates[Fate.USED]} of {sum(fates)} lesional fibres", ["Left out", "Count"], counts
        ),
    ]


def _over_anatomy(readings: Sequence[Reading], marked: Volume, images: Mapping[str, Volume], label: str) -> Picture:
    shown = sorted(readings, key=lambda reading: -reading.fates[Fate.USED])[:SHOWN_LESIONS]
    count = len(images) * len(shown)
    figure, axes = panels(*((1, count) if count <= SHOWN_LESIONS else (len(images), len(shown))), 2.4, dark=True)
    lesions = Volume(marked.data > 0, marked.affine)
    for row, (title, image) in zip(axes.reshape(len(images), -1), images.items(), strict=True):
        for panel, reading in zip(row, shown, strict=False):
            level = float(reading.centre[AXIAL])
            plane = grid_around(reading.centre + np.outer((-1, 1), (WINDOW_MM, WINDOW_MM, 0)), PIXEL_MM, 0)
            outline = lesions.resampled(plane)
            draw_slice(panel, image.resampled(plane), AXIAL, level, f"Lesion {reading.lesion.number}, {title}")
            if title == next(iter(images)):
                draw_streamlines(panel, _near(reading.fibres, level), AXIAL, COLOURS[5], most=12)
            draw_outline(panel, outline, AXIAL, level, COLOURS[4])
            for text in panel.texts:
                text.set_bbox({"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0})
            x, y = reading.centre[:2]
            panel.set(xlim=(x - WINDOW_MM, x + WINDOW_MM), ylim=(y - WINDOW_MM, y + WINDOW_MM))
    caption = "Lesions (orange) and some of the fibres used (blue). The outlines should fit the anatomy."
    return picture(figure, caption, [posixpath.join(label, "dwi/*_desc-lesions_dseg.nii.gz")])


def _near(fibres: Streamlines, level: float) -> Streamlines:
    middles = fibres.points[(fibres.offsets[:-1] + fibres.offsets[1:]) // 2]
    return fibres.keep(np.abs(middles[:, AXIAL] - level) <= FIBRE_SLAB_MM)


def _profiles(readings: Sequence[Reading]) -> Picture:
    delta, lesional, reference = patient_profile(readings).swapaxes(0, 1)
    figure, (axes,) = panels(1, 3, 2.6)
    along = np.arange(POINTS)
    for channel, (name, colour) in enumerate(zip(("AD", "RD"), COLOURS, strict=False)):
        axes[channel].plot(along, lesional[:, channel], "o-", color=colour, markersize=3, label="Lesional")
        axes[channel].plot(along, reference[:, channel], "o-", color=COLOURS[-1], markersize=3, label="Neighbours")
        axes[channel].set_ylabel(f"{name} (µm²/ms)")
        axes[2].plot(along, delta[:, channel], "o-", color=colour, markersize=3, label=f"Δ{name}")
        axes[2].plot(along, (lesional - reference)[:, channel], ":", color=colour)
    axes[2].axhline(0, color=COLOURS[-1], linewidth=0.5)
    axes[2].set_ylabel("Difference (µm²/ms)")
    for panel in axes:
        panel.set_xticks(along, [POSITIONS[abs(point - CORE)] for point in along], rotation=90)
        low, high = panel.get_ylim()
        panel.set_ylim(low - (margin := max(LEAST_RANGE - (high - low), 0) / 2), high + margin)
        panel.legend(fontsize=8, frameon=False)
    return picture(
        figure,
        "The patient's profile through the lesions. Dotted: before the corrections for crossings and partial volume.",
    )
