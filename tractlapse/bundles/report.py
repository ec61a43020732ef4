"""A subject's bundles: at each visit, over time, and the template and gates that they rest on."""

import math
import posixpath
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tractlapse.bundles._course import change_table
from tractlapse.bundles.deformation import BINS_MM, LIMIT_MM, Deformation
from tractlapse.bundles.gates import Gating
from tractlapse.bundles.measures import Measured, VisitBundles
from tractlapse.bundles.subject_change import course_blocks
from tractlapse.bundles.tables import LABELS, _comparabilities
from tractlapse.bundles.tracking import NO_SEED
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.models.tensor import TensorField
from tractlapse.registration.standard import MniMap
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Picture, Section, Table, Text, by_remark, with_notes
from tractlapse.report.drawing import (
    AXIAL,
    COLOURS,
    CORONAL,
    SAGITTAL,
    draw_outline,
    draw_slice,
    draw_streamlines,
    literal,
    panels,
    picture,
)
from tractlapse.report.wording import _typeset

ALISA = cite("aarnink2014")
RESTORE = cite("chang2005")
TRACKERS = {
    "tensor": "along the interpolated tensor, with seeds every 2 mm, 1 mm steps, and limits of FA 0.2 and 30°",
    "ndtrack": "with ND-Track, from four seeds in each 8 mm³ of white matter, in steps of 1 mm",
}
METHOD_STYLES = {
    "template": ("black", "o-"),
    "alisa": (COLOURS[0], ".-"),
    "manual": (COLOURS[2], "s--"),
    "atlas": (COLOURS[1], "x:"),
}
METHOD_KEY = {
    "template": "samples one set of streamlines at every visit",
    "alisa": "tracks each visit anew, through the template's gates",
    "manual": "tracks through your gates for that visit",
    "atlas": "places the gates from MNI space at each visit",
}
AND_COLOUR, NOT_COLOUR = COLOURS[6], COLOURS[5]
MOST_VISITS_DRAWN = 10
OFF_MIDLINE_MM = 5.0
LEAST_SPANS = {"volume_mm3": 0.6}  # as a share of the value; 0.15 for the others
COLUMNS = 5
TITLE_ROOM = 0.28  # above a small slice, as a share of its height
TEMPLATE_COLOURS = "dwi/*_param-colorfa_desc-template_dwimap.nii.gz"
LEFT_OUT = {"tensor measures": False, "NODDI values": True}


def bundles_section(
    template: TensorField,
    visits: Mapping[str, VisitBundles],
    days: Mapping[str, float | None],
    tracker: str,
    changes: Sequence[Row] = (),
) -> Section:
    alisa = {label: [one for one in visit.bundles if one.method == "alisa"] for label, visit in visits.items()}
    protocols = _comparabilities({label: (visit.bval, visit.shells) for label, visit in visits.items()})
    blocks: list[Block] = [
        Text(f"{label}: {protocol.note}. Its {what} are left out of the statistics of change.", "warning")
        for label, protocol in protocols.items()
        if (
            what := " and ".join(
                name
                for name, noddi in LEFT_OUT.items()
                if not protocol.allows(noddi=noddi) and (visits[label].shells or not noddi)
            )
        )
    ]
    fixed = {label: [one for one in visit.bundles if one.method == "template"] for label, visit in visits.items()}
    alike = [label for label, visit in visits.items() if visit.bval and protocols[label].tensor]
    times = dict(zip(visits, _times(visits, days)[0], strict=True))
    titles = {one.bundle: one.title for bundles in fixed.values() for one in bundles}
    course = change_table(changes, titles) or course_blocks({one: fixed[one] or alisa[one] for one in alike}, times)
    blocks += [replace(one, caption=_typeset(one.caption)) if isinstance(one, Table) else one for one in course]
    overview, pictures = _overview(fixed if any(fixed.values()) else alisa, alisa), []
    if any(len(one.shown) for bundles in alisa.values() for one in bundles):
        pictures = [_over_time(visits, days, name) for name in ("fa", "md", "volume_mm3") if len(visits) > 1]
        pictures.insert(1, _by_visit(template, alisa))
    blocks += [*pictures, *overview] if len(alike) > 1 else [*overview, *pictures]
    methods = (
        "Tensors were fitted with RESTORE (Chang et al. 2005) and averaged into a template for each subject. "
        f"The whole brain was tracked at each visit {TRACKERS[tracker]}. Bundles were selected by gates that were "
        "set once, on the template (ALISA; Aarnink et al. 2014)."
    ) + any(fixed.values()) * (
        " The template itself was tracked along its tensors through the same gates, and every visit was sampled along "
        "those streamlines, each voxel weighted by their smoothed density."
    )
    if any(NO_SEED in one.seeds[:1] for visit in visits.values() for one in visit.bundles):
        methods += " Pathways without gates, and bundles that the tensor did not reach, were tracked along fibre peaks."
    return Section("Bundles", blocks, methods, (ALISA, RESTORE))


