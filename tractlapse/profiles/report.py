"""A subject's profiles, and its tracts' centres before and after kernel matching."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from scipy.spatial.distance import cdist

from tractlapse.bundles.measures import joined
from tractlapse.bundles.report import bright_colours, finish_panel, label_panels, small_multiples, wrapped
from tractlapse.bundles.tables import LABELS
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.io.tabular.tables import Cell
from tractlapse.models.tensor import TensorField
from tractlapse.profiles.centreline import NODES, Tract, arc_length
from tractlapse.profiles.sampling import SubjectProfiles
from tractlapse.report._charts import tabulated
from tractlapse.report.blocks import Block, Picture, Section, Table, Text, with_notes
from tractlapse.report.drawing import COLOURS, PLANES, SEQUENTIAL, draw_slice, picture

ARC_LABEL = "Distance from node 0 (mm)"
MARGIN_MM = 16.0
BEFORE_COLOUR = COLOURS[4]
POOR_SIMILARITY = 0.7


def subject_section(
    tracts: Sequence[Tract], subject: SubjectProfiles, template: TensorField, *, matching: bool
) -> Section:
    notes = [f"{label} {visit.note}".strip() for label, visit in subject.visits.items() if visit.note]
    blocks: list[Block] = [Text(f"Take care: {note}", "warning") for note in (*notes, subject.note) if note]
    found = [tract for tract in tracts if tract.name in subject.bundles]
    if found:
        blocks += [_curves(found, subject, measure) for measure in ("fa", "md")]
        blocks.append(_centres(found, subject, template, matching=matching))
    methods = _tracts_methods("a tensor atlas", matching=matching) if found else ""
    return Section("Profiles", [*blocks, *_overview(tracts, subject)], methods)


def _tracts_methods(atlas: str, *, matching: bool) -> str:
    refined = ", where kernel matching of fibre directions refined their position" * matching
    return (
        f"Tracts were followed with FACT in {atlas}, divided into {NODES} nodes with Gaussian memberships "
        f"(σ = 3 mm), and carried to each subject's template{refined}."
    )


def draw_centres(panel: Any, colours: Volume, centres: FloatArray, title: str) -> tuple[int, int]:
    """The curved slice through a centreline, seen from the side that shows most of it. Returns the axes shown."""
    view = int(centres.std(0).argmin())
    across, up = PLANES[view]
    middle, reach = (centres.min(0) + centres.max(0)) / 2, np.ptp(centres, axis=0).max() / 2 + MARGIN_MM
    affine = np.eye(4)
    affine[:3, 3] = np.where(np.arange(3) == view, 0, middle - reach)
    shape = tuple(1 if axis == view else int(2 * reach) for axis in range(3))
    points = np.argwhere(np.ones(shape)) + affine[:3, 3]
    weights = 1 / (4 + cdist(points[:, [across, up]], centres[:, [across, up]], "sqeuclidean")) ** 2
    points[:, view] = weights @ centres[:, view] / weights.sum(1)
    draw_slice(panel, Volume(colours.sample(points).reshape(*shape, 3), affine), view, 0, title)
    panel.texts[-1].set_fontsize(8)
    return across, up


def visit_colours(count: int) -> list[Any]:
    return list(colormaps[SEQUENTIAL](np.linspace(0.05, 0.85, count)))


def _curves(tracts: Sequence[Tract], subject: SubjectProfiles, measure: str) -> Picture:
    figure, axes = small_multiples(len(tracts), 1.4)
    colours, handles = dict(zip(subject.visits, visit_colours(len(subject.visits)), strict=True)), {}
    for panel, tract in zip(axes, tracts, strict=True):
        for label, curves in subject.bundles[tract.name].visits.items():
            (handles[label or "scan"],) = panel.plot(tract.arc_mm, curves[measure], color=colours[label], linewidth=1)
        finish_panel(panel, tract.title, measure)
        panel.set_xlim(0, tract.arc_mm[-1])
    label_panels(figure, ARC_LABEL, LABELS[measure], handles)
    return picture(
        figure, f"{LABELS[measure]} along each tract. Every visit is sampled at the same place.", ["group/profiles.tsv"]
    )


def _centres(tracts: Sequence[Tract], subject: SubjectProfiles, template: TensorField, *, matching: bool) -> Picture:
    figure, axes = small_multiples(len(tracts), 2.0, dark=True)
    colours = bright_colours(template)
    for panel, tract in zip(axes, tracts, strict=True):
        profile = subject.bundles[tract.name]
        shown = list(draw_centres(panel, colours, profile.centres, wrapped(tract.title)))
        if matching:
            panel.plot(*(profile.centres - profile.shifts)[:, shown].T, color=BEFORE_COLOUR, linewidth=1.2)
        panel.plot(*profile.centres[:, shown].T, "o-", color="white", linewidth=1, markersize=4, markevery=[0])
    what = "before (orange) and after (white) kernel matching" if matching else "where the registration puts them"
    caption = f"Centres {what}, on curved slices of the template's colour FA. The dot is node 0."
    return picture(figure, caption, table=_centre_table(tracts, subject))


def _centre_table(tracts: Sequence[Tract], subject: SubjectProfiles) -> str:
    """Each node in the subject space, and how far kernel matching moved it."""
    columns = ["bundle", "node", *(f"{kind}{axis}_mm" for kind in ("", "shift_") for axis in "xyz")]
    rows: list[list[str | float]] = []
    for tract in tracts:
        profile = subject.bundles[tract.name]
        places = np.c_[profile.centres, profile.shifts].round(2).tolist()
        rows += [[tract.name, node, *place] for node, place in enumerate(places)]
    return tabulated(columns, rows)


def _overview(tracts: Sequence[Tract], subject: SubjectProfiles) -> list[Block]:
    rows: list[list[Cell]] = []
    notes = []
    for tract in tracts:
        if not (profile := subject.bundles.get(tract.name)):
            rows.append([tract.title, tract.start, None, None, None, None])
            notes.append(tract.note)
            continue
        covered = np.isfinite(profile.matched["fa"])
        scores = profile.similarity[covered & np.isfinite(profile.similarity)]
        similarity = float(scores.mean()) if len(scores) else None
        outside = "some nodes lie outside the field of view or the mask" * (not covered.all())
        unlike = "the directions match the atlas poorly" * bool(similarity is not None and similarity < POOR_SIMILARITY)
        notes.append(joined(tract.note, outside, unlike))
        sizes = [arc_length(profile.centres)[-1], np.median(profile.shift_mm), profile.shift_mm.max()]
        rows.append([tract.title, tract.start, *map(float, sizes), similarity])
    columns = ["Bundle", "Node 0", "Length (mm)", "Median shift (mm)", "Largest shift (mm)", "Similarity"]
    caption = "The tracts. Large shifts or a low similarity mean a doubtful registration"
    return with_notes(Table(caption, columns, rows), notes)
