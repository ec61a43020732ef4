"""One subject's change in each bundle, from the first visit to the last."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.bundles.measures import Measured
from tractlapse.io.tables import Cell
from tractlapse.report.blocks import Block, Table, Text

FEWEST_FOR_AN_INTERVAL = 4
# From `python -m validation.bundles`.
RESCANS = (
    "A change is not a finding by itself. Between rescans of a healthy head, 19 in 20 changes of FA were within 4 % on "
    "one scanner and within 10 % on a poorer one, and thin bundles varied most."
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


def course_blocks(visits: Mapping[str, Sequence[Measured]], times: Mapping[str, float]) -> list[Block]:
    """`visits` are those that were scanned alike, each with the same bundles."""
    if len(visits) < 2:
        return []
    rows: list[list[Cell]] = []
    width = 3 if len(visits) >= FEWEST_FOR_AN_INTERVAL else 1
    for same in zip(*visits.values(), strict=True):
        found = {times[label]: one.values for label, one in zip(visits, same, strict=True) if "fa" in one.values}
        series = (np.array([values[name] for values in found.values()], float) for name in ("fa", "md"))
        changes = [percent_change(np.array(list(found)), one)[:width] for one in series]
        rows += [[same[0].title, *changes[0], *changes[1]]] if changes[0][0] is not None else []
    if not rows:
        return []
    rows.sort(key=lambda row: float(row[1] or 0))
    columns = [name for measure in ("FA", "MD") for name in (f"Change of {measure} (%)", "95 % from", "to")[:width]]
    first, *between, last = visits
    caption = f"Change from {first} to {last}{', along the line through all visits' * bool(between)}"
    lacking = f" An interval of this subject's own takes {FEWEST_FOR_AN_INTERVAL} visits." * (width == 1)
    return [
        Table(f"{caption}; the largest fall of FA first", ["Bundle", *columns], rows),
        Text(RESCANS + lacking, "note"),
    ]
