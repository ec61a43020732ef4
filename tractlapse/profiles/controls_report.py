"""Each person against the controls, on the group page and on the person's own."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.bundles.change_report import usual_measures
from tractlapse.bundles.report import label_panels, small_multiples, wrapped
from tractlapse.bundles.tables import measure_label
from tractlapse.io.tabular.tables import Cell
from tractlapse.profiles.collection import Course
from tractlapse.profiles.inference import LEVEL, Departures
from tractlapse.profiles.tests_report import axis_label
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Heading, Picture, Reference, Table, Text
from tractlapse.report.drawing import COLOURS, DIVERGING, literal, panels, picture
from tractlapse.stats.cohort import Design
from tractlapse.stats.norms import Departure

SINGLE_CASE = cite("crawford2007")
MOST_LISTED, Z_RANGE = 15, 5
COLUMNS = ["Bundle", "Measure", "Nodes", "Difference", "95 % from", "to", "z", "Corrected p"]


def controls_methods(departures: Departures) -> tuple[str, tuple[Reference, ...]]:
    if all(one.p is None for found in departures.values() for one in found):
        return "", ()
    text = (
        "Each person's first visit was compared with the controls' regression on any covariates (Crawford and "
        "Garthwaite 2007) in windows along all bundles, both as measured and with nodes clipped and weighted by the "
        "controls' inverse variance, the two sides pooled, and the person's overall level allowed for. The most "
        "extreme window was judged by those of the controls, each left out in turn, and whole bundles' means by "
        "random rotations of their residuals."
    )
    return text, (SINGLE_CASE,)


def controls_blocks(courses: Mapping[str, Course], departures: Departures, design: Design) -> list[Block]:
    tested = {
        measure: own for measure, found in departures.items() if (own := [one for one in found if one.p is not None])
    }
    if not tested:
        notes = [one.note for found in departures.values() for one in found]
        return [Text(f"This comparison was {notes[0] if notes else 'not computed'}.", "note")]
    controls = max(one.controls for found in tested.values() for one in found)
    text = (
        f"Each person's first visit is compared with {controls} controls, and each control with the others. p is "
        f"corrected over all nodes and bundles of a measure, so about one healthy person in twenty is flagged. "
        "Everyone is in group/profiles_controls.tsv."
    )
    counts: list[list[Cell]] = []
    for measure, group in ((measure, group) for measure in tested for group in design.groups.names):
        if people := _least_p([one for one in tested[measure] if design.groups.of.get(one.subject) == group]):
            flagged = sum(p <= LEVEL for p in people.values())
            counts.append([measure_label(measure), group, len(people), flagged, round(100 * flagged / len(people))])
    blocks: list[Block] = [Text(text), Table("People flagged", ["Measure", "Group", "People", "Flagged", "%"], counts)]
    blocks += [_map(courses, tested[measure], design, measure) for measure in usual_measures(list(tested))]
    if worst := _flagged(tested)[:MOST_LISTED]:
        rows = [[one.subject, design.groups.of.get(one.subject), *_cells(courses, name, one)] for name, one in worst]
        blocks.append(Table("The largest departures", ["Subject", "Group", *COLUMNS], rows))
    return blocks


def flagged_blocks(departures: Departures, design: Design) -> list[Text]:
    """For a page's summary, which must not give the all-clear while someone is flagged."""
    flagged = dict.fromkeys(one.subject for _, one in _flagged(departures))
    if not (people := [who for who in flagged if design.groups.of.get(who) != design.groups.healthy]):
        return []
    named = ", ".join(people[:MOST_LISTED]) + ", …" * (len(people) > MOST_LISTED)
    count = "1 person departs" if len(people) == 1 else f"{len(people)} people depart"
    return [Text(f"{count} from the controls: {named}. Each measure also flags one healthy person in twenty.")]


def person_blocks(courses: Mapping[str, Course], departures: Departures, subject: str) -> list[Block]:
    own = {
        name: [one for one in found if one.subject == subject and one.p is not None]
        for name, found in departures.items()
    }
    if not (own := {name: found for name, found in own.items() if found}):
        return []
    flagged, first = _flagged(own), next(iter(own.values()))[0]
    text = (
        f"{len(flagged) or 'No'} profiles of {first.visit or 'this scan'} depart from the controls'. "
        f"p is corrected over all nodes and bundles, but not over the {len(own)} measures, each of which flags one "
        "healthy person in twenty."
    )
    blocks: list[Block] = [Heading("Against the controls"), Text(text)]
    blocks += [Table("Departures", COLUMNS, [_cells(courses, *one) for one in flagged])] if flagged else []
    return [*blocks, *(_curves(courses, own[measure], measure) for measure in usual_measures(list(own)))]


