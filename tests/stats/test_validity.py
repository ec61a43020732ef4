"""Each way in which a test of a cohort can reject too often, or miss what is there."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tractlapse
from tractlapse.bundles.methods import compare_cohort, compare_rescans
from tractlapse.settings.analysis import Grouping
from tractlapse.simulate.tubes import smooth_noise, two_groups
from tractlapse.stats.cohort import resolve_design
from tractlapse.stats.mixed import change_rows, fit_change
from tractlapse.stats.norms import against_controls
from tractlapse.stats.panel import Panel
from tractlapse.stats.permutation import flip_nodes
from tractlapse.stats.questions import questions
from tractlapse.stats.reliability import spread_interval
from tractlapse.stats.scanners import scanner_warning
from tractlapse.stats.trials import per_arm, trial_rows
from validation.common.cohorts import design_of
from validation.common.null_studies import Scenario, method_values, null_study

YEARS = np.arange(3.0)


def asked(curves, design, term):
    return next(one for one in questions(curves, design) if (one.term, one.group or "patient") == (term, "patient"))


def long_table(size=15, seed=0, **changes):
    """Three yearly visits of one bundle; `changes` are further columns, as functions of the table."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        [
            {"participant_id": who, "session_id": f"ses-{year}", "days": 365.25 * year, "group": group, "year": year}
            | {"fa": level + random.normal(0, 0.003), "chance": random.random()}
            for (who, group), level in zip(two_groups(size).items(), random.normal(0.5, 0.03, 2 * size), strict=True)
            for year in range(3)
        ]
    )
    return frame.assign(bundle="Tube", **changes)


def effect(frame, term, **options):
    rows = tractlapse.compare_bundles(frame, ["fa"], **options)
    return rows[(rows.term == term) & (rows.group != "control")].iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "term"),
    [
        (Scenario(24, 8, dropout=True), "group:time"),
        (Scenario(24, 8, spread=3), "group"),
        (Scenario(16, 16, confounded=True), "group:time"),
    ],
    ids=["uneven follow-up", "unequal variance", "confounding"],
)
def test_false_rejections_stay_near_one_in_twenty(scenario, term):
    rejected = []
    for seed in range(600):  # a standard error of one point
        fit = asked(*null_study(scenario, np.random.default_rng(seed)), term).answer()[0]
        rejected.append([flip_nodes(fit, 99, seed).p_cluster.min() <= 0.05, (fit.p <= 0.05).mean()])
    assert (np.mean(rejected, 0) < [0.1, 0.08]).all()


def test_one_short_interval_does_not_hide_an_effect():
    frame = long_table(fa=lambda f: f.fa - 0.005 * f.year * (f.group == "patient"))
    hasty = frame.participant_id == "sub-20"
    found = effect(
        frame.assign(days=frame.days.where(~hasty, frame.year), fa=frame.fa + 0.01 * hasty * frame.year), "group:time"
    )
    assert found.p < 1e-4 and found.low < -0.005 < found.high


def test_groups_at_the_first_visit_give_welchs_t():
    values = np.random.default_rng(0).normal(size=13) * np.where(np.arange(13) < 9, 1, 4)
    groups = {f"sub-{n}": "control" if n < 9 else "patient" for n in range(13)}
    series = {who: {"ses-1": value} for who, value in zip(groups, values, strict=True)}
    found = fit_change(series, design_of(groups, (0,)), cross_sectional=True)[-1]
    assert found.estimate / found.se == pytest.approx(
        stats.ttest_ind(values[9:], values[:9], equal_var=False).statistic
    )


def test_flipping_signs_equals_fitting_again():
    curves, design = null_study(Scenario(8, 8, dropout=True), random := np.random.default_rng(0))
    question, signs = asked(curves, design, "group:time"), random.choice([-1.0, 1.0], 16)
    panel, common = question.panel, question.panel.fit(question.columns[..., :1], question.slope_ratio).estimate
    trend = panel.times[..., None] * common
    again = Panel(
        panel.subjects, panel.visits, panel.times, trend + signs[:, None, None] * (panel.values - trend), True
    )
    assert question.answer()[0].flipped(signs[None])[0] == pytest.approx(
        again.fit(question.columns, question.slope_ratio).t
    )


