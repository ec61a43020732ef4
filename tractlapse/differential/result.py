"""Everything that one comparison found at the chosen thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from tractlapse.core.compiled import map_threads
from tractlapse.differential.change import DECREASE, INCREASE
from tractlapse.differential.comparison import Comparison, all_checks
from tractlapse.differential.findings import Findings, Thresholds, find
from tractlapse.differential.sweep import Cell
from tractlapse.differential.verdict import Verdict, judge
from tractlapse.moved import moved_names
from tractlapse.quality.check import Check, failures
from tractlapse.quality.registration import poorly_aligned
from tractlapse.settings.differential import Recipe

__getattr__ = moved_names(__name__)


@dataclass(frozen=True)
class Result:
    decrease: Findings
    increase: Findings
    cell: Cell
    median_change: float
    verdict: Verdict
    checks: tuple[Check, ...]
    scale: float = 1.0  # the brain's size, relative to an adult's
    recipe: Recipe = "default"

    @property
    def failed_quality(self) -> bool:
        return bool(failures(self.checks))


def evaluate(followup: Comparison, sham: Comparison | None, thresholds: Thresholds, threads: int = 1) -> Result:
    change, sham_change = followup.require_change(), sham.require_change() if sham else None
    sides = [(change, DECREASE), (change, INCREASE), *([(sham_change, DECREASE)] if sham_change else [])]
    decrease, increase, *false = map_threads(lambda side: find(*side, thresholds, threads), sides, threads)
    extents = (decrease.extent, increase.extent, false[0].extent if false else None)
    verdict, checks = _threshold_verdict(followup, sham, thresholds), all_checks(followup, sham)
    cell = Cell(thresholds.percent, thresholds.length_mm, *extents)
    return Result(decrease, increase, cell, change.median, verdict, tuple(checks), change.grid.scale, followup.recipe)


def _threshold_verdict(followup: Comparison, sham: Comparison | None, thresholds: Thresholds) -> Verdict:
    change, sham_change = followup.require_change(), sham.require_change() if sham else None
    return tempered(judge(change, sham_change, thresholds.percent, thresholds.length_mm), all_checks(followup, sham))


def _scaled(thresholds: Thresholds, comparison: Comparison) -> Thresholds:
    """An adult's length, for this brain."""
    return replace(thresholds, length_mm=thresholds.length_mm * comparison.require_change().grid.scale)


def tempered(verdict: Verdict, checks: Sequence[Check]) -> Verdict:
    """No change is declared on scans that failed a check or do not line up."""
    answer = "inconclusive" if verdict.answer == "change" else verdict.answer
    if failures(checks):
        return replace(
            verdict, answer=answer, reason=f"Quality control failed, so do not rely on this: {verdict.reason}"
        )
    if verdict.answer == "change" and any(map(poorly_aligned, checks)):
        reason = "Anisotropy differs along some pathways, but the scans line up poorly, which gives such findings too."
        return replace(verdict, answer=answer, reason=reason)
    return verdict
