"""What a report is made of. Text is always plain text: the page escapes it."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from tractlapse.io.storage.files import write_json
from tractlapse.io.tabular.tables import Cell

Tone = Literal["plain", "note", "warning"]


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    caption: str
    columns: list[str]  # with units
    rows: list[list[Cell]]  # floats are shown to three significant digits, None as n/a
    folded: str = ""  # if given, the table is folded away under this line
    lead: bool = False  # stands at the top of the page, before every analysis


@dataclass(frozen=True)
class Picture:
    image: str  # a data: address
    caption: str
    data: str = ""  # the numbers that a chart plots, as a compressed table in base 64
    planes: Sequence[dict[str, Any]] = ()  # the values that a picture of slices shows
    files: Sequence[str] = ()  # patterns for the outputs that hold its data, as `_sources` reads them


@dataclass(frozen=True)
class Widget:
    """Data for one of the page's own interactive elements."""

    widget: str
    data: dict[str, Any]
    caption: str = ""


Block = Heading | Text | Table | Picture | Widget


@dataclass(frozen=True)
class Reference:
    key: str  # "yeh2019"
    authors: str  # "Yeh, Fang-Cheng and others", as BibTeX wants
    year: int | None
    title: str
    journal: str = ""
    doi: str = ""
    volume: str = ""
    pages: str = ""
    url: str = ""  # of a work without a DOI


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]
    methods: str = ""  # sentences for the methods paragraph, from the settings that were used
    references: tuple[Reference, ...] = ()
    # An analysis's first section is open and the others are folded, unless they warn or are marked "open".
    # "still" pictures unfold where the slice browser cannot run.
    # A section that is "beside" stands next to the verdict of the one before it.
    layout: Literal["", "open", "still", "beside"] = ""


def by_remark(notes: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """From pairs of a name and its note: each remark in the notes, and the names that it is about."""
    about: dict[str, list[str]] = {}
    for name, note in notes:
        for remark in filter(None, note.split("; ")):
            about.setdefault(remark, []).append(name)
    return about


def with_notes(table: Table, notes: Sequence[str]) -> list[Block]:
    """A table, and below it each remark in its rows' notes once, with the rows that it is about."""
    blocks: list[Block] = [table]
    for remark, rows in by_remark(zip((str(row[0]) for row in table.rows), notes, strict=True)).items():
        about = "Every row" if len(rows) == len(notes) > 1 else ", ".join(rows)
        blocks.append(Text(f"{about}: {remark}.", "note"))
    return blocks


def write_section(path: Path, section: Section) -> None:
    blocks = [{"kind": type(block).__name__.lower(), **dataclasses.asdict(block)} for block in section.blocks]
    write_json(path, dataclasses.asdict(section) | {"blocks": blocks})