def template_section(
    template: TensorField, mni: MniMap, gatings: Sequence[Gating], deformations: Mapping[str, Deformation | None]
) -> Section:
    blocks: list[Block] = [Text(f"Check the gates: {mni.doubt}.", "warning")] if mni.doubt else []
    measured = {label: one for label, one in deformations.items() if one}
    for label, one in measured.items():
        if one.warning:
            remedy = "so gates set once may miss their bundles. Consider --registration nonlinear"
            blocks.append(Text(f"At {label}, {one.warning}, {remedy}.", "warning"))
    blocks.append(colour_views(template, "The template's FA", [TEMPLATE_COLOURS]))
    blocks += [_gates(template, gatings)] if any(one.required for one in gatings) else []
    return Section("Template and gates", blocks + ([_deformation(measured)] if measured else []))


def bright_colours(field: TensorField) -> Volume:
    return Volume(1.5 * field.colour_fa.data, field.grid.affine)


def colour_views(field: TensorField, what: str, files: Sequence[str] = ()) -> Picture:
    figure, axes = panels(1, 4, 2.8, dark=True)
    colours, (x, y, z) = bright_colours(field), np.median(field.grid.points(field.mask), 0)
    for panel, view, position in zip(axes.flat, (AXIAL, AXIAL, CORONAL, SAGITTAL), (z - 6, z + 14, y, x), strict=True):
        draw_slice(panel, colours, view, position)
    caption = f"{what}, coloured by direction: red is left-right, green front-back and blue up-down."
    return picture(figure, caption, files)


def small_multiples(count: int, row_inches: float, *, dark: bool = False) -> tuple[Any, list[Any]]:
    columns = COLUMNS if dark or count > 6 else max(min(count, 3 - (count == 4)), 1)
    row_inches *= min(COLUMNS / columns, 1.8)
    figure, axes = panels(math.ceil(count / columns), columns, row_inches, dark=dark)
    for panel in axes.flat[count:]:
        panel.remove()
    if not dark:
        # Fixed margins, in inches: a computed layout of this many panels takes longer than the analysis.
        height = len(axes) * row_inches + 0.7
        figure.set_layout_engine(None)
        figure.set_figheight(height)
        figure.subplots_adjust(0.075, 0.55 / height, 0.98, 1 - 0.6 / height, 0.3, 0.65 * (columns + 2) / (COLUMNS + 2))
    return figure, list(axes.flat[:count])


def finish_panel(panel: Any, title: str, measure: str) -> None:
    """A tight axis would make noise look like change, so each has a least span."""
    low, high = panel.get_ylim()
    span = max(high - low, LEAST_SPANS.get(measure, 0.15) * abs(high + low) / 2)
    panel.set_ylim((high + low - span) / 2, (high + low + span) / 2)
    panel.set_title(literal(wrapped(title)), fontsize=8, y=1, pad=3)
    panel.locator_params(nbins=3 if panel.get_position().width < 0.2 else 6)


