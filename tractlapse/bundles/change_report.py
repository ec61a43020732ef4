"""Whole bundles on a group page: trajectories, the model's effects, clinical scores, and the size of a trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.bundles.report import finish_panel, label_panels, small_multiples
from tractlapse.bundles.tables import DAMAGE, measure_label, plain_measure
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.report.blocks import Block, Heading, Picture, Table, Text
from tractlapse.report.drawing import COLOURS, literal, panels, picture
from tractlapse.report.effects import TERMS, effect_blocks, is_significant
from tractlapse.report.wording import format_cell
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import Series, series_of

MOST_TRIALS, MOST_HEADLINES = 20, 5
SENTENCES = {
    "group": "At the first visit, {what} is {size} {higher} in {group} than in {reference}",
    "time": "Within subjects{among}, {what} {rises} by {size} a {per}",
    "group:time": "The change of {what} is {size} a {per} {higher} in {group} than in {reference}",
    "score": "At the first visit, {what} is {size} {higher} for each point more of {score}",
    "score:time": "The change of {what} is {size} a {per} {higher} for each point more of the first {score}",
    "score:change": "Within subjects, {what} {rises} by {size} for each point that {score} gains",
}


@dataclass(frozen=True)
class Findings:
    measured: Sequence[Row]  # a row for each bundle and visit
    effects: Sequence[Row]
    trials: Sequence[Row]
    file: str  # where the effects are


def change_blocks(findings: Findings, design: Design, titles: Mapping[str, str], *, lead: bool = True) -> list[Block]:
    labels = {str(row["measure"]): measure_label(str(row["measure"])) for row in findings.effects}
    every = {
        (str(bundle), measure): one
        for ((bundle,), measure), one in series_of(findings.measured, list(labels), ["bundle"]).items()
    }
    blocks: list[Block] = [Heading("Differences and change")]
    blocks += effect_blocks(
        titled(findings.effects, titles), design, labels, {"bundle": "Bundle"}, findings.file, lead=lead
    )
    for measure in usual_measures(list(labels)):
        if own := {bundle: series for (bundle, name), series in every.items() if name == measure and series}:
            blocks.append(_trajectories(own, findings.effects, design, measure, titles))
    for score in design.scores:
        if tested := [row for row in findings.effects if row["score"] == score and row["p"] is not None]:
            best = min(tested, key=lambda row: float(row["p"] or 0))
            place = str(best["bundle"]), str(best["measure"])
            own_effects = {row["term"]: row for row in tested if (row["bundle"], row["measure"]) == place}
            blocks.append(_against_score(every[place], own_effects, design, score, titles.get(place[0], place[0])))
    return [*blocks, *_trials(titled(findings.trials, titles), design)]


def headlines(effects: Sequence[Row], titles: Mapping[str, str]) -> list[Text]:
    """The strongest effects in words, and a warning where change has nothing to be held against."""
    found = sorted(filter(is_significant, titled(effects, titles)), key=lambda row: float(row["p"] or 0))
    shown = sorted(found[:MOST_HEADLINES], key=lambda row: list(SENTENCES).index(str(row["term"])))
    blocks = [Text(_sentence(row)) for row in shown]
    changes = [row for row in found if row["term"] == "time"]
    if changes and not any(row["term"] == "group:time" and row["p"] is not None for row in effects):
        harm = [DAMAGE.get(plain_measure(str(row["measure"])), 0) * float(row["estimate"] or 0) for row in changes]
        odd = ", the more so as it goes against the way of damage" * bool(np.sign(harm).sum() < 0)
        alone = "No second group was followed to hold this change against"
        blocks.append(Text(f"{alone}. It may be a drift of the scanner or the processing{odd}.", "warning"))
    return blocks


def _sentence(row: Row) -> str:
    estimate, low, high = (float(row[name] or 0) for name in ("estimate", "low", "high"))
    words = {"higher": "higher", "rises": "rises"} if estimate > 0 else {"higher": "lower", "rises": "falls"}
    words |= {"what": f"{measure_label(str(row['measure']))} of {row['bundle']}", "size": format_cell(abs(estimate))}
    ends = " to ".join(map(format_cell, sorted((abs(low), abs(high)))))
    sentence = SENTENCES[str(row["term"])].format(**row, **words, among=f" of {row['group']}" * bool(row["group"]))
    return f"{sentence} (95 % interval {ends}; {row['subjects']} subjects; {_corrected_p(row)})."


def _corrected_p(row: Row) -> str:
    p = float(row["p_bonferroni"] or 0)
    return "corrected p < 0.0001" if p < 0.0001 else f"corrected p = {p:.2g}"


def usual_measures(measures: Sequence[str]) -> list[str]:
    """Those that a page always draws."""
    return [name for name in measures if plain_measure(name) in ("fa", "md")] or list(measures[:2])


def group_colour(design: Design, subject: str) -> str:
    return colour_of(design, design.groups.of.get(subject, ""))


def colour_of(design: Design, group: str) -> str:
    return COLOURS[design.groups.names.index(group) % (len(COLOURS) - 1)] if group else COLOURS[-1]


def titled(rows: Sequence[Row], titles: Mapping[str, str]) -> list[Row]:
    return [{**row, "bundle": titles.get(str(row["bundle"]), row["bundle"])} for row in rows]


def _trajectories(
    every: Mapping[str, Series], effects: Sequence[Row], design: Design, measure: str, titles: Mapping[str, str]
) -> Picture:
    figure, axes = small_multiples(len(every), 1.5)
    handles, offset = {}, design.time_unit == "visit"
    slopes = [row for row in effects if (row["measure"], row["term"]) == (measure, "time") and row["p"] is not None]
    for panel, (bundle, series) in zip(axes, every.items(), strict=True):
        lines = {
            who: np.array(sorted((design.times[who][at] + offset, y) for at, y in own.items())).T
            for who, own in series.items()
        }
        for who, line in lines.items():
            style = {"color": group_colour(design, who), "alpha": max(0.15, len(series) ** -0.25), "markersize": 2.5}
            panel.plot(*line, "o-", lw=0.8, zorder=2 + (line.shape[1] == 1), **style)
            handles[design.groups.of.get(who, "")] = style["color"]
        for row in (row for row in slopes if row["bundle"] == bundle):
            own = np.hstack([line for who, line in lines.items() if design.group(who) == row["group"]])
            _draw_slope(panel, own, row, colour_of(design, str(row["group"])))
        finish_panel(panel, titles.get(bundle, bundle), measure)
    legend = {
        name: axes[0].plot([], [], "o-", color=handles[name])[0] for name in design.groups.names if name in handles
    }
    label_panels(figure, "Visit" if offset else "Years since the first visit", literal(measure_label(measure)), legend)
    fitted = " The thick line is a group's change within subjects, with the slope's 95 % interval." * bool(slopes)
    return picture(
        figure, f"{measure_label(measure)} of each bundle, with a line for each subject.{fitted}", ["group/bundles.tsv"]
    )


def _draw_slope(panel: Any, points: Any, effect: Row, colour: str) -> None:
    """Through the mean of the points (2, n)."""
    (x, y), span = points.mean(1), np.array([points[0].min(), points[0].mean(), points[0].max()])
    slope, low, high = (y + float(effect[name] or 0) * (span - x) for name in ("estimate", "low", "high"))
    panel.fill_between(span, low, high, color=colour, alpha=0.35, linewidth=0, zorder=4)
    panel.plot(span, slope, color="white", linewidth=4, zorder=4)
    panel.plot(span, slope, color=colour, linewidth=2.2, zorder=5)


def _against_score(series: Series, effects: Mapping[Cell, Row], design: Design, score: str, title: str) -> Picture:
    figure, (axes,) = panels(1, 2, 3.0)
    scores, label = design.scores[score], measure_label(str(next(iter(effects.values()))["measure"]))
    pairs = {
        who: np.array([(value, series[who][visit]) for visit, value in scores[who].items() if visit in series[who]])
        for who in series
        if set(scores.get(who, ())) & set(series[who])
    }
    shown = {
        "score": ({who: own[:1] for who, own in pairs.items()}, "{} at the first visit"),
        "score:change": (
            {who: own - own.mean(0) for who, own in pairs.items() if len(own) > 1},
            "{} less the subject's mean",
        ),
    }
    for panel, (term, (points, wording)) in zip(axes, shown.items(), strict=True):
        if term not in effects:
            panel.set_axis_off()
            continue
        for who, own in points.items():
            panel.plot(*own.T, "o", color=group_colour(design, who), alpha=0.5, markersize=3.5, markeredgewidth=0)
        _draw_slope(panel, np.vstack(list(points.values())).T, effects[term], COLOURS[-1])
        panel.set_xlabel(literal(wording.format(score)), fontsize=9)
        panel.set_ylabel(literal(wording.format(label)), fontsize=9)
        between = "Between people" if term == "score" else "Within people"
        panel.set_title(f"{between}: {_corrected_p(effects[term])}", fontsize=9)
    caption = f"{label} against {score} in {title}, where their link has the smallest p."
    return picture(figure, f"{caption} Points are as measured; the line has the model's slope and its interval.")


def _trials(rows: Sequence[Row], design: Design) -> list[Block]:
    if not (sized := [row for row in rows if row.get("per_arm")]):
        return []
    sized.sort(key=lambda row: (row["per_arm_high"] is None, int(row["per_arm_high"] or row["per_arm"] or 0)))
    cells: list[list[Cell]] = [
        [row["bundle"], measure_label(str(row["measure"])), TERMS[str(row["term"])], row["group"] or "all"]
        + [row[name] for name in ("change", "duration", "visits", "per_arm", "per_arm_low")]
        + [row["per_arm_high"] or "no limit"]
        for row in sized[:MOST_TRIALS]
    ]
    unit = design.time_unit
    columns = ["Bundle", "Measure", "Slowing of the", "Group", f"Change a {unit}", f"Length ({unit}s)", "Visits"]
    text = (
        f"The subjects that each of two arms would need to see {sized[0]['slowing']:g} % of a change prevented, with "
        "80 % power at 5 %, if they varied like this study's. That presumes the change to be the disease's, and not "
        "the scanner's or that of age. The best of many rows is optimistic, so plan by its interval."
    )
    table = Table(
        "The smallest trials; all are in group/bundles_trial.tsv",
        [*columns, "Subjects an arm", "95 % from", "to"],
        cells,
    )
    return [Heading("Planning a trial"), Text(text), table]
