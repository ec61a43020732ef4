"""Numbers as a page shows them."""

import math
import re

from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)


def format_cell(value: object) -> str:
    if value is None or value != value:
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return _number(value).replace("-", "−")
    return str(value)


def _number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    if isinstance(value, int) or abs(value) >= 100:
        return f"{value:,.0f}"
    if not 0 < abs(value) < 1e-4:
        return f"{value:.3g}"
    return "≈ 0" if abs(value) < 1e-9 else f"{value:.{2 - math.floor(math.log10(abs(value)))}f}".rstrip("0")


def _in_column(value: object, heading: str) -> str:
    """A column whose heading has the word p holds p values. Stored sections have no other mark of them."""
    if isinstance(value, float) and re.search(r"\b[pP]\b", heading):
        return "<\N{NO-BREAK SPACE}0.0001" if value < 0.0001 else format_cell(value)
    return format_cell(value)
