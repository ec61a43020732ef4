"""Verdicts in words, the same on the terminal and in reports."""

from collections.abc import Mapping
from typing import Any

HEADLINES = {"change": "Pathways changed", "no-change": "No change was found", "inconclusive": "Inconclusive"}
SMALLEST_FDR = 0.001


def format_fdr(fdr: float | None, upper_bound: bool) -> str:
    """An FDR of zero only says that no false finding was counted, so it is never shown as 0."""
    if fdr is None:
        return "n/a"
    if fdr < SMALLEST_FDR:
        return f"{'≤' if upper_bound else '<'} {SMALLEST_FDR}"
    return f"{'≤ ' if upper_bound else ''}{fdr:.2g}"


def terminal_line(summary: Mapping[str, Any]) -> str:
    return (
        f"{summary['followup']}: {summary['verdict']}, {summary['decrease']['count']:,} findings, "
        f"FDR {format_fdr(summary['fdr'], summary['fdr_is_upper_bound'])}"
    )
