"""A linear mixed model of change over time, with groups and covariates."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.stats.cohort import Design

FEWEST_A_GROUP, FEWEST_FREEDOM = 3, 3
Series = Mapping[str, Mapping[str, float]]  # subject to visit to value


@dataclass(frozen=True)
class Effect:
    """`time` is a group's change; `group` and `group:time` are its differences from the reference."""

    term: str
    group: str = ""
    subjects: int = 0
    estimate: float | None = None
    se: float | None = None
    df: int | None = None
    low: float | None = None
    high: float | None = None
    p: float | None = None
    note: str = ""


def fit_change(series: Series, design: Design) -> list[Effect]:
    """value ~ time × group + covariates, with a random intercept and, given three visits, a random slope."""
    groups = _usable_groups(series, design)
    followed = {name: [who for who in members if _span(series, design, who)] for name, members in groups.items()}
    kept = {name: members for name, members in groups.items() if len(followed[name]) >= FEWEST_A_GROUP}
    need = f"not computed: needs {FEWEST_A_GROUP} subjects of a group with two visits"
    refused = [Effect("time", name, len(followed[name]), note=need) for name in groups if name not in kept]
    if not kept:
        return refused
    subjects = [who for members in kept.values() for who in members]
    indicators = np.array([[who in members for members in kept.values()] for who in subjects], float)
    between = np.c_[indicators, design.nuisance(subjects)]
    counts = {name: len(followed[name]) for name in kept}
    # Degrees of freedom count subjects, not visits, which keeps small studies from overstating.
    level_df, slope_df = len(subjects) - between.shape[1], sum(counts.values()) - len(kept)
    if np.linalg.matrix_rank(between) < between.shape[1] or min(level_df, slope_df) < FEWEST_FREEDOM:
        why = "not computed: too few subjects for these groups and covariates, or a covariate repeats the group"
        return [Effect("time", name, count, note=why) for name, count in counts.items()] + refused
    times = [np.array([design.times[who][visit] for visit in series[who]]) for who in subjects]
    fixed = [
        np.c_[np.outer(t, own[: len(kept)]), np.tile(own, (len(t), 1))] for t, own in zip(times, between, strict=True)
    ]
    try:
        beta, covariance = _fit([np.array(list(series[who].values())) for who in subjects], fixed, times)
    except (np.linalg.LinAlgError, ValueError):
        return [
            Effect("time", name, count, note="not computed: the model is singular") for name, count in counts.items()
        ]
    picks, names = np.eye(len(beta)), list(kept)
    contrasts = [("time", name, counts[name], picks[i], slope_df) for i, name in enumerate(names)]
    for i, name in enumerate(names[1:], 1) if names[0] == next(iter(groups)) else ():
        contrasts.append(("group:time", name, counts[name] + counts[names[0]], picks[i] - picks[0], slope_df))
        level = picks[len(names) + i] - picks[len(names)]
        contrasts.append(("group", name, len(kept[name]) + len(kept[names[0]]), level, level_df))
    return [
        _effect(term, name, count, float(row @ beta), float(np.sqrt(row @ covariance @ row)), df)
        for term, name, count, row, df in contrasts
    ] + refused


def _usable_groups(series: Series, design: Design) -> dict[str, list[str]]:
    subjects, names = [who for who in series if design.has(who) and series[who]], design.groups.names
    if len(names) < 2:
        return {"": subjects}
    return {name: [who for who in subjects if design.groups.of[who] == name] for name in names}


def _span(series: Series, design: Design, subject: str) -> float:
    return float(np.ptp([design.times[subject][visit] for visit in series[subject]]))


def _fit(
    values: Sequence[FloatArray], fixed: Sequence[FloatArray], times: Sequence[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """REML by statsmodels. Its standard errors fail when a variance is zero, so these are (Σ XᵀV⁻¹X)⁻¹."""
    from statsmodels.regression.mixed_linear_model import MixedLM  # slow to import

    scale, clock = float(np.concatenate(values).std()), np.concatenate(times)
    if not scale > 0:
        raise ValueError("nothing varies")
    columns = 2 if sum(len(np.unique(one)) > 2 for one in times) >= FEWEST_A_GROUP else 1
    random = [np.c_[np.ones(len(one)), (one - clock.mean()) / clock.std()][:, :columns] for one in times]
    owners = np.repeat(np.arange(len(values)), [len(one) for one in values])
    model = MixedLM(np.concatenate(values) / scale, np.concatenate(fixed), owners, np.concatenate(random))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.fit(method=["bfgs", "nm"], maxiter=400)
    information, pull = np.zeros((fixed[0].shape[1],) * 2), np.zeros(fixed[0].shape[1])
    for y, x, z in zip(values, fixed, random, strict=True):
        weighted = np.linalg.solve(z @ np.asarray(fit.cov_re) @ z.T + fit.scale * np.eye(len(y)), x)
        information += weighted.T @ x
        pull += weighted.T @ y
    return np.linalg.solve(information, pull), np.linalg.inv(information) * scale**2


def _effect(term: str, group: str, subjects: int, estimate: float, se: float, df: int) -> Effect:
    from scipy import stats

    if not se > 0:
        return Effect(term, group, subjects, note="not computed: the model is singular")
    margin, p = float(se * stats.t.ppf(0.975, df)), float(2 * stats.t.sf(abs(estimate / se), df))
    return Effect(term, group, subjects, estimate, se, df, estimate - margin, estimate + margin, p)
