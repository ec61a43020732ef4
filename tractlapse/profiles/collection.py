"""A cohort's profiles as the tests and the page take them, whether this pipeline measured them or a table held them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from tractlapse.core.arrays import FloatArray, IntArray, ratio
from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.stats.panel import USUAL_SHARE

Visits = dict[str, dict[str, FloatArray]]  # subject to visit to a value at each node


@dataclass(frozen=True)
class Course:
    """What a bundle's nodes are called, and where they lie."""

    title: str
    nodes: IntArray
    arc_mm: FloatArray | None = None

    @property
    def axis(self) -> FloatArray:
        return self.nodes.astype(float) if self.arc_mm is None else self.arc_mm


@dataclass(frozen=True)
class Collection:
    curves: dict[tuple[str, str], Visits]  # by bundle and measure
    courses: dict[str, Course] = field(default_factory=dict)

    @property
    def measures(self) -> list[str]:
        return list(dict.fromkeys(measure for _, measure in self.curves))

    def of(self, measure: str) -> dict[str, Visits]:
        return {bundle: visits for (bundle, name), visits in self.curves.items() if name == measure}

    def means(self) -> list[Row]:
        """A row for each bundle and visit, with each measure's mean along the bundle."""
        rows: dict[tuple[str, str, str], dict[str, Cell]] = {}
        for (bundle, measure), visits in self.curves.items():
            for (who, visit), mean in _means(visits).items():
                place: dict[str, Cell] = {"participant_id": who, "session_id": visit, "bundle": bundle}
                rows.setdefault((bundle, who, visit), place)[measure] = mean
        return list(rows.values())


def _means(visits: Mapping[str, Mapping[str, FloatArray]]) -> dict[tuple[str, str], float | None]:
    """A missing node follows the cohort's profile, or else the mean would move with the nodes that are lacking."""
    places = [(who, visit) for who, own in visits.items() for visit in own]
    if not places:
        return {}
    values = np.array([visits[who][visit] for who, visit in places], float)
    known = np.isfinite(values)
    usual = known.sum(0) >= max(USUAL_SHARE * known.any(1).sum(), 1)
    values, known = np.where(known, values, 0)[:, usual], known[:, usual]
    profile = ratio(values.sum(0), known.sum(0))
    means = profile.sum() / max(usual.sum(), 1) + ratio(((values - profile) * known).sum(1), known.sum(1))
    enough = known.sum(1) >= max(USUAL_SHARE * usual.sum(), 1)
    return {place: float(mean) if whole else None for place, mean, whole in zip(places, means, enough, strict=True)}
