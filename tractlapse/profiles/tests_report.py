"""Profiles on a group page: by group, and the stretches where they differ or change."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tractlapse.bundles.change_report import colour_of, usual_measures
from tractlapse.bundles.report import finish_panel, label_panels, small_multiples, wrapped
from tractlapse.bundles.tables import measure_label
from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.profiles.collection import Collection, Course, Visits
from tractlapse.profiles.inference import LEVEL, Comparison
from tractlapse.profiles.report import ARC_LABEL
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Picture, Reference, Table, Text
from tractlapse.report.drawing import literal, picture
from tractlapse.report.effects import MODEL, MOST_LEADING, SANDWICH, effect_name, units, untested_blocks
from tractlapse.stats.cohort import Design

CLUSTERS = cite("nichols2002")
ALSO_DRAWN = ("mode", "norm")
BARS = {"group": 0, "group:time": 1, "time": 2}  # rows from the top of a panel
MOST_LISTED, MOST_EFFECTS = 60, 6
FEWEST_FOR_A_BAND = 3


def along_blocks(
    profiles: Collection, comparisons: Sequence[Comparison], design: Design, *, lead: bool = True
) -> list[Block]:
    tested = [one for one in comparisons if one.tests]
    notable = {one.measure for one in tested if (one.p_bundles < LEVEL).any()}
    drawn = [name for name in profiles.measures if name in (*usual_measures(profiles.measures), *ALSO_DRAWN, *notable)]
    blocks: list[Block] = [*_findings(profiles, tested, design, lead=lead)] if tested else []
    bands = [_bands(profiles, tested, design, measure) for measure in drawn]
    blocks += [*bands[:1], *([_effects(profiles, tested, design)] if tested else []), *bands[1:]]
    return [*blocks, *untested_blocks([vars(one) for one in comparisons])]


def along_methods(comparisons: Sequence[Comparison], permutations: int) -> tuple[str, tuple[Reference, ...]]:
    if not any(one.tests for one in comparisons):
        return "", ()
    clusters = (
        "Along each profile, p was corrected by cluster mass (Nichols and Holmes 2002) at the best of three "
        f"thresholds (p < 0.01, 0.05 and 0.2), against {permutations:,} flips of the signs of the subjects' residuals, "
        "and by Bonferroni across bundles."
    )
    return f"{MODEL} {clusters}", (SANDWICH, CLUSTERS)


def axis_label(courses: Sequence[Course]) -> str:
    return "Node" if any(one.arc_mm is None for one in courses) else ARC_LABEL


def _findings(profiles: Collection, tested: Sequence[Comparison], design: Design, *, lead: bool) -> list[Block]:
    rows = [row for one in tested for row in _stretches(profiles.courses[one.bundle], one)]
    several, families = len(profiles.courses) > 1, len({one.question for one in tested})
    within = sum(bool(one.stretches()) for one in tested)
    text = (
        f"{within} of {len(tested)} tests find a stretch that is significant within its profile, where chance alone "
        f"gives about {LEVEL * len(tested):.1f}. "
    ) + several * (
        f"{sum((one.p_bundles < LEVEL).any() for one in tested)} hold after correction across bundles, where chance "
        f"gives about {LEVEL * families:.1f}. "
    )
    columns = ["Bundle", "Measure", "Effect", "Group", "Nodes", "Subjects", "At its peak", "95 % from", "to"]
    columns += ["p in the profile", "p across bundles"][: 1 + several]
    listed = [row[: len(columns)] for row in sorted(rows, key=lambda row: (row[-1], row[-2]))[:MOST_LISTED]]
    table = Table(f"Significant stretches; {units(design)}", columns, listed)
    held = listed[: min(sum(isinstance(p := row[-1], float) and p < LEVEL for row in listed), MOST_LEADING)]
    strongest = [Table(f"The strongest stretches; {units(design)}", columns, held, lead=True)] if held and lead else []
    return [*strongest, Text(f"{text}Every node is in group/profiles_tests.tsv."), *([table] if rows else [])]


def _stretches(course: Course, one: Comparison) -> Iterator[list[Any]]:
    """A row for the stretches above zero, and one for those below."""
    assert one.tests and one.tests.low is not None and one.tests.high is not None
    for sign in (-1, 1):
        if parts := [part for part in one.stretches() if sign * one.tests.t[part.start] > 0]:
            nodes = np.r_[*parts]
            peak = nodes[np.lexsort((-np.abs(one.tests.t[nodes]), one.tests.p_cluster[nodes]))[0]]
            spans = ("–".join(dict.fromkeys(map(str, course.nodes[[part.start, part.stop - 1]]))) for part in parts)
            names = [course.title, measure_label(one.measure), effect_name(one.term, one.score), one.group or "all"]
            at_peak = (one.tests.estimate, one.tests.low, one.tests.high, one.tests.p_cluster, one.p_bundles)
            yield [*names, ", ".join(spans), one.subjects, *(float(values[peak]) for values in at_peak)]


def _effects(profiles: Collection, tested: Sequence[Comparison], design: Design) -> Picture:
    def strength(one: Comparison) -> tuple[float, float]:
        assert one.tests
        return float(np.nanmin(one.tests.p_cluster)), -float(np.nanmean(np.abs(one.tests.t)))

    shown = sorted(tested, key=strength)[:MOST_EFFECTS]
    figure, axes = small_multiples(len(shown), 1.4)
    for panel, one in zip(axes, shown, strict=True):
        assert one.tests
        course, colour = profiles.courses[one.bundle], colour_of(design, one.group)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.fill_between(course.axis, one.tests.low, one.tests.high, color=colour, alpha=0.2, linewidth=0)
        panel.plot(course.axis, one.tests.estimate, color=colour, linewidth=0.9)
        for part in one.stretches():
            panel.plot(course.axis[part], one.tests.estimate[part], ".-", color=colour, linewidth=3, markersize=4)
        name = f"{effect_name(one.term, one.score)}{f' in {one.group}' * bool(one.group)}"
        panel.set_title(literal(f"{wrapped(course.title)}, {measure_label(one.measure)}\n{name}"), fontsize=9, pad=3)
        panel.locator_params(nbins=5)
    label_panels(figure, axis_label([profiles.courses[one.bundle] for one in shown]), "", {})
    which = "The effects with the smallest p" if len(shown) < len(tested) else "The effects"
    caption = (
        f"{which}, with each node's 95 % interval; {units(design)}. Thick parts are significant within the profile."
    )
    return picture(figure, caption, ["group/profiles_tests.tsv"])


def _bands(profiles: Collection, tested: Sequence[Comparison], design: Design, measure: str) -> Picture:
    from scipy import special

    bundles, handles, banded = profiles.of(measure), {}, False
    figure, axes = small_multiples(len(bundles), 1.5)
    for panel, (bundle, visits) in zip(axes, bundles.items(), strict=True):
        course = profiles.courses[bundle]
        for group, (first, last) in _first_and_last(visits, design).items():
            style = {"color": colour_of(design, group), "linewidth": 1.2}
            mean, error, count = _mean_and_error(first)
            margin = np.where(count >= FEWEST_FOR_A_BAND, error * special.stdtrit(np.maximum(count - 1, 1), 0.975), 0)
            (handles[f"{group} first visit".strip()],) = panel.plot(course.axis, mean, **style)
            if (count >= FEWEST_FOR_A_BAND).any():
                banded = True
                panel.fill_between(course.axis, mean - margin, mean + margin, color=style["color"], alpha=0.18, lw=0)
            if last:
                (handles[f"{group} last visit".strip()],) = panel.plot(
                    course.axis, _mean_and_error(last)[0], "--", **style
                )
        _mark(panel, course, [one for one in tested if (one.bundle, one.measure) == (bundle, measure)], design)
        finish_panel(panel, course.title, measure)
        panel.margins(x=0)
    label = measure_label(measure)
    label_panels(figure, axis_label([profiles.courses[name] for name in bundles]), literal(label), handles)
    barred = {one.term for one in tested if one.measure == measure and one.stretches()}
    rows = [effect_name(term) for term in BARS if term in barred]
    marks = f" Bars mark significant stretches of {', and below them of '.join(rows)}." * bool(rows)
    marks += " Thick bars hold across bundles; thin ones only within their profile." * bool(rows and len(bundles) > 1)
    band = ", with its 95 % interval at the first visit" * banded
    return picture(figure, f"{label}: each group's mean{band}.{marks}", ["group/profiles.tsv"])


def _first_and_last(visits: Visits, design: Design) -> dict[str, tuple[list[FloatArray], list[FloatArray]]]:
    groups: dict[str, tuple[list[FloatArray], list[FloatArray]]] = {name: ([], []) for name in design.compared}
    for who, own in visits.items():
        if design.group(who) in groups:
            first, *later = (own[visit] for visit in design.times[who] if visit in own)
            groups[design.group(who)][0].append(first)
            groups[design.group(who)][1].extend(later[-1:])
    return {name: pair for name, pair in groups.items() if pair[0]}


def _mean_and_error(curves: Sequence[FloatArray]) -> tuple[FloatArray, FloatArray, FloatArray]:
    values = np.array(curves)
    count = np.isfinite(values).sum(0)
    mean = np.nansum(values, 0) / np.where(count > 0, count, np.nan)
    return mean, np.sqrt(ratio(np.nansum((values - mean) ** 2, 0), count * (count - 1))), count


def _mark(panel: Any, course: Course, comparisons: Sequence[Comparison], design: Design) -> None:
    half = np.ptp(course.axis) / max(len(course.axis) - 1, 1) / 2
    for one in (one for one in comparisons if one.term in BARS):
        for part in one.stretches():
            strong, ends = one.p_bundles[part].min() < LEVEL, course.axis[[part.start, part.stop - 1]]
            style = {"color": colour_of(design, one.group), "linewidth": 3.5 if strong else 0.8}
            height = 0.98 - 0.06 * BARS[one.term]
            panel.hlines(height, ends[0] - half, ends[1] + half, transform=panel.get_xaxis_transform(), **style)
    low, high = panel.get_ylim()
    panel.set_ylim(low, high + 0.2 * (high - low) * bool(comparisons))
