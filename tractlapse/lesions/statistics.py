"""The paper's group statistics on patients' lesion profiles. Each patient counts once, with the first usable visit."""

from collections.abc import Sequence

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.lesions.profiles import POSITIONS
from tractlapse.stats.sandwich import Fit

LEAST_PATIENTS = 3
TOO_FEW = f"It needs at least {LEAST_PATIENTS} patients whose values differ."
TESTED = ("delta_ad", "delta_rd", "delta_ad_raw", "delta_rd_raw")
PUBLISHED = ("delta_ad_paper", "delta_rd_paper")
CHANGES = ("change_ad", "change_rd", "change_rd_myelin")
OUTERMOST = "outermost_"

TEST_COLUMNS = {
    "measure": Column("A column of lesions.tsv; changes are those at each patient's last visit"),
    "position": Column("core, rim, or the distance outside the lesion"),
    "patients": Column("Patients with a value"),
    "mean": Column("Mean of the paired differences", "µm²/ms"),
    "sd": Column("Their standard deviation", "µm²/ms"),
    "low": Column("Lower end of the mean's 95 % interval", "µm²/ms"),
    "high": Column("Upper end of the mean's 95 % interval", "µm²/ms"),
    "t": Column("Paired t statistic"),
    "p": Column("Two-sided p value, not corrected for the number of tests"),
    "normality_p": Column("Shapiro-Wilk p value"),
    "note": Column("Why the test is missing"),
}
REGRESSION_COLUMNS = {
    "outcome": Column("A column of lesions.tsv, or delta_rd less delta_ad"),
    "position": Column("core or rim"),
    "predictor": Column("axonal_loss_t1, or the outcome's own mean at 4 and 5 mm"),
    "patients": Column("Patients with both values"),
    "slope": Column("Change of the outcome for one unit of the predictor, which is 1 % of axonal loss"),
    "intercept": Column("The outcome where the predictor is zero", "µm²/ms"),
    "intercept_low": Column("Lower end of its 95 % interval", "µm²/ms"),
    "intercept_high": Column("Upper end of its 95 % interval", "µm²/ms"),
    "r": Column("Pearson's correlation"),
    "p": Column("Two-sided p value of the slope"),
    "note": Column("Why the regression is missing"),
    "slope_low": Column("Lower end of the slope's 95 % interval"),
    "slope_high": Column("Upper end of the slope's 95 % interval"),
}

Patient = dict[str, Row]  # one visit's rows, by position


def one_visit_each(rows: Sequence[Row], column: str = "delta_ad", *, last: bool = False) -> list[Patient]:
    """Each patient's first, or last, visit with a value in `column`. `rows` are in order of time."""
    visits: dict[Cell, dict[Cell, Patient]] = {}
    for row in rows:
        visits.setdefault(row["participant_id"], {}).setdefault(row["session_id"], {})[str(row["position"])] = row
    usable = ([visit for visit in own.values() if visit["core"].get(column) is not None] for own in visits.values())
    return [own[-1 if last else 0] for own in usable if own]


def values(patients: Sequence[Patient], measure: str, position: str) -> FloatArray:
    """A column, or one that follows from the columns; NaN where it is missing."""
    if measure == "delta_rd_minus_ad":
        return values(patients, "delta_rd", position) - values(patients, "delta_ad", position)
    if measure.startswith(OUTERMOST):
        return np.asarray(np.mean([values(patients, measure.removeprefix(OUTERMOST), at) for at in POSITIONS[-2:]], 0))
    return np.array([patient[position].get(measure) for patient in patients], float)


def paired_tests(rows: Sequence[Row]) -> list[dict[str, Cell]]:
    """Lesional fibres against their neighbours, and the last visit against the first."""
    first, last = one_visit_each(rows), one_visit_each(rows, "change_rd", last=True)
    wanted = [(first, measure, position) for measure in TESTED for position in POSITIONS]
    wanted += [(last, measure, position) for measure in CHANGES for position in POSITIONS[:2] if last]
    paper = one_visit_each(rows, PUBLISHED[0])
    wanted += [(paper, measure, position) for measure in PUBLISHED for position in POSITIONS if paper]
    return [{"measure": name, "position": at} | _t_test(values(patients, name, at)) for patients, name, at in wanted]


def regressions(rows: Sequence[Row]) -> list[dict[str, Cell]]:
    with_t1 = one_visit_each(rows, "axonal_loss_t1")
    outcomes = ("delta_ad", "delta_rd", "delta_rd_minus_ad")
    wanted = [(with_t1, outcome, position, "axonal_loss_t1") for position in POSITIONS[:2] for outcome in outcomes]
    # The correction for crossings is fitted to the outer points, so only raw values can be compared with them.
    wanted += [(one_visit_each(rows), outcome, "core", OUTERMOST + outcome) for outcome in TESTED[2:]]
    if one_visit_each(rows, PUBLISHED[0]):
        wanted += [(with_t1, outcome, at, "axonal_loss_t1") for at in POSITIONS[:2] for outcome in PUBLISHED]
    return [
        {"outcome": outcome, "position": position, "predictor": predictor}
        | _line(values(patients, predictor, position), values(patients, outcome, position))
        for patients, outcome, position, predictor in wanted
    ]


def _t_test(differences: FloatArray) -> dict[str, Cell]:
    from scipy import stats

    row: dict[str, Cell] = {"patients": len(differences), "mean": differences.mean() if len(differences) else None}
    if len(differences) < LEAST_PATIENTS or np.ptp(differences) == 0:
        return row | {"note": TOO_FEW}
    test = stats.ttest_1samp(differences, 0)
    low, high = map(float, test.confidence_interval())
    row |= {"sd": float(differences.std(ddof=1)), "low": low, "high": high, "t": float(test.statistic)}
    return row | {"p": float(test.pvalue), "normality_p": float(stats.shapiro(differences).pvalue)}


def _line(x: FloatArray, y: FloatArray) -> dict[str, Cell]:
    """With sandwich errors, because patients with more damage also vary more."""
    x, y = x[both := np.isfinite(x + y)], y[both]
    if len(x) < LEAST_PATIENTS or np.ptp(x) == 0 or np.ptp(y) == 0:
        return {"patients": len(x), "note": TOO_FEW}
    row: dict[str, Cell] = {"patients": len(x), "r": float(np.corrcoef(x, y)[0, 1])}
    for name, design in (("intercept", np.c_[x, np.ones_like(x)]), ("slope", np.c_[np.ones_like(x), x])):
        fit = Fit.empty(len(x), 1, 2)
        fit.fill(np.arange(1), design[:, None], y[:, None, None], np.abs(y).max(keepdims=True))
        estimate, margin = float(fit.estimate[0]), float(fit.margin[0])
        if np.isnan(estimate):
            return {"patients": len(x), "note": "the line rests on one patient"}
        row |= {name: estimate, f"{name}_low": estimate - margin, f"{name}_high": estimate + margin}
    return row | {"p": float(fit.p[0])}
