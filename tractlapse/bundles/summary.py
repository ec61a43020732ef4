"""The cohort's bundle table, and its statistics: reliability, the comparison of methods, and change over time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from tractlapse.bundles import methods
from tractlapse.bundles.measures import comparable
from tractlapse.bundles.tables import (
    BUNDLE,
    LEADING_METHODS,
    METHODS,
    NODDI_COLUMNS,
    NOTE,
    TENSOR_COLUMNS,
    _row_is_comparable,
    map_names,
    noddi_columns,
)
from tractlapse.core.arrays import FloatArray
from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import EFFECT_COLUMNS, Series, change_rows, correct, series_of
from tractlapse.stats.reliability import FEWEST_FOR_ICC, intraclass_correlation, spread_interval, within_subject_cv
from tractlapse.stats.trials import TRIAL_COLUMNS, trial_rows

PLACE = ("participant_id", "session_id", "bundle")
ENDS = ("low", "high")
MEASURE = {"measure": Column("A column of the main table"), "subjects": Column("Subjects that entered")}
RELIABILITY_COLUMNS = (
    BUNDLE
    | {"method": Column("How the bundle was found")}
    | MEASURE
    | {
        "within_sd": Column("Root mean square of the subjects' standard deviations over visits, in the measure's unit"),
        "cv": Column("Within-subject coefficient of variation; true change counts as variation", "%"),
        "icc": Column("ICC(1,1)"),
        "icc_low": Column("Lower end of its 95 % confidence interval"),
        "icc_high": Column("Upper end"),
    }
    | NOTE
    | {f"{name}_{end}": Column(f"The {end} end of its 95 % interval") for name in ("within_sd", "cv") for end in ENDS}
)
METHOD_COLUMNS = (
    {"scope": Column("cohort, or the one subject whose rescans are compared")}
    | BUNDLE
    | MEASURE
    | {
        "methods": Column("The methods compared"),
        "question": Column(
            "normality; accuracy (means); precision (variances); consistency (within-subject SD of volume)"
        ),
        "test": Column("The test"),
        "statistic": Column("Its statistic"),
        "p": Column("Uncorrected p-value"),
        "p_bonferroni": Column("Corrected for all tests of this scope, other than those of normality"),
    }
    | NOTE
    | {"estimate": Column("For two methods, the first less the second: in the mean, or for precision in the SD")}
    | {end: EFFECT_COLUMNS[end] for end in ENDS}
)
CHANGE_COLUMNS = BUNDLE | EFFECT_COLUMNS
PLAN_COLUMNS = BUNDLE | {"method": RELIABILITY_COLUMNS["method"]} | TRIAL_COLUMNS


@dataclass(frozen=True)
class Summary:
    reliability: list[Row]
    methods: list[Row]
    change: list[Row]  # of alisa
    template_change: list[Row] = field(default_factory=list)
    trials: list[Row] = field(default_factory=list)


class Measurements:
    """The table's values by bundle, method and measure. Those of visits scanned unlike the first are left out."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.bundles = list(dict.fromkeys(str(row["bundle"]) for row in rows))
        self.measures = [*TENSOR_COLUMNS, "volume_mm3", *noddi_columns(rows), *map_names(rows)]
        self.first_bvals: dict[str, float] = {}
        self._rows: dict[tuple[Cell, Cell], list[Row]] = defaultdict(list)
        for row in rows:
            bval, subject = row.get("b_value"), str(row["participant_id"])
            if not isinstance(bval, int | float):
                continue
            alike = comparable(bval, self.first_bvals.setdefault(subject, bval))
            noddi = _row_is_comparable(row.get("noddi_comparable"), row.get("note"), noddi=True)
            kept = [
                name for name in self.measures_of(str(row["method"])) if (noddi if name in NODDI_COLUMNS else alike)
            ]
            self._rows[row["bundle"], row["method"]].append({name: row.get(name) for name in (*PLACE, *kept)})

    @property
    def leading(self) -> str:
        """The template, unless some subjects' results date from before that method."""
        template, alisa = ({row["participant_id"] for row in self.rows(name)} - {""} for name in LEADING_METHODS)
        return LEADING_METHODS[0] if template and template >= alisa else LEADING_METHODS[1]

    def measures_of(self, method: str) -> list[str]:
        """The template's streamlines are the same at every visit, so their volume says nothing of change."""
        return [name for name in self.measures if (method, name) != (LEADING_METHODS[0], "volume_mm3")]

    def rows(self, method: str) -> list[Row]:
        """A bundle without a usable visit keeps a row, so that the statistics say why it has none."""
        nobody = {"participant_id": "", "session_id": ""}
        return [row for name in self.bundles for row in self._rows[name, method] or [nobody | {"bundle": name}]]

    def series(self, bundle: str, method: str, measure: str) -> Series:
        series: dict[str, dict[str, float]] = defaultdict(dict)
        for row in self._rows[bundle, method]:
            if isinstance(value := row.get(measure), int | float):
                series[str(row["participant_id"])][str(row["session_id"] or "")] = float(value)
        return dict(series)

    def paired(self, bundle: str, names: Sequence[str], measure: str) -> dict[str, FloatArray]:
        """For each subject, (visits, methods) at the visits that all these methods measured."""
        every = [self.series(bundle, name, measure) for name in names]
        tables = {
            who: [
                [one[who][visit] for one in every]
                for visit in visits
                if all(visit in one.get(who, {}) for one in every)
            ]
            for who, visits in every[0].items()
        }
        return {who: np.array(table) for who, table in tables.items() if table}


