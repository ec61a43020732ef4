"""Arranging a page: one chapter an analysis, the answer first, and detail folded away unless it warns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

PREPARATION = "preparation"
TITLES = {PREPARATION: "Reading and correction"}
LONG_TABLE = 10
TROUBLES = ("warn", "fail")

Stored = Mapping[str, Any]  # a section, as its file holds it


@dataclass(frozen=True)
class Part:
    anchor: str
    section: Stored
    foldable: bool
    open: bool
    warns: bool
    shown: int  # blocks; the rest are folded


@dataclass(frozen=True)
class Chapter:
    anchor: str
    title: str
    parts: list[Part]

    @property
    def verdicts(self) -> list[tuple[Part, Stored]]:
        return [(part, data) for part in self.parts for data in widgets(part.section, "verdict")]


def widgets(section: Stored, name: str) -> Iterator[Stored]:
    return (block["data"] for block in section["blocks"] if block.get("widget") == name)


def chapters(sections: Sequence[Stored]) -> list[Chapter]:
    shown = [section for section in sections if section["blocks"]]
    found = []
    # Only a subject's page has these sections, and only there is the reader after one answer.
    brief = any(section.get("analysis") == PREPARATION for section in shown)
    for number, (analysis, own) in enumerate(groupby(shown, lambda section: section.get("analysis", "")), 1):
        parts = [_part(f"section-{number}-{index}", one, first=not index, brief=brief) for index, one in enumerate(own)]
        title = TITLES.get(analysis, analysis.capitalize()) or parts[0].section["title"]
        found.append(Chapter(f"section-{number}", title, parts))
    return found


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