def test_the_variances_are_those_of_statsmodels():
    from statsmodels.regression.mixed_linear_model import MixedLM

    random, times = np.random.default_rng(0), np.tile(np.arange(4.0), (40, 1))
    values = random.normal(0, 3, (40, 1)) + random.normal(0, 0.7, (40, 1)) * times + random.normal(size=(40, 4))
    panel = Panel(list(range(40)), [[]] * 40, times, values[..., None], True)
    ours, columns = panel.variances(times[..., None]), np.c_[np.ones(160), times.ravel()]
    theirs = MixedLM(values.ravel(), columns, np.repeat(np.arange(40), 4), columns).fit()
    assert (ours.between_slopes, ours.within) == pytest.approx((theirs.cov_re[1, 1], theirs.scale), rel=0.12)


def test_where_an_optimiser_cannot_converge_the_answer_is_still_right():
    """Visits that lie exactly on each subject's line leave no residual variance."""
    slopes = np.random.default_rng(0).normal(-0.01, 0.01, 8)
    groups = dict.fromkeys(two_groups(4), "n/a")
    series = {who: {f"ses-{n + 1}": 0.5 + b * n for n in range(3)} for who, b in zip(groups, slopes, strict=True)}
    (found,) = fit_change(series, design_of(groups, 365.25 * YEARS))
    assert (found.estimate, found.p) == pytest.approx((slopes.mean(), stats.ttest_1samp(slopes, 0).pvalue))


def test_a_change_of_scanner_warns_and_can_be_adjusted_for():
    def upgraded(f):
        return (f.year >= 1 + (f.participant_id.str[-1].astype(int) % 2)) & (f.group == "patient")

    frame = long_table(scanner=lambda f: np.where(upgraded(f), "new", "old"), fa=lambda f: f.fa + 0.02 * upgraded(f))
    with pytest.warns(UserWarning, match="changed between visits in 15 of 30 .* --covariates scanner"):
        assert effect(frame, "group:time").p < 1e-6
    with pytest.warns(UserWarning, match="The models adjust for it"):
        assert abs(effect(frame, "group:time", covariates="scanner").estimate) < 0.002
        together = frame[frame.year < 2].assign(scanner=lambda f: f.year.map({0: "old", 1: "new"}))
        assert "explain this effect whole" in effect(together, "time", covariates="scanner").note


def test_only_what_two_sidecars_both_state_can_change():
    visits = {
        "ses-1": {"model": "Prisma", "software": "E11"},
        "ses-2": {"model": "PRISMA "},
        "ses-3": {"software": "XA30"},
    }
    assert scanner_warning(visits).startswith("The software changed from E11 at ses-1 to XA30 at ses-3. That")
    assert scanner_warning({name: visits[name] for name in ("ses-1", "ses-2")}) == ""


@pytest.mark.parametrize(("name", "digits"), [("age", 0), ("years_ill", 2)])
def test_age_at_each_visit_does_not_swallow_time(name, digits):
    frame = long_table(fa=lambda f: f.fa - 0.01 * f.year)
    frame[name] = (30 + frame.groupby("participant_id").chance.transform("first") * 20 + frame.year).round(digits)
    with pytest.warns(UserWarning, match="advances with time"):
        assert effect(frame, "time", covariates=name).estimate == pytest.approx(-0.01, abs=0.002)


def test_a_score_is_tested_between_and_within_people():
    frame = long_table(pasat=lambda f: (40 + 10 * f.chance).where(f.index % 7 > 0))
    frame["fa"] += 0.002 * (frame.pasat - frame.groupby("participant_id").pasat.transform("mean")).fillna(0)
    frame["pasat"] += 300 * (frame.groupby("participant_id").fa.transform("mean") - 0.5)
    within, between = (effect(frame, term, scores="pasat") for term in ("score:change", "score"))
    assert within.low < 0.002 < within.high and within.p < 1e-4 and between.low < 1 / 300 < between.high


def test_an_extra_visit_does_not_rescale_undated_time():
    days = {who: dict.fromkeys(["ses-1", "ses-2"]) for who in "abc"} | {
        "d": dict.fromkeys(["ses-1", "ses-1b", "ses-2"])
    }
    times = resolve_design({who: {} for who in days}, days, Grouping()).times
    assert (times["a"], times["d"]) == ({"ses-1": 0, "ses-2": 1}, {"ses-1": 0, "ses-1b": 0.5, "ses-2": 1})


