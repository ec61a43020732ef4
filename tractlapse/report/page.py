"""One HTML file that needs nothing else: no network, no neighbouring file."""

import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from tractlapse.core.subjects import VISIT_ORDER
from tractlapse.report.layout import chapters, leading, widgets
from tractlapse.report.wording import format_cell


@dataclass(frozen=True)
class Page:
    title: str
    record: Mapping[str, Any]  # the provenance
    sections: list[dict[str, Any]]


def render(page: Page) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell=format_cell, bibtex=bibtex, authors=short_authors, address=quote)
    references = {one["key"]: one for section in page.sections for one in section["references"]}
    # Preparation stands last on the page, but comes first in the telling.
    told = sorted(page.sections, key=lambda section: section.get("analysis") != "preparation")
    arranged = chapters(page.sections)
    return environment.from_string(_asset("page.html")).render(
        title=page.title,
        record=page.record,
        cautions=(VISIT_ORDER, "Scanner"),
        chapters=arranged,
        leading=leading(arranged),
        niivue=_niivue() if any(next(widgets(section, "slices"), None) for section in page.sections) else "",
        lists_subjects=any(block.get("widget") == "subjects" for one in page.sections for block in one["blocks"]),
        methods=list(dict.fromkeys(section["methods"] for section in told if section["methods"])),
        references=sorted(references.values(), key=lambda one: one["key"]),
        style=_asset("page.css"),
        script=_asset("widgets.js") + _asset("viewer.js") + _asset("slices.js"),
    )


def bibtex(reference: Mapping[str, Any]) -> str:
    fields = {"author": reference["authors"], "title": f"{{{reference['title']}}}"}
    fields |= {name: reference[name] for name in ("journal", "year", "doi") if reference[name]}
    lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"@{'article' if reference['journal'] else 'misc'}{{{reference['key']},\n{lines}}}\n"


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
