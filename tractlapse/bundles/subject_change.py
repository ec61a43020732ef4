"""One subject's change in each bundle, from the first visit to the last."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.bundles.measures import Measured
from tractlapse.core.arrays import FloatArray
from tractlapse.io.tabular.tables import Cell
from tractlapse.report.blocks import Block, Table, Text

FEWEST_FOR_AN_INTERVAL, FEWEST_BUNDLES = 4, 6
MEDIAN_EFFICIENCY = 0.37  # of the median absolute deviation, which sets its degrees of freedom
# From `python -m validation.bundles`.
RESCANS = (
    "A change is not a finding by itself. Between rescans of a healthy head, 19 in 20 changes of FA were within 4 % on "
    "one scanner and within 10 % on a poorer one, and thin bundles varied most."
)
OWN_VISITS = "Each interval comes from the scatter of that bundle's visits, and is not corrected for the other bundles."
OTHER_BUNDLES = (
    f"With fewer than {FEWEST_FOR_AN_INTERVAL} visits, the noise is judged from how much the typical bundle changed, "
    f"which needs at least {FEWEST_BUNDLES} bundles. For one healthy bundle in 15, the interval then excludes zero."
)


def percent_change(times: FloatArray, values: FloatArray) -> tuple[float | None, float | None, float | None]:
    """Along the line through the visits, as a share of where it starts, and its 95 % interval given enough visits."""
    from scipy import stats  # slow to import

    if len(values) < 2 or not np.ptp(times):
        return None, None, None
    line = stats.linregress((times - times.min()) / np.ptp(times), values)
    change, error = float(100 * line.slope / line.intercept), float(100 * line.stderr / abs(line.intercept))
    if len(values) < FEWEST_FOR_AN_INTERVAL:
        return change, None, None
    margin = float(error * stats.t.ppf(0.975, len(values) - 2))
    return change, change - margin, change + margin


def rescan_margin(changes: FloatArray) -> float | None:
    """Half a 95 % interval, from how far the typical bundle moved. It holds while under half of them truly changed."""
    from scipy import special

    if len(changes) < FEWEST_BUNDLES:
        return None
    deviation = np.median(np.abs(changes)) / special.ndtri(0.75)
    return float(deviation * special.stdtrit(MEDIAN_EFFICIENCY * len(changes), 0.975))


def course_blocks(visits: Mapping[str, Sequence[Measured]], times: Mapping[str, float]) -> list[Block]:
    """`visits` are those that were scanned alike, each with the same bundles."""
    courses = {}
    for same in zip(*visits.values(), strict=True):
        found = {times[label]: one.values for label, one in zip(visits, same, strict=True) if "fa" in one.values}
        if len(found) > 1:
            courses[same[0].title] = found
    if not courses:
        return []
    fa, md = (_changes(list(courses.values()), name) for name in ("fa", "md"))
    rows: list[list[Cell]] = [[title, *a, *b] for title, a, b in zip(courses, fa, md, strict=True)]
    rows.sort(key=lambda row: float(row[1] or 0))
    columns = [name for measure in ("FA", "MD") for name in (f"Change of {measure} (%)", "95 % from", "to")]
    first, *between, last = visits
    caption = f"Change from {first} to {last}{', along the line through all visits' * bool(between)}"
    source = OWN_VISITS if len(visits) >= FEWEST_FOR_AN_INTERVAL else OTHER_BUNDLES
    return [
        Table(f"{caption}; the largest fall of FA first", ["Bundle", *columns], rows),
        Text(f"{RESCANS} {source}", "note"),
    ]


def _changes(courses: Sequence[Mapping[float, Mapping[str, Cell]]], measure: str) -> list[list[float | None]]:
    found = [
        percent_change(np.array(list(one)), np.array([values[measure] for values in one.values()], float))
        for one in courses
    ]
    if margin := rescan_margin(np.array([one[0] for one in found], float)):
        found = [
            (change, change - margin, change + margin) if low is None and change is not None else (change, low, high)
            for change, low, high in found
        ]
    return [[None if value is None else round(value, 1) + 0.0 for value in one] for one in found]
