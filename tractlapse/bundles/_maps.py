"""Further measures, from the user's maps or from several shells: their means in places, and their report sections."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from tractlapse.bundles.measures import LEAST_MEASURED, VisitBundles
from tractlapse.bundles.tables import map_column, measure_label
from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.io.tabular.tables import VISIT_COLUMNS, Cell, Column, Row
from tractlapse.models._shell_maps import fit_maps, model_of, obstacle
from tractlapse.registration._maps import Maps, PlacedMap
from tractlapse.report.blocks import Block, Reference, Section, Table, Text
from tractlapse.report.drawing import AXIAL, COLOURS, CORONAL, draw_outline, draw_slice, panels, picture
from tractlapse.settings.analysis import FITTED_MAPS

DIPY = Reference(
    "garyfallidis2014",
    "Garyfallidis, Eleftherios and others",
    2014,
    "Dipy, a library for the analysis of diffusion MRI data",
    "Frontiers in Neuroinformatics",
    "10.3389/fninf.2014.00008",
)
UNTESTED = "These changes are not tested: their noise is that of each map, which one pair of visits does not tell."


def fitted_maps(scan: AlignedScan, names: Sequence[str]) -> dict[str, PlacedMap]:
    """Those of `names` that are fitted to the scan itself."""
    maps: dict[str, PlacedMap] = {}
    for model in dict.fromkeys(model_of(name) for name in names if name in FITTED_MAPS):
        own = [name for name in names if name in FITTED_MAPS and model_of(name) == model]
        why = obstacle(scan.gradients, model)
        found = {} if why else fit_maps(scan, model, own)
        maps |= {name: PlacedMap(found.get(name), why or "was fitted to the scan") for name in own}
    return maps


def place_columns(place: str, names: Iterable[str]) -> dict[str, Column]:
    return (
        VISIT_COLUMNS
        | {place: Column(f"The {place} that its image holds")}
        | {name: map_column(name) for name in names}
    )


def means_by_label(labels: IntArray, points: FloatArray, maps: Maps, place: str, visit: str) -> list[Row]:
    """A row for each label, with each map's mean over its `points` (n, 3) of the subject space."""
    rows: dict[int, dict[str, Cell]] = {n: {"session_id": visit, place: n} for n in np.unique(labels).tolist()}
    for name, one in maps.items():
        if one.values is None:
            continue
        known = Volume((one.values.data != 0).astype(np.float32), one.values.affine)
        total, weight = (np.bincount(labels, image.sample(points)) for image in (one.values, known))
        for label, row in rows.items():
            enough = weight[label] >= LEAST_MEASURED * (labels == label).sum()
            row[name] = float(total[label] / weight[label]) if enough else None
    return list(rows.values())


def means_in(
    labels: Volume | None,
    maps: Maps,
    place: str,
    visit: str,
    to_space: Callable[[FloatArray], FloatArray] | None = None,
) -> list[Row]:
    """The same from a label image, which lies in the subject space unless `to_space` leads there."""
    if labels is None or not (inside := labels.data > 0).any():
        return []
    points = labels.grid.points(inside)
    return means_by_label(labels.data[inside], to_space(points) if to_space else points, maps, place, visit)


def bundle_means(visits: Mapping[str, VisitBundles]) -> list[Row]:
    return [
        {"session_id": label, "bundle": one.title, **one.values}
        for label, visit in visits.items()
        for one in visit.bundles
        if one.method == "template"
    ]


def course_section(title: str, rows: Sequence[Row], place: str, names: Sequence[str]) -> Section:
    """For each map a table of its mean in each place at each visit, and the change from the first to the last."""
    visits, blocks = list(dict.fromkeys(row["session_id"] for row in rows)), list[Block]()
    for name in names:
        courses: dict[Cell, dict[Cell, float]] = {}
        for row in rows:
            if isinstance(value := row.get(name), float) and np.isfinite(value):
                courses.setdefault(row[place], {})[row["session_id"]] = value
        if not courses:
            blocks.append(Text(f"{name}: there is no value to show.", "note"))
            continue
        cells: list[list[Cell]] = []
        for where, course in courses.items():
            first, last = course.get(visits[0]), course.get(visits[-1])
            change: list[Cell] = [100 * (last - first) / abs(first) if first and last else None]
            cells.append([where, *map(course.get, visits), *change * (len(visits) > 1)])
        columns = [place.capitalize(), *(str(visit or "Mean") for visit in visits), *["Change (%)"] * (len(visits) > 1)]
        blocks.append(Table(measure_label(name), columns, cells))
    return Section(title, [*blocks, *[Text(UNTESTED, "note")] * (len(visits) > 1)], layout="open")


def maps_section(label: str, maps: Maps, fa: Volume) -> Section:
    """Where each map came from, and how it lies under the outline of the visit's white matter."""
    blocks: list[Block] = [
        Text(f"{name} {one.note}.") if one.values else Text(f"{name} {one.note}, so its values are n/a.", "warning")
        for name, one in maps.items()
    ]
    if shown := {name: one.values for name, one in maps.items() if one.values}:
        figure, axes = panels(len(shown), 4, 2.8, dark=True)
        white = Volume((fa.data > 0.4).astype(np.float32), fa.affine)
        _, y, z = np.median(fa.grid.points(fa.data > 0), 0)
        step = 14 * float(np.ptp(fa.grid.points(fa.data > 0)[:, 1])) / 170
        views = ((AXIAL, z - step), (AXIAL, z), (AXIAL, z + step), (CORONAL, y))
        for row, (name, image) in zip(axes, shown.items(), strict=True):
            low, high = np.percentile(image.data[image.data != 0], [2, 98]) if image.data.any() else (0, 1)
            for panel, (view, position) in zip(row, views, strict=True):
                draw_slice(panel, image, view, position, name, cmap="gray", vmin=min(low, 0), vmax=high)
                draw_outline(panel, white, view, position, COLOURS[4])
        blocks.append(picture(figure, "Each map as it was sampled, with the outline of FA above 0.4."))
    own, fitted = (any((name in FITTED_MAPS) == kind for name in shown) for kind in (False, True))
    methods = [
        "Maps from other sequences were registered to each visit's scan, and followed its distortion." * own,
        "Kurtosis and free-water measures were fitted with dipy (Garyfallidis et al. 2014)." * fitted,
    ]
    return Section(f"Other maps: {label}".rstrip(": "), blocks, " ".join(methods).strip(), (DIPY,) * fitted)
