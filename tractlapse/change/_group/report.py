"""The whole-brain tests on the group's page, and one scan against the controls on a subject's."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.change._group.departure import Departure
from tractlapse.change._group.effects import Answer, Asked, Effect
from tractlapse.change._group.places import Place, affected_lines, mask_of
from tractlapse.change._group.pooling import Layout
from tractlapse.change._wording import format_p
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.differential.pictures import VIEWS, colour_bar
from tractlapse.differential.wording import millilitres, percent
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.registration.mni import mni_map, mni_tissues
from tractlapse.report._methods import cite
from tractlapse.report._scene import Layer, scene
from tractlapse.report.blocks import Block, Heading, Picture, Section, Table, Text, Widget
from tractlapse.report.drawing import (
    COLOURS,
    DIVERGING,
    colour_scale,
    draw_outline,
    draw_slice,
    literal,
    panels,
    picture,
)
from tractlapse.report.effects import SANDWICH, design_blocks
from tractlapse.stats.cohort import Design

MOST_PICTURED, MOST_LISTED = 4, 20
MOST_TIMES = 6  # at which an arm's mean is drawn
CONTROLS = "Against the controls"
HEADLINES = {
    "change": "This scan departs from the controls",
    "no-change": "No departure from the controls was found",
    "inconclusive": "The comparison with the controls is inconclusive",
}
POOLING = (
    "Each fibre's anisotropy and each voxel's diffusivity were carried to a common set of fibres in MNI space, and "
    "pooled in balls, in tubes along the fibres, over named pathways and over the whole white matter."
)


def question_title(asked: Asked, design: Design) -> str:
    who, reference = asked.group or "all subjects", design.compared[0]
    return {
        "group:time": f"Change in {who}, less that in {reference}",
        "group": f"First visit of {who}, less that of {reference}",
        "time": f"Change in {who}",
        "score": f"First visit, for a point of {asked.score}",
        "score:time": f"Change, for a point of {asked.score} at first",
        "score:change": f"Change, for a point of change in {asked.score}",
    }[asked.term]


def effects_section(
    layout: Layout, answers: Sequence[Answer], rows: Sequence[Row], design: Design, flips: int, notes: Sequence[str]
) -> Section:
    tested = [one for one in answers if one.p is not None]
    blocks: list[Block] = [Text(note, "warning") for note in notes]
    untested = [Text(f"{question_title(one.asked, design)}: {one.note}.", "note") for one in answers if one.note]
    if not tested:
        return Section("Whole-brain tests", [*blocks, *untested])
    with_warned = any(row["p_without_warned"] is not None for row in rows)
    columns = ["Question", "Region", "Pathway", "Measure", "Effect (%)", "95 % from", "to", "Volume (mm³)", "p"]
    keys = ["label", "pathway", "measure", "estimate", "low", "high", "volume_mm3", "p"]
    cells: list[list[Cell]] = [
        [question_title(Asked(*(str(row[name]) for name in ("term", "group", "score"))), design)]
        + [(row | {"pathway": row.get("pathway", "No region")}).get(name) for name in keys]
        + [row["p_without_warned"]] * with_warned
        for row in map(dict, rows)
        if row["p"] is not None and int(row.get("label") or 0) <= MOST_LISTED
    ]
    caption = (
        f"Over the whole brain. Change is per {design.time_unit}. Each question's p allows for looking everywhere, in "
        "both measures, but not for the other questions. A region was chosen for its effect, so a weak one reads high."
    )
    blocks += [Table(caption, columns + ["p without warned visits"] * with_warned, cells, lead=True), *untested]
    blocks += design_blocks(design)
    if any(one.effects for one in tested if one.asked.term == "time"):
        blocks.append(Text("One group's change cannot be told from a drift of the scanner.", "note"))
    layers = {}
    for answer in (one for one in tested if one.effects):
        assert answer.estimate is not None
        title = question_title(answer.asked, design)
        blocks.append(Heading(title))
        for label, effect in enumerate(answer.effects[:MOST_PICTURED], 1):
            values = layout.at_sites(answer.estimate[effect.place.measure])
            blocks.append(_slices(layout, label, effect.place, values, f"Effect on {effect.place.measure_name} (%)"))
        blocks.append(_courses(answer.effects[:MOST_PICTURED], answer.asked, design))
        layers[title] = [one.place for one in answer.effects]
    methods = (
        f"{POOLING} Each pool was tested with a moderated sandwich t (Bell and McCaffrey 2002), and the family-wise "
        f"error over pools and measures was controlled by {flips:,} flips of the subjects' residuals' signs."
    )
    return Section("Whole-brain tests", [*blocks, *_in_3d(layout, layers)], methods, (SANDWICH,), "open")


def _slices(layout: Layout, label: int, place: Place, values: FloatArray, meaning: str) -> Picture:
    figure, axes = panels(1, 3, 3.0, dark=True)
    template, anatomy = layout.template, mni_map("t1")
    top, image = max(float(np.quantile(np.abs(values[place.sites]), 0.98)), 1e-6), template.strongest(values)
    shown = Volume(np.where(np.abs(image.data) > top / 3, image.data, np.nan), image.affine)
    for panel, view in zip(axes[0], VIEWS, strict=True):
        at = place.centre[view]
        draw_slice(panel, anatomy, view, at, vmax=1.4)
        draw_slice(panel, shown, view, at, cmap=DIVERGING, vmin=-top, vmax=top, interpolation="nearest")
        draw_outline(panel, Volume(mask_of(template, place), image.affine), view, at, "#F0E442")
    colour_bar(figure, colour_scale(-top, top, DIVERGING), meaning)
    where = f" ({place.words})" * bool(place.words)
    return picture(figure, f"Region {label}, outlined in MNI space: {place.pathway}{where}. Only it is significant.")


def _in_3d(layout: Layout, places: Mapping[str, Sequence[Place]]) -> list[Block]:
    layers = {}
    for title, own in places.items():
        shown = list(enumerate(own[: len(COLOURS)], 1))
        lines, labels = affected_lines(layout.template, shown)
        if len(lines):
            key = [(f"{n}: {one.pathway}, {one.measure_name}", COLOURS[n - 1]) for n, one in shown]
            layers[title] = Layer(lines, labels - 1, key)
    if not layers:
        return []
    tissues = mni_tissues()
    return [scene(Volume(tissues.brain, tissues.grey.affine), 1.0, layers, "The regions' fibres in MNI space.")]


def _courses(effects: Sequence[Effect], asked: Asked, design: Design) -> Picture:
    figure, axes = panels(1, max(len(effects), 2), 3.0)
    for panel in axes[0, len(effects) :]:
        panel.remove()
    for label, (panel, effect) in enumerate(zip(axes[0], effects, strict=False), 1):
        for number, group in enumerate(design.compared):
            colour = COLOURS[number % len(COLOURS)]
            own = {who: curve for who, curve in effect.curves.items() if design.group(who) == group}
            pairs = [[(design.times[who][at], value) for at, value in curve.items()] for who, curve in own.items()]
            if not pairs:
                continue
            times, values = np.concatenate([[*one, (np.nan, np.nan)] for one in pairs]).T
            if asked.of_change:
                panel.plot(times, values, color=colour, alpha=0.25, linewidth=0.7)
            else:
                times = np.full(len(values), float(number))
                panel.plot(times + np.linspace(-0.15, 0.15, len(times)), values, ".", color=colour, alpha=0.4)
            known = np.isfinite(times + values)
            panel.errorbar(*_means(times[known], values[known]), fmt="o-", color=colour, label=literal(group or "all"))
        if asked.of_change:
            panel.set(xlabel=f"Time ({design.time_unit}s)", ylabel="Change from the baseline (%)")
        else:
            panel.set(xticks=[], ylabel="Above the study's mean (%)")
        panel.set_title(f"Region {label}, {effect.place.measure_name}", fontsize=9)
    axes[0, 0].legend(fontsize=8, frameon=False)
    return picture(figure, "Each subject in each region, and each group's mean ± its standard error, unadjusted.")


def _means(times: FloatArray, values: FloatArray) -> tuple[list[float], list[float], list[float]]:
    """Visits that fall on many different days are gathered into a few periods."""
    edges = np.unique(times)
    if len(edges) > MOST_TIMES:
        edges = np.r_[edges[0], np.quantile(times[times > edges[0]], np.arange(MOST_TIMES - 2) / (MOST_TIMES - 2))]
    period = np.searchsorted(edges, times, "right")
    parts = [period == one for one in np.unique(period)]
    errors = [float(values[one].std() / np.sqrt(max(one.sum() - 1, 1))) for one in parts]
    return [float(times[one].mean()) for one in parts], [float(values[one].mean()) for one in parts], errors


def false_alarms(rows: Sequence[Row]) -> str:
    from scipy import stats

    if not (controls := [row for row in rows if row["control"]]):
        return "The controls come from a reference file. The run that made it reports their false alarms."
    flagged = sum(row["verdict"] == "change" for row in controls)
    interval = stats.binomtest(flagged, len(controls)).proportion_ci()
    return (
        f"Tested against the others, {flagged} of the {len(controls)} controls {'was' if flagged == 1 else 'were'} "
        "flagged: a false-alarm rate of "
        f"{100 * flagged / len(controls):.0f} % (95 % interval {100 * interval.low:.0f} to {100 * interval.high:.0f}), "
        "where 5 % is expected."
    )


def people_section(rows: Sequence[Row], why_not: str = "") -> Section:
    if why_not:
        return Section("One scan against the controls", [Text(why_not, "note")])
    others = [row for row in rows if not row["control"]]
    blocks: list[Block] = [Text(false_alarms(rows))]
    if others:
        flagged = sum(row["verdict"] == "change" for row in others)
        blocks.insert(0, Text(f"Subjects with one scan who depart from the controls: {flagged} of {len(others)}."))
    columns = {"participant_id": "Subject", "group": "Group", "verdict": "Verdict", "p": "p", "pathway": "Where"}
    listed = sorted((row for row in rows if row["verdict"] != "no-change"), key=lambda row: float(row["p"] or 0))
    if listed:
        caption = "Scans that depart from the controls, or could not be judged. All are in differential_controls.tsv."
        cells = [[row[name] for name in columns] for row in listed]
        blocks.append(Table(caption, list(columns.values()), cells, lead=bool(others)))
    return Section("One scan against the controls", blocks, layout="open" if others else "")


def departure_section(layout: Layout, departure: Departure, rate: str) -> Section:
    loss, diffuse = departure.detectable[0], np.nan_to_num(departure.diffuse)
    allowed = f"allowing for {', '.join(departure.covariates)}" if departure.covariates else "with no covariate"
    facts = [
        ["Whole-brain p", format_p(departure.p), "allows for looking everywhere"],
        ["Could have missed", f"under {loss:.0f} %", "loss of anisotropy over 40 mm"],
        ["Whole white matter", percent(diffuse[0], 1), f"in anisotropy; diffusivity {percent(diffuse[1], 1)}"],
        ["Controls", str(departure.controls), allowed],
    ]
    answer = {"answer": departure.verdict, "headline": HEADLINES[departure.verdict], "reason": departure.reason}
    blocks: list[Block] = [Widget("verdict", answer | {"facts": facts})]
    rows: list[list[Cell]] = [
        [
            *(one.label, one.pathway, one.place, one.measure, percent(one.change)),
            *(f"{percent(one.low)} to {percent(one.high)}", millilitres(one.volume_mm3), format_p(one.p)),
        ]
        for one in departure.regions
    ]
    if rows:
        columns = ["Region", "Pathway", "Place", "Measure", "From the controls", "95 % interval", "Volume", "p"]
        caption = "Regions, strongest first. One scan cannot tell an injury from how this brain has always been."
        if any(one.low < 0 < one.high for one in departure.regions):
            caption += " A region can stand out from its surroundings while its own value's interval includes 0."
        blocks.append(Table(caption, columns, rows))
    blocks += [*(Text(f"Caution. {one}", "warning") for one in departure.warnings), Text(rate, "note")]
    for label, place in enumerate(departure.places[:MOST_PICTURED], 1):
        blocks.append(_slices(layout, label, place, departure.z[place.measure], f"t of {place.measure_name}"))
    blocks += _in_3d(layout, {CONTROLS: departure.places})
    limits: list[list[Cell]] = [[name, round(size)] for name, size in departure.pathway_limits.items()]
    caption = "The loss of each pathway's own fibres that would be found four times in five; 100 if none would."
    blocks.append(Table(caption, ["Pathway", "Detectable loss (%)"], limits, folded="Each pathway's limit"))
    methods = (
        f"{POOLING} The scan was compared with the regression of {departure.controls} controls, {allowed} (Crawford "
        "and Garthwaite 2007), and its most extreme pool was judged by those of the controls, each left out in turn."
    )
    return Section(CONTROLS, blocks, methods, (cite("crawford2007"),), "open")