@pytest.mark.parametrize("controls", [10, 30])
def test_one_person_is_flagged_where_the_injury_is_and_not_for_being_old(controls):
    random, count = np.random.default_rng(0), controls + 100
    groups = {f"sub-{n}": "control" if n < controls else "patient" for n in range(count)}
    age = random.normal(50, 10, count) + 15 * (np.arange(count) >= controls)
    values = 0.8 - 0.005 * age[:, None, None] + 0.02 * smooth_noise(random, count, 3)
    values[-1, 1, 10:20] -= 0.25
    values[random.random(values.shape) < 0.03] = np.nan
    bundles = {name: {who: {"ses-1": values[row, n]} for row, who in enumerate(groups)} for n, name in enumerate("ABC")}
    found = against_controls(bundles, design_of(groups, (0,), age=age), -1)
    flagged = {one.subject for one in found[:-3] if one.p <= 0.05}
    assert len(flagged) <= 0.15 * count and [one.p <= 0.05 for one in found[-3:]] == [False, True, False]
    assert 9 <= found[-2].window[0] < found[-2].window[1] <= 22 and abs(found[-2].estimate + 0.25) < 0.07


def test_one_value_gives_the_t_of_a_single_case():
    values = np.random.default_rng(0).normal(size=13) - 2.5 * (np.arange(13) == 12)
    groups = {f"sub-{n}": "control" if n < 12 else "patient" for n in range(13)}
    series = {who: {"ses-1": value} for who, value in zip(groups, values, strict=True)}
    found, test = (
        against_controls({"A": series}, design_of(groups, (0,)))[-1],
        stats.ttest_ind(values[12:], values[:12]),
    )
    assert found.z == pytest.approx(test.statistic) and found.p == pytest.approx(test.pvalue, abs=0.01)


def test_a_trial_of_the_planned_size_has_its_power():
    assert per_arm(0.5, 1) == 64  # Cohen's table
    random, groups = np.random.default_rng(0), dict.fromkeys(two_groups(200), "n/a")

    def slopes(count, mean):
        return random.normal(mean, 0.004, (count, 1)) * YEARS + random.normal(0, 0.008, (count, 3))

    rows = [
        {"participant_id": who, "session_id": f"ses-{n + 1}", "fa": value}
        for who, own in zip(groups, slopes(400, -0.01), strict=True)
        for n, value in enumerate(own)
    ]
    design = design_of(groups, 365.25 * YEARS)
    (plan,) = trial_rows(rows, change_rows(rows, design, ["fa"]), design, Grouping(), [])
    arms = [[slopes(plan["per_arm"], mean) @ (YEARS - 1) for _ in range(400)] for mean in (0, 0.3 * plan["change"])]
    assert np.mean(stats.ttest_ind(*arms, axis=1).pvalue < 0.05) == pytest.approx(0.8, abs=0.09)
    assert plan["per_arm_low"] < plan["per_arm"] < plan["per_arm_high"]


def test_methods_are_compared_in_pairs_and_by_subjects():
    random = np.random.default_rng(0)
    rescans = 10 * random.normal(size=(5, 1)) + 0.1 * random.normal(size=(5, 2)) + [0, 1]
    accuracy = compare_rescans(rescans)[0]
    assert accuracy.p < 1e-3 and accuracy.difference[1] < -1 < accuracy.difference[2]

    def precision():
        """In each subject one method happens to be the shakier, at all its visits."""
        subjects = method_values(Scenario(5, 5), random)
        return compare_cohort([np.tile(one, (3, 1)) * random.lognormal(0, 0.5, 2) for one in subjects])[-1].p

    assert np.mean([precision() < 0.05 for _ in range(100)]) <= 0.1


def test_the_interval_of_a_spread_covers_it():
    variances = np.random.default_rng(0).chisquare(2, (300, 20)) / 2
    ends = np.array([np.sqrt(one.mean()) * np.array(spread_interval(one, 40)) for one in variances])
    assert 0.92 <= np.mean((ends[:, 0] < 1) & (ends[:, 1] > 1)) <= 0.99
