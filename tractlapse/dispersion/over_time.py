"""White matter's NODDI values over time: one mask for a subject's visits, and the cohort's longitudinal model."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.core.arrays import BoolArray, unmask
from tractlapse.core.geometry import Volume
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.models.noddi_shells import _same_shells
from tractlapse.registration.space import Placement
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import change_rows

MEASURES = ("ndi", "odi", "dai", "fwf")
UNSEEN, OTHER, WHITE = range(3)


def tissue_classes(fitted: BoolArray, white: BoolArray) -> np.ndarray:
    return np.select([white, fitted], [WHITE, OTHER], UNSEEN).astype(np.uint8)


def shared_white(classes: Mapping[str, Volume], placements: Mapping[str, Placement]) -> dict[str, BoolArray]:
    """On each visit's own grid, what is white matter at any visit and was fitted at all.

    Damage turns white matter into what looks like grey matter or fluid, and so would leave a mask of its own visit.
    """
    if len(classes) < 2:
        return {label: own.data == WHITE for label, own in classes.items()}
    points = {label: placements[label].from_scan(own.grid.points(own.data > 0)) for label, own in classes.items()}
    masks = {}
    for label, own in classes.items():
        seen = np.array([one.sample(placements[name].to_scan(points[label]), 0) for name, one in classes.items()])
        masks[label] = unmask((seen == WHITE).any(0) & (seen != UNSEEN).all(0), own.data > 0)
    return masks


def course(rows: Sequence[Row], design: Design) -> list[Row]:
    """Visits whose shells differ from the subject's first are left out. `rows` are in order of time."""
    firsts: dict[Cell, Cell] = {}
    comparable = [
        row
        for row in rows
        if row.get("ndi") is not None
        and _same_shells(row.get("shells"), firsts.setdefault(row["participant_id"], row.get("shells")))
    ]
    return change_rows(comparable, design, MEASURES)


def mixed_protocols(rows: Sequence[Row]) -> str:
    shells = [row["shells"] for row in rows if row.get("shells") and row.get("ndi") is not None]
    if all(_same_shells(one, shells[0]) for one in shells):
        return ""
    return (
        "The scans do not all have the same shells. A visit that differs from its subject's first is left out of the "
        "model, and differences between subjects may come from their protocols."
    )
