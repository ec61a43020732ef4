"""Verdicts in words, the same on the terminal and in reports."""

from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)


HEADLINES = {"change": "Pathways changed", "no-change": "No change was found", "inconclusive": "Inconclusive"}
SMALLEST_FDR = 0.001


def format_fdr(fdr: float | None, upper_bound: bool) -> str:
    """An FDR of zero only says that no false finding was counted, so it is never shown as 0."""
    if fdr is None:
        return "n/a"
    if fdr < SMALLEST_FDR:
        return f"{'≤' if upper_bound else '<'} {SMALLEST_FDR}"
    return f"{'≤ ' if upper_bound else ''}{fdr:.2g}"


def percent(value: float, decimals: int = 0) -> str:
    return f"{round(value, decimals) + 0:+.{decimals}f}\N{NO-BREAK SPACE}%".replace("-", "−")


def millilitres(mm3: float) -> str:
    return f"{mm3 / 1000:{'.0f' if mm3 >= 10_000 else '.2g'}}\N{NO-BREAK SPACE}mL"