def wrapped(title: str) -> str:
    return textwrap.fill(title, 28, max_lines=2, placeholder="…")


def label_panels(figure: Any, across: str, up: str, legend: Mapping[str, Any]) -> None:
    figure.supxlabel(across, fontsize=9, y=0.05 / figure.get_figheight())
    figure.supylabel(up, fontsize=9, x=0.005)
    if legend:
        figure.legend(
            legend.values(), map(literal, legend), loc="upper center", ncols=6, frameon=False, fontsize=8, borderpad=0
        )


def _overview(leading: Mapping[str, Sequence[Measured]], alisa: Mapping[str, Sequence[Measured]]) -> list[Block]:
    rows: list[list[Cell]] = []
    notes = []
    by_name = {same[0].bundle: same for same in zip(*alisa.values(), strict=True)}
    for same in zip(*leading.values(), strict=True):
        tracked = by_name.get(same[0].bundle, same)  # the user's own are not tracked
        values, volumes = _values(same, ("streamlines", "fa", "md", "ad", "rd")), _values(tracked, ("volume_mm3",))
        means = [float(one.mean()) if len(one) and np.isfinite(one).all() else None for one in (*values, *volumes)]
        spread = [float(100 * one.std(ddof=1) / one.mean()) if len(one) > 1 else None for one in (values[1], *volumes)]
        both = ((label, one.note) for some in (same, tracked) for label, one in zip(alisa, some, strict=True))
        said = {part: list(dict.fromkeys(at)) for part, at in by_remark(both).items()}
        notes.append("; ".join(part + f" ({', '.join(at)})" * (len(at) < len(alisa)) for part, at in said.items()))
        rows.append([same[0].title, len(values[0]), *means, *spread])
    measures = [LABELS[name] for name in ("fa", "md", "ad", "rd", "volume_mm3")]
    columns = ["Bundle", "Visits", "Streamlines", *measures, "CV of FA (%)", "CV of volume (%)"]
    how = "with the template's gates" if leading is alisa else "along the template's streamlines; volume is alisa's"
    return with_notes(Table(f"Means and variation over the visits, {how}", columns, rows), notes)


def _values(visits: Sequence[Measured], names: Sequence[str]) -> FloatArray:
    """(names, visits that were measured)"""
    found = [[one.values[name] for name in names] for one in visits if "fa" in one.values]
    return np.array(found, float).reshape(-1, len(names)).T


def _by_visit(template: TensorField, alisa: Mapping[str, Sequence[Measured]]) -> Picture:
    labels = list(alisa)
    labels = [labels[round(at)] for at in np.linspace(0, len(labels) - 1, min(len(labels), MOST_VISITS_DRAWN))]
    figure, axes = panels(len(labels), 4, 2.1, dark=True)
    fa, centre = template.fa, np.median(template.grid.points(template.mask), 0)
    for row, label in zip(axes, labels, strict=True):
        lines = Streamlines.joined([one.shown for one in alisa[label]])
        left, right = (
            np.bincount(lines.owners, side * (lines.points[:, 0] - centre[0]) > OFF_MIDLINE_MM) > 0 for side in (-1, 1)
        )
        views = [(SAGITTAL, lines.keep(left), "left"), (SAGITTAL, lines.keep(right), "right")]
        for panel, (view, shown, side) in zip(row, [*views, (CORONAL, lines, ""), (AXIAL, lines, "")], strict=True):
            draw_slice(panel, fa, view, centre[view], f"{label} {side}", cmap="gray", vmin=0, vmax=2)
            draw_streamlines(panel, shown, view, most=250)
    files = [posixpath.join(label, "dwi/*_desc-alisa_tractogram.*") for label in labels]
    return picture(figure, "The bundles at each visit, over the template. They should look alike.", files)


