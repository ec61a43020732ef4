"""The longitudinal model of any measure: a long table in, and rows with an estimate, an interval and a p out."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass

from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.stats.cohort import Design
from tractlapse.stats.questions import CONSTANT, TERMS, Question, questions

Series = Mapping[str, Mapping[str, float]]  # subject to visit to value

EFFECT_COLUMNS = {
    "measure": Column("A column of the main table"),
    "subjects": Column("Subjects that entered"),
    "term": Column("; ".join(f"{term}: {meaning}" for term, meaning in TERMS.items())),
    "group": Column("The group"),
    "reference": Column("The group that it is compared with"),
    "per": Column("The unit of time: year, or visit when dates are lacking"),
    "estimate": Column("In the measure's unit"),
    "se": Column("Standard error"),
    "df": Column("Degrees of freedom"),
    "low": Column("Lower end of the 95 % confidence interval"),
    "high": Column("Upper end"),
    "p": Column("Uncorrected p-value"),
    "p_bonferroni": Column("Corrected for the places, such as bundles, tested for this measure, term and group"),
    "note": Column("Why there is no value, or why to be careful with it"),
    "score": Column("The clinical score that the term is about"),
}


@dataclass(frozen=True)
class Effect:
    """`time` is a group's change; `group` and `group:time` are its differences from the reference."""

    term: str
    group: str = ""
    subjects: int = 0
    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    low: float | None = None
    high: float | None = None
    p: float | None = None
    note: str = ""
    score: str = ""


def change_rows(rows: Iterable[Row], design: Design, measures: Sequence[str], by: Sequence[str] = ()) -> list[Row]:
    """Every effect on each measure, at each place. The columns are `by`, then `EFFECT_COLUMNS`.

    `rows` hold participant_id, session_id, the measures, and the columns `by` that name a place, such as a bundle.
    """
    families: dict[tuple[str, ...], list[dict[str, Cell]]] = defaultdict(list)
    for (place, measure), series in series_of(rows, measures, by).items():
        for effect in fit_change(series, design, cross_sectional=True):
            reference = design.compared[0] if effect.term.startswith("group") else None
            row: dict[str, Cell] = {**dict(zip(by, place, strict=True)), "measure": measure, "reference": reference}
            row |= {"per": design.time_unit, **asdict(effect)}
            families[measure, effect.term, effect.group, effect.score].append(row)
    for family in families.values():
        correct(family)
    return [row for family in families.values() for row in family]


def series_of(
    rows: Iterable[Row], measures: Sequence[str], by: Sequence[str]
) -> dict[tuple[tuple[Cell, ...], str], Series]:
    """The values of each place and measure; one without any has an empty series."""
    every: dict[tuple[tuple[Cell, ...], str], dict[str, dict[str, float]]] = {}
    for row in rows:
        for measure in measures:
            series = every.setdefault((tuple(row[name] for name in by), measure), {})
            if isinstance(value := row.get(measure), int | float):
                series.setdefault(str(row["participant_id"]), {})[str(row["session_id"] or "")] = float(value)
    return dict(every)


def fit_change(series: Series, design: Design, *, cross_sectional: bool = False) -> list[Effect]:
    """The effects on one series. When nobody was followed, first visits are compared only if `cross_sectional`."""
    asked = list(questions(series, design))
    followed = any(one.subjects for one in asked if one.term == "time")
    return [_effect(one) for one in asked if followed or cross_sectional or one.term == "time"]


def bonferroni(p_values: Sequence[float | None]) -> list[float | None]:
    count = sum(p is not None for p in p_values)
    return [None if p is None else min(1.0, p * count) for p in p_values]


def correct(family: Sequence[dict[str, Cell]]) -> None:
    """Give each row its `p_bonferroni`."""
    p_values = [p if isinstance(p := row["p"], float) else None for row in family]
    for row, corrected in zip(family, bonferroni(p_values), strict=True):
        row["p_bonferroni"] = corrected


def _effect(question: Question) -> Effect:
    fit, note = question.answer()
    if fit is None:
        subjects = 0 if note == CONSTANT else question.subjects
        return Effect(question.term, question.group, subjects, note=note, score=question.score)
    estimate, se, df, margin, p = (float(one[0]) for one in (fit.estimate, fit.se, fit.df, fit.margin, fit.p))
    numbers = estimate, se, df, estimate - margin, estimate + margin, p
    return Effect(question.term, question.group, question.subjects, *numbers, score=question.score)
