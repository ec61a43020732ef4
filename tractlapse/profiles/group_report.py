"""The cohort's profiles by group and visit, and the stretches where they differ."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from tractlapse.arrays import FloatArray, ratio
from tractlapse.bundles.group_report import TERMS, design_notes
from tractlapse.bundles.report import colour_views, finish_panel, label_panels, small_multiples
from tractlapse.bundles.tables import LABELS
from tractlapse.io.tables import Cell
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.centreline import NODES, Tract
from tractlapse.profiles.inference import LEVEL, Comparison, series
from tractlapse.profiles.report import ARC_LABEL, visit_colours
from tractlapse.profiles.tables import Subjects, measure_names, spread_rows
from tractlapse.report.blocks import Block, Heading, Picture, Reference, Section, Table, Text, with_notes
from tractlapse.report.drawing import COLOURS, picture
from tractlapse.settings.profiles import Profiles
from tractlapse.stats.cohort import Design

CLUSTERS = Reference(
    "nichols2002",
    "Nichols, Thomas E. and Holmes, Andrew P.",
    2002,
    "Nonparametric permutation tests for functional neuroimaging: a primer with examples",
    "Human Brain Mapping",
)
ALWAYS_DRAWN = ("fa", "mode", "norm", "md")
VISIT_STYLES = ("-", "--", ":", "-.")
BARS = {"group": 0, "group:time": 1, "time": 2}  # rows from the top of a panel
MOST_LISTED = 60


def group_section(
    atlas: Brain,
    tracts: Sequence[Tract],
    subjects: Subjects,
    comparisons: Sequence[Comparison],
    design: Design,
    settings: Profiles,
) -> Section:
    found = [tract for tract in tracts if any(tract.name in subject.bundles for subject in subjects.values())]
    bvals = [visit.bval for subject in subjects.values() for visit in subject.visits.values() if visit.bval]
    blocks: list[Block] = [*design_notes(design, bvals), *_findings(tracts, comparisons, design)]
    notable = {one.measure for one in comparisons if one.tests and (one.p_bundles < LEVEL).any()}
    for measure in measure_names(subjects) if found else ():
        if measure in ALWAYS_DRAWN or measure in notable:
            blocks.append(_bands(found, subjects, comparisons, design, measure))
    blocks += [Heading("Atlas and tracts"), colour_views(atlas.field, "The population atlas's FA")]
    blocks += _tracts(tracts, subjects)
    return Section(
        "Profiles", blocks, _methods(settings, comparisons), (CLUSTERS,) * any(one.tests for one in comparisons)
    )


def _methods(settings: Profiles, comparisons: Sequence[Comparison]) -> str:
    origin = "a fixed tensor atlas" if settings.population_atlas else "a log-Euclidean tensor atlas of the subjects"
    matching = (
        "" if settings.no_kernel_matching else ", where kernel matching of fibre directions refined their position"
    )
    tests = (
        f" Subjects' first visits and slopes were compared at each node with {settings.permutations:,} permutations, "
        "corrected by the mass of clusters of p < 0.05 (Nichols and Holmes 2002) and by Bonferroni across bundles."
    )
    return (
        f"Tracts were followed with FACT in {origin}, divided into {NODES} nodes with Gaussian memberships "
        f"(σ = 3 mm), and carried to each subject's template{matching}."
    ) + tests * any(one.tests for one in comparisons)


def _findings(tracts: Sequence[Tract], comparisons: Sequence[Comparison], design: Design) -> list[Block]:
    tested, arcs = [one for one in comparisons if one.tests], {tract.name: tract.arc_mm for tract in tracts}
    titles = {tract.name: tract.title for tract in tracts}
    untested = {(one.term, one.group): one.note for one in comparisons}
    for one in tested:
        untested.pop((one.term, one.group), None)
    blocks: list[Block] = [
        Text(f"The {TERMS[term]}{f' of {group}' if group else ''} was {note}.", "note")
        for (term, group), note in untested.items()
    ]
    if not tested:
        return blocks
    rows: list[list[Any]] = [
        [titles[one.bundle], LABELS[one.measure], TERMS[one.term], one.group or "all", f"{part.start}–{part.stop - 1}"]
        + [float(value) for value in (*arcs[one.bundle][[part.start, part.stop - 1]], one.tests.estimate[part].mean())]
        + [float(one.tests.p_cluster[part.start]), float(one.p_bundles[part.start])]
        for one in tested
        if one.tests
        for part in one.stretches()
    ]
    holding, families = sum(row[-1] < LEVEL for row in rows), len({(o.measure, o.term, o.group) for o in tested})
    text = (
        f"{holding} stretches hold after correction across bundles, where chance alone gives up to "
        f"{LEVEL * families:.1f}. In all, {len(rows)} are significant within their own profile, where chance gives "
        f"about {LEVEL * len(tested):.0f}. Every node is in group/profiles_tests.tsv."
    )
    against = f"; differences are from {design.groups.names[0]}" if len(design.groups.names) > 1 else ""
    columns = ["Bundle", "Measure", "Effect", "Group", "Nodes", "From (mm)", "To (mm)", "Mean estimate"]
    table = Table(
        f"Significant stretches; change is per {design.time_unit}{against}",
        [*columns, "p in the profile", "p across bundles"],
        sorted(rows, key=lambda row: (row[-1], row[-2]))[:MOST_LISTED],
    )
    return [Text(text), *blocks, *([table] if rows else [])]


def _bands(
    tracts: Sequence[Tract], subjects: Subjects, comparisons: Sequence[Comparison], design: Design, measure: str
) -> Picture:
    figure, axes = small_multiples(len(tracts), 1.5)
    names, handles = design.groups.names, {}
    visits = min(max(len(subject.visits) for subject in subjects.values()), 2 * len(VISIT_STYLES))
    for panel, tract in zip(axes, tracts, strict=True):
        for (group, visit), values in sorted(_by_group_and_visit(subjects, design, tract.name, measure).items()):
            if visit >= (len(VISIT_STYLES) if group else visits):
                continue
            colour = COLOURS[names.index(group) % len(COLOURS)] if group else visit_colours(visits)[visit]
            mean, error = _mean_and_error(np.array(values))
            style = VISIT_STYLES[visit] if group else "-"
            (handles[f"{group} visit {visit + 1}".strip()],) = panel.plot(tract.arc_mm, mean, style, color=colour, lw=1)
            panel.fill_between(tract.arc_mm, mean - error, mean + error, color=colour, alpha=0.15, linewidth=0)
        _mark(panel, tract, [one for one in comparisons if (one.bundle, one.measure) == (tract.name, measure)], names)
        finish_panel(panel, tract.title, measure)
        panel.set_xlim(0, tract.arc_mm[-1])
    label_panels(figure, ARC_LABEL, LABELS[measure], handles)
    marks = (
        " Bars mark significant stretches: from the top, a difference at baseline, a difference in change, and change. "
        "Thick bars hold across bundles; thin ones only within their profile."
    )
    return picture(figure, f"{LABELS[measure]}: mean ± standard error." + marks * any(one.tests for one in comparisons))


def _by_group_and_visit(
    subjects: Subjects, design: Design, bundle: str, measure: str
) -> dict[tuple[str, int], list[FloatArray]]:
    curves, grouped = defaultdict(list), len(design.groups.names) > 1
    for who, subject in subjects.items():
        for label, values in series(subject, bundle, measure).items() if who in design.groups.of or not grouped else ():
            curves[design.groups.of[who] if grouped else "", list(subject.visits).index(label)].append(values)
    return curves


def _mean_and_error(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    count = np.isfinite(values).sum(0)
    mean = np.nansum(values, 0) / np.where(count > 0, count, np.nan)
    return mean, np.sqrt(ratio(np.nansum((values - mean) ** 2, 0), count * (count - 1)))


def _mark(panel: Any, tract: Tract, comparisons: Sequence[Comparison], names: Sequence[str]) -> None:
    half = tract.arc_mm[1] / 2
    for one in comparisons:
        for part in one.stretches():
            strong, ends = one.p_bundles[part.start] < LEVEL, tract.arc_mm[[part.start, part.stop - 1]]
            colour = COLOURS[names.index(one.group) % len(COLOURS)] if one.group else "black"
            style = {"color": colour, "linewidth": 3.5 if strong else 0.8, "transform": panel.get_xaxis_transform()}
            panel.hlines(0.98 - 0.06 * BARS[one.term], ends[0] - half, ends[1] + half, **style)
    low, high = panel.get_ylim()
    panel.set_ylim(low, high + 0.2 * (high - low) * any(one.tests for one in comparisons))


def _tracts(tracts: Sequence[Tract], subjects: Subjects) -> list[Block]:
    spreads = {row["bundle"]: row for row in spread_rows(subjects) if row["measure"] == "fa"}
    rows: list[list[Cell]] = [
        [tract.title, tract.start, float(tract.arc_mm[-1]) if len(tract.centres) else None]
        + [spreads.get(tract.name, {}).get(name) for name in ("subjects", "shift_mm", "sd_before", "sd_after")]
        for tract in tracts
    ]
    columns = ["Bundle", "Node 0", "Length (mm)", "Subjects", "Median shift (mm)", "SD of FA before", "after"]
    caption = "The tracts, and the variation between subjects before and after kernel matching"
    return with_notes(Table(caption, columns, rows), [tract.note for tract in tracts])
