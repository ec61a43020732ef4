"""The null and the intervals, against draws from known distributions."""

import numpy as np
import pytest
from scipy import stats

from tractlapse.change._null import ALPHA, KINDS, Null, Pooled, p_of
from tractlapse.change._roughness import _median_peak
from tractlapse.change._wording import terminal_line
from tractlapse.change.regions import least_mean
from tractlapse.differential.change import of_baseline
from tractlapse.differential.intervals import fdr_interval, ratio_interval
from tractlapse.differential.sweep import Cell, Extent


def drawn(random, spread=1.0, injured=0.0, count=300):
    """The null of independent pools with errors of 2 %, of which the share `injured` lost half."""
    pooled = {}
    for name in KINDS:
        estimate = 0.02 * spread * random.standard_normal(count)
        estimate[: int(injured * count)] -= 0.5
        pooled[name] = Pooled(estimate, np.full(count, 0.02), np.zeros(count), np.ones(count))
    return Null.of("anisotropy", pooled, dict.fromkeys(pooled, np.ones(count, bool)))


def test_the_families_share_the_whole_error():
    assert sum(sum(kind.alpha.values()) for kind in KINDS.values()) == pytest.approx(1)


@pytest.mark.parametrize("injured", [0.0, 0.3])
def test_the_spread_for_a_loss_is_the_true_one_however_much_is_injured(injured):
    nulls = [drawn(np.random.default_rng(seed), 2.0, injured) for seed in range(20)]
    assert np.mean([null.spreads["wide"][0] for null in nulls]) == pytest.approx(2, rel=0.08)
    assert np.mean([null.shift for null in nulls]) == pytest.approx(0, abs=0.005)


def test_the_critical_value_is_where_p_crosses_the_level():
    null = drawn(np.random.default_rng(0))
    for family in KINDS:
        critical = null.critical(family, False)
        at, beyond, none = (p_of(null.expected_count(family, np.array(-z))) for z in (critical, critical + 1, 0.1))
        assert at == pytest.approx(ALPHA) and beyond < ALPHA < none


def test_the_median_peak_is_the_normal_one_and_disease_in_a_fifth_of_the_blocks_hardly_raises_it():
    blocks, z = np.repeat(np.arange(2000), 50), np.random.default_rng(0).standard_normal(100_000)
    assert _median_peak(z, blocks) == pytest.approx(stats.norm.ppf(0.5 ** (1 / 50)), rel=0.02)
    assert _median_peak(z + 20 * (blocks < 400), blocks) < 1.08 * _median_peak(z, blocks)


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
