"""Numbers as a page shows them."""

from tractlapse.moved import moved_names

__getattr__ = moved_names(__name__)


def format_cell(value: object) -> str:
    if value is None or value != value:
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return (f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}").replace("-", "−")
    return str(value)