def _times(visits: Mapping[str, VisitBundles], days: Mapping[str, float | None]) -> tuple[list[float], bool]:
    """Days, and whether all visits have their own; else the visits' numbers."""
    dated = None not in days.values() and len(set(days.values())) == len(days)
    return [days[label] or 0 for label in visits] if dated else list(range(1, len(visits) + 1)), dated


def _over_time(visits: Mapping[str, VisitBundles], days: Mapping[str, float | None], measure: str) -> Picture:
    times, dated = _times(visits, days)
    curves: dict[str, dict[str, list[Any]]] = {}
    for same in zip(*(visit.bundles for visit in visits.values()), strict=True):
        if any(measure in one.values for one in same) and (same[0].method, measure) != ("template", "volume_mm3"):
            curves.setdefault(same[0].title, {})[same[0].method] = [one.values.get(measure, np.nan) for one in same]
    figure, axes = small_multiples(len(curves), 1.4)
    handles = {}
    for panel, (bundle, by_method) in zip(axes, curves.items(), strict=True):
        for method, values in by_method.items():
            colour, style = METHOD_STYLES[method]
            (handles[method],) = panel.plot(times, values, style, color=colour, markersize=3.5, linewidth=1)
        finish_panel(panel, bundle, measure)
        if not dated:
            panel.set_xticks(times[:: math.ceil(len(times) / 6)])
    label_panels(figure, "Days since the first visit" if dated else "Visit", LABELS[measure], handles)
    key = " ".join(f"“{method}” {meaning}." for method, meaning in METHOD_KEY.items() if method in handles)
    return picture(figure, f"{LABELS[measure]} over time, by method. {key}")


def _gates(template: TensorField, gatings: Sequence[Gating]) -> Picture:
    grid, colours = template.grid, bright_colours(template)
    shown = [(one, gate) for one in gatings for gate in one.required if (gate.mask(grid) & template.mask).any()]
    figure, axes = panels(max(1, math.ceil(len(shown) / 7)), 7, 1.7, dark=True)
    for panel, (gating, gate) in zip(axes.flat, shown, strict=False):
        points = grid.points(gate.mask(grid) & template.mask)
        view = int(points.std(0).argmin())
        position = float(np.median(points[:, view]))
        draw_slice(panel, colours, view, position, textwrap.fill(f"{gating.title}: {gate.name}", 26))
        panel.texts[-1].set(fontsize=6.5, y=1 / (1 + TITLE_ROOM), verticalalignment="bottom")
        for one in gating.gates:
            if one is gate or not one.required:
                draw_outline(
                    panel,
                    Volume(one.mask(grid) & template.mask, grid.affine),
                    view,
                    position,
                    AND_COLOUR if one.required else NOT_COLOUR,
                )
        bottom, top = panel.get_ylim()
        panel.set_ylim(bottom, top + TITLE_ROOM * (top - bottom))
    caption = "Each AND gate (yellow) on the template, with the NOT gates (blue) that cross its slice."
    return picture(figure, caption, [TEMPLATE_COLOURS, "gates/*"])


def _deformation(deformations: Mapping[str, Deformation]) -> Picture:
    figure, ((panel,),) = panels(1, 1, 2.2)
    for index, (label, one) in enumerate(deformations.items()):
        legend = literal(f"{label}: median {one.median_mm:.2f} mm, 99th percentile {one.high_mm:.2f} mm")
        panel.stairs(100 * one.histogram, BINS_MM, color=COLOURS[index % len(COLOURS)], label=legend)
    panel.axvline(LIMIT_MM, color="grey", linestyle="--")
    panel.set(xlabel="Displacement from the baseline (mm)", ylabel="Skeleton (%)", xlim=(0, BINS_MM[-1]))
    panel.legend(fontsize=8, frameon=False, loc="upper right", ncols=math.ceil(len(deformations) / 8))
    return picture(
        figure, "The deformation that remains between visits, on the FA skeleton. It should stay below 5 mm."
    )
