"""One HTML file that shows everything with no network and no neighbouring file."""

import importlib.util
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from tractlapse.core.subjects import VISIT_ORDER
from tractlapse.report._methods import paragraph, references
from tractlapse.report.layout import chapters, leading, widgets
from tractlapse.report.wording import _column, _in_column

LONGEST_WORD, LONGEST_PHRASE = 12, 20  # letters
RANGE = re.compile(r"[\d%]\sto\s[−+]?\d")


@dataclass(frozen=True)
class Page:
    title: str
    record: Mapping[str, Any]  # the provenance
    sections: list[dict[str, Any]]
    members: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)  # a group's subjects' methods


def render(page: Page) -> str:
    arranged = chapters(page.sections)
    return _filled(
        "page.html",
        title=page.title,
        record=page.record,
        cautions=(VISIT_ORDER, "Scanner"),
        chapters=arranged,
        leading=leading(arranged),
        niivue=_niivue() if any(next(widgets(section, "slices"), None) for section in page.sections) else "",
        lists_subjects=any(block.get("widget") == "subjects" for one in page.sections for block in one["blocks"]),
        methods=paragraph(page.record, page.sections, page.members),
        references=references(chain(page.sections, *page.members.values())),
        script="".join(map(_asset, ("widgets.js", "saving.js", "sweep.js", "viewer.js", "slices.js"))),
    )


def _filled(template: str, **values: Any) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(bibtex=bibtex, authors=_listed_authors, address=quote)
    return environment.from_string(_asset(template)).render(
        style=_asset("page.css"),
        printed_size=_printed_size,
        column_kinds=_column_kinds,
        shown_cells=_shown_cells,
        **values,
    )


def _shown_cells(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> list[list[str]]:
    """The text of each cell, by column."""
    return [_column(cells, heading) for heading, *cells in zip(columns, *rows, strict=False)]


def _column_kinds(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """A number, a word or range that is never broken, or prose that gets a line of its own on a phone."""
    kinds = []
    for _, *cells in zip(columns, *rows, strict=False):
        texts = [cell for cell in cells if isinstance(cell, str)]
        longest = max(map(len, texts), default=0)
        if not texts or any(isinstance(cell, int | float) for cell in cells):
            kinds.append("number")
        elif longest <= LONGEST_WORD and not any(" " in text for text in texts):
            kinds.append("word")
        elif longest <= LONGEST_PHRASE and all(RANGE.search(text) for text in texts):
            kinds.append("range")
        else:
            kinds.append("prose" if longest > LONGEST_PHRASE else "")
    return kinds


def _printed_size(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> float:
    """The size of letters, in px, at which the longest words of all columns fit side by side on A4."""
    width_px, em_a_letter, em_of_padding, largest, longest_word = 680, 0.68, 0.9, 10, 32
    ems = 0.0
    for kind, heading, *cells in zip(_column_kinds(columns, rows), columns, *rows, strict=False):
        words = (word for cell in (heading, *cells) for word in _in_column(cell, heading).split(" "))
        letters = max(*map(len, words), LONGEST_WORD * (kind == "prose"))
        ems += em_a_letter * min(letters, longest_word) + em_of_padding
    return round(min(width_px / max(ems, 1), largest), 1)


def bibtex(reference: Mapping[str, Any]) -> str:
    fields = {"author": reference["authors"], "title": f"{{{reference['title']}}}"}
    optional = ("journal", "year", "volume", "pages", "doi", "url")
    fields |= {name: reference[name] for name in optional if reference.get(name)}
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items()).replace("–", "--")
    return f"@{'article' if reference['journal'] else 'misc'}{{{reference['key']},\n{lines}}}\n"


def _listed_authors(authors: str) -> str:
    """BibTeX's list as surnames with initials."""
    names = (name.partition(",") for name in authors.split(" and "))
    listed = (f"{surname} {''.join(filter(str.isupper, given))}".strip() for surname, _, given in names)
    return ", ".join(listed).replace(", others", " et al.")


def short_authors(authors: str) -> str:
    names = [name.split(",")[0] for name in authors.split(" and ")]
    return " and ".join(names) if len(names) < 3 and "others" not in names else f"{names[0]} et al."


def _asset(name: str) -> str:
    return resources.files("tractlapse.report").joinpath(name).read_text(encoding="utf-8")


def _niivue() -> str:
    """The viewer that nilearn ships. Empty if a later nilearn moves it, which leaves the still pictures."""
    package = importlib.util.find_spec("nilearn")
    path = Path(package.origin).parent / "_assets/js/niivue.umd.js" if package and package.origin else None
    return path.read_text("utf-8").replace("</script", "<\\/script") if path and path.is_file() else ""