def _least_p(found: Sequence[Departure]) -> dict[str, float]:
    least: dict[str, float] = {}
    for one in found:
        least[one.subject] = min(least.get(one.subject, 1.0), one.p or 1.0)
    return least


def _flagged(tested: Departures) -> list[tuple[str, Departure]]:
    flagged = [(measure, one) for measure, found in tested.items() for one in found if (one.p or 1) <= LEVEL]
    return sorted(flagged, key=lambda pair: (pair[1].p, -abs(pair[1].z or 0)))


def _cells(courses: Mapping[str, Course], measure: str, one: Departure) -> list[Cell]:
    assert one.window and one.estimate is not None and one.margin is not None
    course, interval = courses[one.bundle], (one.estimate - one.margin, one.estimate + one.margin)
    nodes = "–".join(dict.fromkeys(map(str, course.nodes[list(one.window)])))
    return [course.title, measure_label(measure), nodes, one.estimate, *interval, one.z, one.p]


def _map(courses: Mapping[str, Course], found: Sequence[Departure], design: Design, measure: str) -> Picture:
    bundles, least = list(dict.fromkeys(one.bundle for one in found)), _least_p(found)
    edges = np.cumsum([0, *(len(courses[name].nodes) for name in bundles)])
    z = {who: np.full(edges[-1], np.nan) for who in least}
    for one in found:
        z[one.subject][edges[bundles.index(one.bundle)] : edges[bundles.index(one.bundle) + 1]] = one.node_z
    groups = {
        name: [who for who in least if design.groups.of.get(who, "") == name] for name in (*design.groups.names, "")
    }
    groups = {
        name: sorted(own, key=lambda who: (-least[who], np.nansum(np.abs(z[who]))))
        for name, own in groups.items()
        if own
    }
    people, borders = [who for own in groups.values() for who in own], np.cumsum([0, *map(len, groups.values())])
    figure, ((panel,),) = panels(1, 1, min(2.2 + len(people) / 60, 6) + (len(bundles) > 1))
    style = {"cmap": DIVERGING, "vmin": -Z_RANGE, "vmax": Z_RANGE, "interpolation": "nearest", "aspect": "auto"}
    image = panel.imshow([z[who] for who in people], extent=(0, edges[-1], len(people), 0), **style)
    figure.colorbar(image, label="z against the controls", pad=0.03).ax.tick_params(labelsize=8)
    panel.hlines(borders[1:-1], 0, edges[-1], color="black", linewidth=1)
    panel.vlines(edges[1:-1], 0, len(people), color="black", linewidth=0.4)
    rows = [row + 0.5 for row, who in enumerate(people) if least[who] <= LEVEL]
    panel.plot([1.01] * len(rows), rows, "_", color="black", transform=panel.get_yaxis_transform(), clip_on=False)
    panel.set_yticks((borders[1:] + borders[:-1]) / 2, [literal(name or "no group") for name in groups])
    if len(bundles) > 1:
        names = [literal(courses[name].title) for name in bundles]
        panel.set_xticks((edges[1:] + edges[:-1]) / 2, names, rotation=40, ha="right", fontsize=7)
    else:
        at = np.linspace(0, edges[-1] - 1, 5).astype(int)
        panel.set_xticks(at + 0.5, courses[bundles[0]].nodes[at])
        panel.set_xlabel("Node", fontsize=9)
    caption = (
        "a row for each person, in order of p. Red is below the controls; a tick on the right marks those flagged."
    )
    files = ["group/profiles_controls.tsv", "group/profiles.tsv"]
    return picture(figure, f"{measure_label(measure)} against the controls, with {caption}", files)


def _curves(courses: Mapping[str, Course], found: Sequence[Departure], measure: str) -> Picture:
    figure, axes = small_multiples(len(found), 1.3)
    for panel, one in zip(axes, found, strict=True):
        assert one.node_z is not None and one.window
        course, reach = courses[one.bundle], max(Z_RANGE, float(np.nanmax(np.abs(one.node_z), initial=0)))
        panel.axhspan(-2, 2, color=COLOURS[-1], alpha=0.12, linewidth=0)
        if (one.p or 1) <= LEVEL:
            panel.axvspan(*course.axis[list(one.window)], color=COLOURS[1], alpha=0.25, linewidth=0)
        panel.plot(course.axis, one.node_z, color=COLOURS[0], linewidth=1)
        panel.set_ylim(-reach, reach)
        panel.set_title(literal(wrapped(course.title)), fontsize=8, y=1, pad=3)
    label_panels(figure, axis_label([courses[one.bundle] for one in found]), "z against the controls", {})
    caption = "The grey band holds most controls at any one node. A significant stretch is shaded orange."
    return picture(figure, f"{measure_label(measure)} against the controls. {caption}")
