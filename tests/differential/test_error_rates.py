"""The null and the intervals, against draws from known distributions."""

import numpy as np
import pytest
from scipy import stats

from tractlapse.change._wording import terminal_line
from tractlapse.change.regions import least_mean, of_baseline
from tractlapse.change.tail import ALPHA, MEASURES, Tail
from tractlapse.differential.intervals import fdr_interval, ratio_interval
from tractlapse.differential.sweep import Cell, Extent


@pytest.mark.parametrize("noise", [stats.norm(), stats.laplace(), stats.t(12), stats.norm(scale=2)])
def test_the_largest_of_many_blocks_is_rarely_significant_whatever_the_tails(noise):
    maxima = np.sort(noise.rvs((1000, 600, 4), random_state=0).max(2), axis=1)
    rate = np.mean([Tail.of(row[:-1], 600).p(row[-1]) < ALPHA for row in maxima])
    assert rate <= ALPHA / MEASURES


def test_the_critical_value_is_where_p_crosses_the_level():
    tail = Tail.of(stats.laplace().rvs(600, random_state=0), 600)
    assert tail.p(tail.critical) == pytest.approx(ALPHA) and tail.p(tail.critical + 1) < ALPHA < tail.p(0)


@pytest.mark.parametrize("mean", [3.0, 5.0, 9.0])
def test_the_lower_limit_allows_for_selection(mean):
    selected = stats.truncnorm(5 - mean, np.inf, mean).rvs(2000, random_state=0)
    assert np.mean([least_mean(z, 5) > mean for z in selected]) == pytest.approx(0.025, abs=0.01)


def test_percent_of_baseline():
    assert of_baseline(np.array([-20 / 90, 50 / 125, -2])) == pytest.approx([-20, 50, -100])


@pytest.mark.parametrize(("size", "alarmed"), [(4, 0.3), (12, 0.1), (30, 0.3), (10, 1.0)])
def test_the_groups_interval_covers_the_ratio_when_few_controls_have_findings(size, alarmed):
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        controls = random.exponential(1500, size) * (random.random(size) < alarmed)
        low, high = ratio_interval(controls, random.gamma(2, 4000, size), 3200)
        covered += low <= 1500 * alarmed / 8000 <= high
    assert covered >= 0.93 * 300


def test_no_false_finding_is_no_rate_of_zero_and_more_findings_narrow_it():
    none = Extent(0, 0.0)
    few, many = (fdr_interval(Cell(30, 40, Extent(count, 4.0 * count), none, none)) for count in (500, 20_000))
    assert few[0] == many[0] == 0 < many[1] < few[1]
    assert fdr_interval(Cell(30, 40, none, none, None)) is None


def test_the_papers_recipe_needs_a_sham_to_bound_its_false_findings():
    found, none = Extent(20_000, 80_000.0), Extent(0, 0.0)
    assert fdr_interval(Cell(30, 40, found, none, None), "paper") == (0, 1)
    assert fdr_interval(Cell(30, 40, found, none, none), "paper")[1] < 0.5


def test_the_terminal_never_says_no_change_without_the_limit():
    test = {"p": 0.4, "regions": [], "detectable_loss": 12.3}
    line = terminal_line({"followup": "ses-2", "verdict": "no-change", "test": test, "decrease": {"count": 0}})
    assert line == "ses-2: no-change, p = 0.4, could miss a loss under 12 %"
