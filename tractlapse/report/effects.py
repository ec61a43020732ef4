"""The longitudinal model on a group page, for any analysis."""

from collections.abc import Mapping, Sequence

from tractlapse.io.tabular.tables import Cell, Row
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Table, Text
from tractlapse.stats.cohort import Design

LEVEL = 0.05
MOST_LISTED, NEAREST_LISTED, MOST_LEADING = 60, 12, 5
TERMS = {
    "time": "change over time",
    "group:time": "difference in change",
    "group": "difference at baseline",
    "score": "baseline against {}",
    "score:time": "change against first {}",
    "score:change": "change against change in {}",
}
SANDWICH = cite("bell2002")
MODEL = (
    "Change was estimated within subjects, with the weights of a random-slope model (REML), a slope for each group, "
    "and the interaction of any covariates with time; groups were also compared at the first visit. Intervals and p "
    "values rest on bias-reduced sandwich errors with Satterthwaite's degrees of freedom (Bell and McCaffrey 2002)."
)


def design_blocks(design: Design) -> list[Text]:
    """What a reader must know before trusting the models, such as a change of scanner."""
    return [*(Text(one, "warning") for one in design.warnings), *(Text(one, "note") for one in design.notes)]


def effect_name(term: object, score: object = "") -> str:
    return TERMS[str(term)].format(score)


def effect_blocks(
    rows: Sequence[Row],
    design: Design,
    labels: Mapping[str, str],
    places: Mapping[str, str],
    file: str,
    *,
    lead: bool = True,
) -> list[Block]:
    """The rows of `change_rows`. `labels` names the measures, `places` heads the columns `by`, `file` holds them.

    With `lead`, the significant effects also stand at the top of the page.
    """
    tested = [row for row in rows if row["p"] is not None]
    if not tested:
        return [Text(f"The model was {rows[0]['note'] if rows else 'not computed'}.", "note")]
    found = [row for row in tested if is_significant(row)]
    families = len({(row["measure"], row["term"], row["group"], row.get("score")) for row in tested})
    corrected = f" after correction across {' and '.join(f'{name}s' for name in places)}" * (families < len(tested))
    text = (
        f"{len(found)} of {len(tested)} effects have p below {LEVEL}{corrected}. Each of the {families} combinations "
        f"of measure, effect and group is judged on its own, so chance alone gives about {LEVEL * families:.1f}. "
        f"All are in {file}."
    )
    shown = sorted(tested, key=lambda row: (float(row["p_bonferroni"] or 0), float(row["p"] or 0)))
    cells: list[list[Cell]] = [
        [*(row[name] for name in places), labels.get(str(row["measure"]), row["measure"])]
        + [effect_name(row["term"], row.get("score")), row["group"] or "all"]
        + [row[name] for name in ("subjects", "estimate", "low", "high", "p_bonferroni")]
        for row in shown[: min(max(len(found), NEAREST_LISTED), MOST_LISTED)]
    ]
    columns = [*places.values(), "Measure", "Effect", "Group", "Subjects", "Estimate", "95 % from", "to", "Corrected p"]
    table = Table(f"The effects with the smallest p; {units(design)}", columns, cells)
    strongest = Table(
        f"The strongest effects; {units(design)}", columns, cells[: min(len(found), MOST_LEADING)], lead=True
    )
    return [*([strongest] if found and lead else []), Text(text), table, *untested_blocks(rows)]


def untested_blocks(rows: Sequence[Row]) -> list[Text]:
    """Why an effect has no result anywhere."""
    notes = {(row["term"], row["group"], row.get("score")): row["note"] for row in rows}
    for row in (row for row in rows if not row["note"]):
        notes.pop((row["term"], row["group"], row.get("score")), None)
    named = (
        (f"{effect_name(term, score)}{f' in {group}' * bool(group)}", note)
        for (term, group, score), note in notes.items()
    )
    return [Text(f"The {name} was {note}.", "note") for name, note in named]


def units(design: Design) -> str:
    against = f"; differences are from {design.compared[0]}" * (len(design.compared) > 1)
    return f"change is per {design.time_unit}{against}{'; scores count per point' * bool(design.scores)}"


def is_significant(row: Row) -> bool:
    return isinstance(p := row["p_bonferroni"], float) and p < LEVEL