def summarise(rows: Sequence[Row], design: Design, plan: Grouping | None = None) -> Summary:
    data = Measurements(rows)
    reliability: list[Row] = [
        {**row, "method": name}
        for name in (*METHODS, LEADING_METHODS[0])
        for row in reliability_rows(data.rows(name), data.measures)
    ]
    change = {
        name: change_rows(data.rows(name), design, data.measures_of(name), ["bundle"]) for name in LEADING_METHODS
    }
    trials: list[Row] = [
        {**row, "method": name}
        for name, effects in change.items()
        for row in trial_rows(data.rows(name), effects, design, plan or Grouping(), ["bundle"])
    ]
    return Summary(reliability, _methods(data), change["alisa"], change["template"], trials)


def reliability_rows(measured: Sequence[Row], measures: Sequence[str]) -> list[Row]:
    rows: list[Row] = []
    for ((bundle,), measure), series in series_of(measured, measures, ["bundle"]).items():
        if not series:
            continue
        repeats = [np.array(list(visits.values())) for visits in series.values() if len(visits) > 1]
        row: dict[str, Cell] = {"bundle": bundle, "measure": measure, "subjects": len(repeats)}
        if repeats and all(one.mean() > 0 for one in repeats):
            row |= _spreads(repeats)
        if len(repeats) < FEWEST_FOR_ICC:
            row["note"] = f"ICC not computed: needs {FEWEST_FOR_ICC} subjects with two visits"
        elif icc := intraclass_correlation(repeats):
            row |= {"icc": icc.value, "icc_low": icc.low, "icc_high": icc.high}
        rows.append(row)
    return rows


def _spreads(repeats: Sequence[FloatArray]) -> dict[str, float]:
    variances, means = np.array([(one.var(ddof=1), one.mean()) for one in repeats]).T
    row = {"within_sd": float(np.sqrt(variances.mean())), "cv": within_subject_cv(repeats)}
    for name, parts in (("within_sd", variances), ("cv", variances / means**2)):
        factors = spread_interval(parts, sum(len(one) - 1 for one in repeats))
        row |= {f"{name}_{end}": row[name] * factor for end, factor in zip(ENDS, factors, strict=True)}
    return row


def _methods(data: Measurements) -> list[Row]:
    scopes: dict[str, list[dict[str, Cell]]] = defaultdict(list)
    spreads: dict[str, list[FloatArray]] = defaultdict(list)

    def add(scope: str, place: tuple[str, str, Sequence[str]], count: int, outcomes: Sequence[methods.Outcome]) -> None:
        bundle, measure, names = place
        for one in outcomes:
            compared = " ".join([names[index] for index in one.methods] or names)
            row: Row = {"scope": scope, "bundle": bundle, "measure": measure, "subjects": count, "methods": compared}
            gap = dict(zip(("estimate", *ENDS), one.difference or (), strict=False))
            scopes[scope].append({**asdict(one), **gap, **row})

    automatic = ("alisa", "atlas")
    for bundle, measure in ((bundle, measure) for bundle in data.bundles for measure in data.measures):
        three, two = data.paired(bundle, METHODS, measure), data.paired(bundle, automatic, measure)
        # Gates drawn for only a few subjects must not shrink the comparison of the other two methods.
        names, tables = (METHODS, three) if len(three) >= methods.FEWEST_SUBJECTS else (automatic, two)
        add("cohort", (bundle, measure, names), len(tables), methods.compare_cohort(list(tables.values())))
        for who in two:
            own_names, own = (
                (METHODS, three[who]) if len(three.get(who, ())) >= methods.FEWEST_RESCANS else (automatic, two[who])
            )
            if len(own) >= methods.FEWEST_RESCANS:
                add(who, (bundle, measure, own_names), 1, methods.compare_rescans(own))
        if measure != "volume_mm3" and (both := data.paired(bundle, LEADING_METHODS, measure)):
            add(
                "cohort",
                (bundle, measure, LEADING_METHODS),
                len(both),
                [methods.compare_precision(list(both.values()))],
            )
        if measure == "volume_mm3":
            blocks = np.array([one.std(0, ddof=1) for one in tables.values() if len(one) > 1])
            add("cohort", (bundle, measure, names), len(blocks), [methods.rank_test("consistency", blocks)])
            for who in (who for who, one in two.items() if len(one) > 1):
                spreads[who].append(two[who].std(0, ddof=1))
    pooled = np.array([np.mean(own, 0) for own in spreads.values()])
    add("cohort", ("all", "volume_mm3", automatic), len(pooled), [methods.rank_test("consistency", pooled)])
    for rows in scopes.values():
        correct([row for row in rows if row["question"] != "normality"])
    return [row for rows in scopes.values() for row in rows]
