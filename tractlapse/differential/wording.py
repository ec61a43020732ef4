"""Verdicts in words, the same on the terminal and in reports."""

from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)


HEADLINES = {"change": "Pathways changed", "no-change": "No change was found", "inconclusive": "Inconclusive"}
SMALLEST_FDR = 0.001


def format_fdr(fdr: float | None, upper_bound: bool) -> str:
    """An estimate, whose interval can be wide. It is never shown as 0, nor as a bound, even one from the increases."""
    if fdr is None:
        return "n/a"
    return "near 0" if fdr < SMALLEST_FDR else f"about {fdr:.2g}"


def percent(value: float, decimals: int = 0) -> str:
    return f"{round(value, decimals) + 0:+.{decimals}f}\N{NO-BREAK SPACE}%".replace("-", "−")


def millilitres(mm3: float) -> str:
    return f"{mm3 / 1000:{'.0f' if mm3 >= 10_000 else '.2g'}}\N{NO-BREAK SPACE}mL"
