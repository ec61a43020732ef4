"""The cohort's lesions over time, in the longitudinal model that all analyses share."""

from collections.abc import Sequence

from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.lesions.profiles import POSITIONS
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import EFFECT_COLUMNS, change_rows

FOLLOWED = {"delta_ad": "change_ad", "delta_rd": "change_rd", "delta_rd_myelin": "change_rd_myelin"}
GROWTH = "growth_mm"
COURSE_COLUMNS = {"position": Column("core or rim; growth is listed under the core")} | EFFECT_COLUMNS


def followed_rows(rows: Sequence[Row]) -> list[Row]:
    """Each patient's first usable visit, and at later ones that value plus the change on the same fibres.

    The visits' own profiles would not do, since new lesions join them. `rows` are in order of time.
    """
    starts: dict[tuple[Cell, Cell], Row] = {}
    followed: list[Row] = []
    for row in (row for row in rows if row["position"] in POSITIONS[:2]):
        place = {name: row[name] for name in ("participant_id", "session_id", "position")}
        if start := starts.get(key := (row["participant_id"], row["position"])):
            values = {name: _sum(start.get(name), row.get(change)) for name, change in FOLLOWED.items()}
            followed.append(place | values | {GROWTH: row.get(GROWTH)})
        elif row.get("delta_ad") is not None:
            starts[key] = row
            followed.append(place | {name: row.get(name) for name in FOLLOWED} | {GROWTH: row.get(GROWTH) or 0.0})
    return followed


def course(rows: Sequence[Row], design: Design) -> list[Row]:
    followed = followed_rows(rows)
    effects = change_rows(followed, design, list(FOLLOWED), ["position"])
    if any(row.get(GROWTH) is not None for row in rows):
        growth = change_rows([row for row in followed if row["position"] == "core"], design, [GROWTH], ["position"])
        # Growth starts from zero, so the first visits cannot differ.
        effects += [row for row in growth if row["term"] not in ("group", "score")]
    return effects


def _sum(start: Cell, change: Cell) -> float | None:
    return start + change if isinstance(start, int | float) and isinstance(change, int | float) else None
