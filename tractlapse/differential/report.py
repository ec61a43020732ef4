"""The fixed thresholds on the page, and a comparison's checks."""

from collections.abc import Sequence
from dataclasses import replace

from tractlapse.core.scan import AlignedScan
from tractlapse.differential import pictures
from tractlapse.differential.artefacts import FLAGS
from tractlapse.differential.change import of_baseline
from tractlapse.differential.comparison import Comparison, all_checks
from tractlapse.differential.intervals import fdr_interval
from tractlapse.differential.outputs import PairIdentity, sweep_rows
from tractlapse.differential.pathways import UNNAMED, Pathway
from tractlapse.differential.result import Result
from tractlapse.differential.sweep import Cell
from tractlapse.differential.verdict import LEAST_SUPPORT_MM3, MAX_FDR
from tractlapse.differential.wording import HEADLINES, format_fdr, millilitres, percent
from tractlapse.moved import moved_names
from tractlapse.registration.space import SubjectSpace
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Heading, Section, Table, Text, Widget
from tractlapse.report.wording import format_cell

__getattr__ = moved_names(__name__)


FLAGGED_SHARE = 0.3
PAPER_CAUTION = (
    "The paper's recipe gives false decreases on healthy rescans, and its false discovery rate understates them. "
    "Confirm this with the default recipe."
)
LOOSE_THRESHOLDS = "Loose thresholds give tracks in healthy rescans too, so a coloured cell is no sign of injury."
REFERENCES = (
    cite("yeh2019"),
    cite("yeh2010"),
)


def pair_title(identity: PairIdentity) -> str:
    days = "" if identity.interval_days is None else f", {abs(identity.interval_days):.0f} days apart"
    days += " (nominal)" * bool(days and identity.interval_is_nominal)
    return (
        "Follow-up against baseline"
        if identity.followup == "followup"
        else f"{identity.followup} against {identity.baseline}{days}"
    )


def _at_thresholds(result: Result, pathways: Sequence[Pathway]) -> list[Block]:
    cell, interval = result.cell, fdr_interval(result.cell, result.recipe)
    told = (
        f"The published method tracks fibres that fell by over {-_plain(-cell.change_threshold):.0f} % from baseline "
        f"along at least {cell.length_threshold:.3g} mm. It says: "
        f"{HEADLINES[result.verdict.answer].lower()}. It has {cell.decrease.count:,} decreased findings "
        f"({millilitres(cell.decrease.volume_mm3)}) and {cell.increase.count:,} increased."
    )
    if interval:
        told += " False discovery rate: {} ({}).".format(*_fdr_fact(result))
    if pathways:
        told += " Its percentages count only the fibres beyond the threshold, so they tend to exceed a region's."
    table = (
        [replace(_pathway_table(pathways), folded="Findings at the fixed thresholds, by pathway")] if pathways else []
    )
    return [Text(told, "note"), *table]


def verdict_section(result: Result, pathways: Sequence[Pathway], identity: PairIdentity) -> Section:
    """The verdict of the fixed thresholds."""
    verdict, cell = result.verdict, result.cell
    rose = verdict.answer != "no-change" and verdict.increase.found > verdict.decrease.found
    main = result.increase if rose else result.decrease
    facts = [
        ["Decreased volume", f"{cell.decrease.volume_mm3 / 1000:.1f} mL", f"{cell.decrease.count:,} findings"],
        ["Increased volume", f"{cell.increase.volume_mm3 / 1000:.1f} mL", f"{cell.increase.count:,} findings"],
        [
            "Change from baseline",
            "n/a" if main.mean_change is None else percent(_plain(main.mean_change)),
            f"whole brain {percent(_plain(result.median_change), 1)}",
        ],
        ["False discovery rate", *_fdr_fact(result)],
    ]
    banner = {
        "answer": verdict.answer,
        "headline": HEADLINES[verdict.answer],
        "reason": verdict.reason + _mostly_in(result, pathways),
        "facts": facts,
    }
    blocks: list[Block] = [Widget("verdict", banner)]
    blocks += [
        Text(f"{'Failed check' if check.status == 'fail' else 'Caution'}. {check}", "warning")
        for check in result.checks
        if check.status != "pass"
    ]
    if identity.recipe == "paper" and verdict.answer != "no-change":
        blocks.append(Text(PAPER_CAUTION, "warning"))
    if verdict.answer == "no-change":
        blocks.append(
            Text(
                f"This looked for changes of at least {cell.change_threshold:g} % over at least "
                f"{cell.length_threshold:g} mm. A milder or shorter injury is not ruled out.",
                "note",
            )
        )
    elif pathways:
        blocks += [_pathway_table(pathways)]
    return Section(pair_title(identity), blocks, _methods(result, identity), REFERENCES)


def _mostly_in(result: Result, pathways: Sequence[Pathway]) -> str:
    largest = max(pathways, key=lambda one: one.count, default=None)
    if result.verdict.answer != "change" or largest is None or largest.name == UNNAMED:
        return ""
    return f" Most affected: {largest.name.replace('_', ' ')}."


def _plain(change: float) -> float:
    """The paper's change, which is relative to the mean of both scans, in percent of baseline."""
    return float(of_baseline(change / 100))


