"""The subjects that a trial would need to see a change slowed, from the variation that this study observed."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import EFFECT_COLUMNS, Series, series_of
from tractlapse.stats.panel import Panel
from tractlapse.stats.questions import columns_of

Z_LEVEL, Z_POWER = 1.959964, 0.841621  # two-sided 5 %, and 80 %
FEWEST_SUBJECTS, FEWEST_WITH_THREE_VISITS = 6, 3

TRIAL_COLUMNS = (
    {name: EFFECT_COLUMNS[name] for name in ("measure", "subjects")}
    | {
        "term": Column(
            "What the treatment would slow. time: the group's change; group:time: its excess over the reference"
        )
    }
    | {name: EFFECT_COLUMNS[name] for name in ("group", "reference", "per")}
    | {
        "change": Column("That change, as this study estimates it, in the measure's unit"),
        "slowing": Column("The share of it that the treatment would prevent", "%"),
        "duration": Column("Of the trial, in the unit of `per`"),
        "visits": Column("Of each subject, evenly spaced"),
        "slope_sd": Column("SD of the slopes that those visits would measure"),
        "per_arm": Column("Subjects in each of two arms, for 80 % power at a two-sided 5 %, without dropout"),
        "per_arm_low": Column("The same at the larger end of the change's 95 % interval"),
        "per_arm_high": Column("At its smaller end; n/a when the interval includes no change"),
        "note": EFFECT_COLUMNS["note"],
    }
)


def trial_rows(
    rows: Iterable[Row], effects: Sequence[Row], design: Design, plan: Grouping, by: Sequence[str]
) -> list[Row]:
    """For each change among `effects`, which `change_rows` made from `rows`."""
    changes = [one for one in effects if one["term"] in ("time", "group:time") and one["p"] is not None]
    every = series_of(rows, list(dict.fromkeys(str(one["measure"]) for one in changes)), by)
    results: list[Row] = []
    for effect in changes:
        series = every[tuple(effect[name] for name in by), str(effect["measure"])]
        own = {who: visits for who, visits in series.items() if design.group(who) == effect["group"]}
        row = {name: effect[name] for name in (*by, "measure", "term", "group", "reference", "per")}
        results.append(row | {"change": effect["estimate"], "slowing": plan.slowing} | _plan(own, effect, design, plan))
    return results


def per_arm(difference: float, sd: float) -> int:
    """For a t-test of two means, with Guenther's (1981) correction of the normal formula."""
    return math.ceil(2 * ((Z_LEVEL + Z_POWER) * sd / difference) ** 2 + Z_LEVEL**2 / 4)


def _plan(series: Series, effect: Row, design: Design, plan: Grouping) -> dict[str, Cell]:
    panel = Panel.of(series, design, within=True)
    between = np.c_[np.ones(len(panel.subjects)), design.nuisance(panel.subjects)]
    if len(between) < (need := FEWEST_SUBJECTS + between.shape[1] - 1):
        return {"subjects": len(between), "note": f"not computed: needs {need} subjects with two visits"}
    variances, notes = panel.variances(columns_of(panel, design, between)), []
    duration, visits = plan.trial_years, max(round(plan.trial_years), 1) + 1
    spans = panel.times.max(1, where=panel.present, initial=-np.inf) - panel.times[:, 0]
    if design.time_unit != "year" or (panel.present.sum(1) > 2).sum() < FEWEST_WITH_THREE_VISITS:
        duration, visits = float(np.median(spans)), 2
        notes.append("for this study's own interval, as another takes dates and three visits to foresee")
    times = np.linspace(0, duration, visits)
    sd = math.sqrt(variances.between_slopes + variances.within / (visits * times.var()))
    change, low, high = (float(effect[name] or 0) * plan.slowing / 100 for name in ("estimate", "low", "high"))
    sizes = [per_arm(one, sd) if one else None for one in (change, max(-low, high), max(low, -high, 0))]
    notes += ["the change itself is not established, so no number of subjects is sure to do"] * (sizes[2] is None)
    row: dict[str, Cell] = {"subjects": len(between), "duration": duration, "visits": visits, "slope_sd": sd}
    return row | dict(zip(("per_arm", "per_arm_low", "per_arm_high"), sizes, strict=True)) | {"note": "; ".join(notes)}
