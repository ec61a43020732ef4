"""Numbers as a page shows them."""

import math
import re
from collections.abc import Sequence

from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)

MM_DECIMALS = 2  # no scan resolves less
SIGNED_AMOUNT = re.compile(r"(?<![\w.-])-(\d+(?:\.\d+)?)(?=\s[%±])")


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
    if isinstance(value, float) and heading.endswith("(mm)"):
        return format_cell(round(value, MM_DECIMALS) + 0.0)
    return _typeset(value) if isinstance(value, str) else format_cell(value)


def _column(values: Sequence[object], heading: str) -> list[str]:
    """A column's cells. Its numbers keep the closing zeros of their three digits, so that their points line up."""
    texts = [_in_column(value, heading) for value in values]
    plain = [
        isinstance(value, float) and bool(re.fullmatch(r"−?[\d.]+", text))
        for value, text in zip(values, texts, strict=True)
    ]
    most = max((_decimals(text) for text, is_plain in zip(texts, plain, strict=True) if is_plain), default=0)
    return [_padded(text, most) if is_plain else text for text, is_plain in zip(texts, plain, strict=True)]


def _decimals(number: str) -> int:
    return len(number.partition(".")[2])


def _padded(number: str, most: int) -> str:
    size = abs(float(number.replace("−", "-")))
    known = 2 - math.floor(math.log10(size)) if size else 3
    return "−" * number.startswith("−") + f"{size:.{max(min(known, most), _decimals(number))}f}"


def _typeset(text: str) -> str:
    """A true minus before an amount in running text, and none before zero. Options and names keep their hyphens."""
    return SIGNED_AMOUNT.sub(lambda found: "−" * bool(float(found[1])) + found[1], text)
