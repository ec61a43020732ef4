"""The test in words, the same on the terminal and in reports."""

from collections.abc import Mapping
from typing import Any

from tractlapse.differential.wording import format_fdr


def format_p(p: float) -> str:
    return "<\N{NO-BREAK SPACE}0.0001" if p < 0.0001 else "> 0.99" if p > 0.99 else f"{p:.2g}"


def stretch(scale: float) -> str:
    """The length that detection limits are stated for."""
    return f"{40 * scale:.2g} mm"


def limit_sentence(loss: float, scale: float) -> str:
    size = f"{loss:.0f} % of the anisotropy over {stretch(scale)}"
    return f"A loss of {size} would be found four times in five; a milder one may not."


def terminal_line(summary: Mapping[str, Any]) -> str:
    parts = [f"{'trend' if 'visits' in summary else summary['followup']}: {summary['verdict']}"]
    if (test := summary.get("test")) and test["p"] is not None:
        count, p = len(test["regions"]), format_p(test["p"])
        parts += [f"{count} region{'s' * (count != 1)}"] if count else []
        typical = test.get("typical_pathway_limit")
        limit = f"{typical:.0f} % of a typical pathway" if typical else f"{test['detectable_loss']:.0f} %"
        parts += [f"p {p if p[0] in '<>' else '= ' + p}", f"could miss a loss under {limit}"]
    if summary["decrease"] and (summary["decrease"]["count"] or not test):
        rate = format_fdr(summary["fdr"], summary["fdr_is_upper_bound"])
        if summary.get("fdr_high") is not None:
            rate = f"{summary['fdr_low']:.2g} to {summary['fdr_high']:.2g}"
        parts.append(f"{summary['decrease']['count']:,} findings, FDR {rate}")
    return ", ".join(parts)
