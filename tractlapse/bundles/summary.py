"""The cohort's bundle table, and its statistics: reliability, the comparison of methods, and change over time."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.bundles import methods
from tractlapse.bundles.measures import comparable
from tractlapse.bundles.tables import BUNDLE, METHODS, NOTE, TENSOR_COLUMNS, noddi_columns
from tractlapse.io.tables import Cell, Column, Row
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import EFFECT_COLUMNS, Series, change_rows, correct
from tractlapse.stats.reliability import FEWEST_FOR_ICC, intraclass_correlation, within_subject_cv

MEASURE = {"measure": Column("A column of the main table"), "subjects": Column("Subjects that entered")}
RELIABILITY_COLUMNS = (
    BUNDLE
    | {"method": Column("How the gates were placed")}
    | MEASURE
    | {
        "within_sd": Column("Root mean square of the subjects' standard deviations over visits, in the measure's unit"),
        "cv": Column("Within-subject coefficient of variation; true change counts as variation", "%"),
        "icc": Column("ICC(1,1)"),
        "icc_low": Column("Lower end of its 95 % confidence interval"),
        "icc_high": Column("Upper end"),
    }
    | NOTE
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
)
CHANGE_COLUMNS = BUNDLE | EFFECT_COLUMNS


@dataclass(frozen=True)
class Summary:
    reliability: list[Row]
    methods: list[Row]
    change: list[Row]


class Measurements:
    """The table's values by bundle, method and measure. Visits whose b-value differs from the first are left out."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.bundles = list(dict.fromkeys(str(row["bundle"]) for row in rows))
        self.measures = [*TENSOR_COLUMNS, "volume_mm3", *noddi_columns(rows)]
        self.first_bvals: dict[str, float] = {}
        self._rows: dict[tuple[Cell, Cell], list[Row]] = defaultdict(list)
        for row in rows:
            bval, subject = row.get("b_value"), str(row["participant_id"])
            if isinstance(bval, int | float) and comparable(bval, self.first_bvals.setdefault(subject, bval)):
                self._rows[row["bundle"], row["method"]].append(row)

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


def summarise(rows: Sequence[Row], design: Design) -> Summary:
    data = Measurements(rows)
    return Summary(_reliability(data), _methods(data), _change(data, design))


def _reliability(data: Measurements) -> list[Row]:
    rows: list[Row] = []
    for bundle, method, measure in ((b, m, x) for b in data.bundles for m in METHODS for x in data.measures):
        if not (series := data.series(bundle, method, measure)):
            continue
        repeats = [np.array(list(visits.values())) for visits in series.values() if len(visits) > 1]
        row: dict[str, Cell] = {"bundle": bundle, "method": method, "measure": measure, "subjects": len(repeats)}
        if repeats and all(one.mean() > 0 for one in repeats):
            spread = float(np.sqrt(np.mean([one.var(ddof=1) for one in repeats])))
            row |= {"cv": within_subject_cv(repeats), "within_sd": spread}
        if len(repeats) < FEWEST_FOR_ICC:
            row["note"] = f"ICC not computed: needs {FEWEST_FOR_ICC} subjects with two visits"
        elif icc := intraclass_correlation(repeats):
            row |= {"icc": icc.value, "icc_low": icc.low, "icc_high": icc.high}
        rows.append(row)
    return rows


def _methods(data: Measurements) -> list[Row]:
    scopes: dict[str, list[dict[str, Cell]]] = defaultdict(list)
    spreads: dict[str, list[FloatArray]] = defaultdict(list)

    def add(scope: str, place: tuple[str, str, Sequence[str]], count: int, outcomes: Sequence[methods.Outcome]) -> None:
        bundle, measure, names = place
        for one in outcomes:
            compared = " ".join([names[index] for index in one.methods] or names)
            row: Row = {"scope": scope, "bundle": bundle, "measure": measure, "subjects": count, "methods": compared}
            scopes[scope].append({**asdict(one), **row})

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


def _change(data: Measurements, design: Design, method: str = "alisa") -> list[Row]:
    return change_rows(data.rows(method), design, data.measures, ["bundle"])