def _fdr_fact(result: Result) -> tuple[str, str]:
    """A value and its note. The interval leads, since an estimate of 0 says little."""
    cell, interval = result.cell, fdr_interval(result.cell, result.recipe)
    source = "the sham scan" if cell.sham else "the increases"
    if not interval:
        return "n/a", f"from {source}"
    note = (
        f"95 % interval, from {source}, around an estimate of {format_fdr(cell.fdr, False).replace('near', 'nearly')}"
    )
    few = result.verdict.decrease.found < LEAST_SUPPORT_MM3
    return f"{interval[0]:.2g} to {interval[1]:.2g}", "too few decreases to mean anything" if few else note


def _pathway_table(pathways: Sequence[Pathway]) -> Table:
    columns = [
        "Pathway",
        "Anisotropy",
        "Volume (mL)",
        "Change from baseline (%)",
        "Findings",
        "Centre (MNI mm)",
        "Possible artefact",
    ]
    return Table(
        "Affected pathways. Names are matched automatically; check them against the pictures.",
        columns,
        [
            [
                _name(one),
                "fell" if one.direction == "decrease" else "rose",
                round(one.volume_mm3 / 1000, 1),
                round(_plain(one.mean_change)),
                one.count,
                ",\N{NO-BREAK SPACE}".join(format_cell(round(value)) for value in one.centre_mni),
                "; ".join(f"{share:.0%} {FLAGS[flag]}" for flag, share in one.flags.items() if share >= FLAGGED_SHARE)
                or "–",
            ]
            for one in pathways
        ],
    )


def _name(pathway: Pathway) -> str:
    name = "Unnamed findings" if pathway.name == UNNAMED else pathway.name
    return (f"{name} (or {pathway.runner_up})" if pathway.runner_up else name).replace("_", " ")


def _methods(result: Result, identity: PairIdentity, test: str = "") -> str:
    """`test` holds the sentences on the test of change, which come first where it gives the verdict."""
    thresholds = result.decrease.thresholds
    paper = identity.recipe == "paper"
    preparation = (
        "The follow-up was resampled onto the baseline's grid and matched to it by one gain."
        if paper
        else f"Both scans were resampled once into a subject space that favours neither. {test} For differential "
        "tractography, the scans were matched by a smooth gain field, and any shells were balanced through spherical "
        "harmonics."
    )
    sham = "a sham scan" if identity.sham else "the increased findings, in place of a sham scan"
    rule = (
        f" A change was declared when findings were seeded from at least {LEAST_SUPPORT_MM3:g} mm³ of deep white "
        f"matter, at a rate of at most {MAX_FDR:g}."
    )
    told = (
        f"{preparation} Spin distributions came from generalised q-sampling with a sampling length of 1.25 "
        f"(Yeh et al. 2010). Differential tractography (Yeh et al. 2019) used {thresholds.seeds:,} seeds, "
        f"a change threshold of {thresholds.percent:g} % of both scans' mean (a fall of "
        f"{-_plain(-thresholds.percent):.0f} % from baseline), a length threshold of {thresholds.length_mm:g} mm and "
        f"two rounds of topology-informed pruning. The false discovery rate was estimated from {sham}."
    )
    return " ".join((f"{told}{rule} {test}" if paper else told).split())


def findings_section(
    comparison: Comparison, result: Result, cells: Sequence[Cell], space: SubjectSpace, identity: PairIdentity
) -> Section:
    change = comparison.require_change()
    traced = (findings.traced(change, pictures.MOST_SHOWN) for findings in (result.decrease, result.increase))
    shown = [(streamlines, of_baseline(values / 100)) for streamlines, values in traced]
    blocks: list[Block] = []
    if result.failed_quality:
        blocks.append(Text("Quality control failed for this comparison. Do not rely on these findings.", "warning"))
    elif result.verdict.answer != "change" and any(len(streamlines) for streamlines, _ in shown):
        blocks.append(Text("By the rule for fixed thresholds, these tracks do not amount to a change.", "note"))
    if any(len(streamlines) for streamlines, _ in shown):
        blocks.append(pictures.viewer(shown, space))
    for word, (streamlines, values) in zip(("decreased", "increased"), shown, strict=True):
        blocks.append(
            pictures.three_views(streamlines, values, space, word)
            if len(streamlines)
            else Text(f"There are no findings with {word} anisotropy at these thresholds.")
        )
    sweep = {
        "cells": sweep_rows(cells, cells[0], result.recipe),
        "chosen": [result.cell.change_threshold, result.cell.length_threshold],
        "bound": result.cell.sham is None,
    }
    caution = (
        "Rows are the change threshold and columns the length threshold. "
        "Choose thresholds before you look: the best of a hundred cells flatters the false discovery rate, "
        "and a rate from a handful of tracks means nothing. The outlined cell is the one reported. "
        "As in the paper, thresholds are relative to the mean of both scans: 30 % is a fall of 26 % from baseline."
    )
    blocks += [Heading("Other thresholds"), Text(LOOSE_THRESHOLDS, "note"), Widget("sweep", sweep, caution)]
    blocks.append(Heading("For comparison"))
    blocks.append(pictures.comparison_views(change, space))
    return Section(f"Fixed thresholds: {pair_title(identity)}", blocks)


def checks_section(
    comparison: Comparison, sham: Comparison | None, scans: Sequence[AlignedScan], identity: PairIdentity
) -> Section:
    rows = [
        [check.name.replace("_", " ").capitalize(), check.scan, check.status, check.message]
        for check in all_checks(comparison, sham)
    ]
    table = Table("Checks", ["Check", "Scan", "Status", "Detail"], [list(row) for row in rows])
    return Section(f"Quality: {pair_title(identity)}", [table, *pictures.alignment(*scans)], layout="still")
