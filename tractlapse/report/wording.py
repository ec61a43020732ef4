"""Numbers and verdicts in words, the same on the terminal and in reports."""

HEADLINES = {"change": "Pathways changed", "no-change": "No change was found", "inconclusive": "Inconclusive"}
SMALLEST_FDR = 0.001


def format_fdr(fdr: float | None, upper_bound: bool) -> str:
    """An FDR of zero only says that no false finding was counted, so it is never shown as 0."""
    if fdr is None:
        return "n/a"
    if fdr < SMALLEST_FDR:
        return f"{'≤' if upper_bound else '<'} {SMALLEST_FDR}"
    return f"{'≤ ' if upper_bound else ''}{fdr:.2g}"


def format_cell(value: object) -> str:
    if value is None or value != value:
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return (f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}").replace("-", "−")
    return str(value)
