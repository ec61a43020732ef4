"""Arranging a page: one chapter an analysis, the answer first, and detail folded away unless it warns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

PREPARATION = "preparation"
TITLES = {PREPARATION: "Reading and correction"}
FLOW = "Who was analysed"  # a section of no one analysis, although it is stored with the last
LONG_TABLE = 10
TROUBLES = ("warn", "fail")
# How an analysis's figures relate to the verdict, on a page where something changed and on one where nothing did.
PREFACES = {
    "bundles": (
        "These are means over whole bundles, which dilute an injury to one stretch. Quote the regions above.",
        "These measures describe the scans. Some bundles always move a little, and that is no finding.",
    ),
    "profiles": ("", "These curves describe the scans. A gap between two visits' curves is no finding."),
}

Stored = Mapping[str, Any]  # a section, as its file holds it


@dataclass(frozen=True)
class Part:
    anchor: str
    section: Stored
    foldable: bool
    open: bool
    warns: bool
    shown: int  # blocks; the rest are folded
    beside: Sequence[Stored] = ()  # blocks that stand next to the verdict


@dataclass(frozen=True)
class Chapter:
    anchor: str
    title: str
    parts: list[Part]
    preface: str = ""

    @property
    def verdicts(self) -> list[tuple[Part, Stored]]:
        return [(part, data) for part in self.parts for data in widgets(part.section, "verdict")]


def widgets(section: Stored, name: str) -> Iterator[Stored]:
    return (block["data"] for block in section["blocks"] if block.get("widget") == name)


def chapters(sections: Sequence[Stored]) -> list[Chapter]:
    shown = [section for section in sections if section["blocks"] and section.get("layout") != "beside"]
    beside = {id(one): after["blocks"] for one, after in pairwise(sections) if after.get("layout") == "beside"}
    answers = {verdict["answer"] for section in shown for verdict in widgets(section, "verdict")}
    shown.sort(key=lambda section: section["title"] == FLOW)
    found, quiet = [], answers == {"no-change"}
    # Only a subject's page has these sections, and only there is the reader after one answer.
    brief = any(section.get("analysis") == PREPARATION for section in shown)
    for number, (analysis, own) in enumerate(groupby(shown, _analysis), 1):
        # Under a verdict of no change, the largest fall in a table or a gap between curves would read as a finding.
        opens = not (quiet and analysis in PREFACES)
        parts = [_part(f"section-{number}-{n}", one, first=opens and not n, brief=brief) for n, one in enumerate(own)]
        parts = [_with_beside(part, beside.get(id(part.section), ())) for part in parts]
        title = TITLES.get(analysis, analysis.capitalize()) or parts[0].section["title"]
        preface = PREFACES.get(analysis, ("", ""))[quiet] if quiet or "change" in answers else ""
        found.append(Chapter(f"section-{number}", title, parts, preface))
    return found


def _analysis(section: Stored) -> str:
    return "" if section["title"] == FLOW else str(section.get("analysis", ""))


def _with_beside(part: Part, blocks: Sequence[Stored]) -> Part:
    verdict = part.section["blocks"][0]
    eventful = verdict.get("widget") == "verdict" and verdict["data"]["answer"] != "no-change"
    return replace(part, beside=blocks) if eventful else part


def _part(anchor: str, section: Stored, *, first: bool, brief: bool) -> Part:
    blocks = section["blocks"]
    warns = any(map(_warns, blocks))
    stays = section.get("layout") == "open" or (first and section.get("analysis") != PREPARATION)
    eventful = any(verdict["answer"] != "no-change" for verdict in widgets(section, "verdict"))
    shown = next((index for index, block in enumerate(blocks, 1) if block["kind"] == "picture"), len(blocks))
    shown += any(block["kind"] == "picture" for block in blocks[shown : shown + 1])
    if not (brief and stays) or any(map(_warns, blocks[shown:])) or any(widgets(section, "verdict")):
        shown = len(blocks)
    return Part(anchor, section, not stays, warns or eventful, warns, shown)


def _warns(block: Stored) -> bool:
    return block.get("tone") == "warning" or any(cell in TROUBLES for row in block.get("rows", ()) for cell in row)


def leading(found: Sequence[Chapter]) -> list[tuple[Chapter, Stored]]:
    """The tables that stand at the top of the page, a cohort's few effects before a long list."""
    blocks = ((chapter, block) for chapter in found for part in chapter.parts for block in part.section["blocks"])
    return sorted((one for one in blocks if one[1].get("lead")), key=lambda one: len(one[1]["rows"]) > LONG_TABLE)
