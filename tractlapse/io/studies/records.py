"""A study's tables of participants and visits, wherever it keeps them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from tractlapse.core.errors import InputError, bad_file
from tractlapse.io.storage.text import read_json
from tractlapse.io.tabular.sheets import (
    Sheet,
    column_name,
    has_column,
    loose_label,
    read_sheet,
    read_visit_sheet,
    row_of,
)
from tractlapse.io.tabular.tables import MISSING

DESCRIPTION = "dataset_description.json"
RAW_LINKS = ("raw", "rawdata", "bids", "source")


@dataclass(frozen=True)
class VisitTable:
    """One subject's rows of a table, by visit."""

    path: Path
    rows: Sheet
    every_row: Sequence[dict[str, str]]  # other subjects' too, which help to tell days from months
    shared: bool = False  # a schedule for all subjects

    @property
    def name(self) -> str:
        return self.path.name.rsplit("_", 1)[-1]

    def units(self, column: str) -> str:
        """What the table's sidecar, or the one that it inherits from the root, gives as a column's Units."""
        name = Path(self.name).with_suffix(".json")
        inherited = [self.path.parent.parent / name] if "_" in self.path.name else []
        for path in (self.path.with_suffix(".json"), *inherited):
            for key, entry in read_json(path).items() if present(path) else ():
                fields = entry.items() if column_name(key) == column and isinstance(entry, dict) else ()
                if units := next((value for field, value in fields if field.lower() == "units"), None):
                    return str(units)
        return ""


class Records:
    """The tables of a dataset, and then of the raw dataset that it was derived from."""

    def __init__(self, root: Path, raw: Path | None = None) -> None:
        if raw and not raw.is_dir():
            raise bad_file(raw, "is not a folder", "Give --raw-dir the root of the raw BIDS dataset")
        self.roots = [root, *([found] if (found := raw or find_raw(root)) else [])]

    def participants(self) -> Sheet:
        """A row for each subject. Where there is one for each visit, a column has its first value that is not n/a."""
        if not (path := self._first("participants.tsv")):
            return {}
        sheet = {label: _joined(list(rows.values())) for label, rows in read_visit_sheet(path).items()}
        # A spreadsheet may have turned sub-01 into 1, or changed its letter case.
        folders = {folder.name for folder in self.roots[0].glob("sub-*")}
        unlisted = {loose_label(name): name for name in sorted(folders - set(sheet))}
        names = {label: label if label in folders else unlisted.pop(loose_label(label), label) for label in sheet}
        return {names[label]: row | {"participant_id": names[label]} for label, row in sheet.items()}

    def tables(self, subject: str) -> list[VisitTable]:
        """Those with a row for each of the subject's visits, the most specific first."""
        tables = []
        if path := self._first(f"{subject}/{subject}_sessions.tsv"):
            sheet = read_sheet(path, "session_id", "ses-")
            tables.append(VisitTable(path, sheet, list(sheet.values())))
        for path, sheets, every_row in self._of_all_subjects:
            if rows := sheets.get("") or row_of(sheets, subject):
                tables.append(VisitTable(path, rows, every_row, shared="" in sheets))
        return tables

    def attributes(self, subject: str, visits: Sequence[str]) -> dict[str, dict[str, str]]:
        """Each visit's own columns."""
        tables = self.tables(subject)
        return {visit: _joined([row for t in tables if visit and (row := row_of(t.rows, visit))]) for visit in visits}

    def participant_at(self, subject: str, visit: str) -> dict[str, str]:
        """The visit's row, if participants.tsv has one for each."""
        sheets = next((sheets for path, sheets, _ in self._of_all_subjects if path.name == "participants.tsv"), {})
        return row_of(row_of(sheets, subject) or {}, visit) or {}

    @cached_property
    def _of_all_subjects(self) -> list[tuple[Path, dict[str, Sheet], list[dict[str, str]]]]:
        found = {}
        if path := self._first("sessions.tsv"):
            each = has_column(path, "participant_id")
            found[path] = read_visit_sheet(path) if each else {"": read_sheet(path, "session_id", "ses-")}
        if path := self._first("participants.tsv"):
            with suppress(InputError):  # reported once for the study; only the group level cannot do without it
                found[path] = read_visit_sheet(path)
        return [
            (path, sheets, [row for rows in sheets.values() for row in rows.values()]) for path, sheets in found.items()
        ]

    def _first(self, name: str) -> Path | None:
        return next((root / name for root in self.roots if present(root / name)), None)


def present(path: Path) -> bool:
    """Also true of a link whose content was not fetched, so that reading it says so."""
    return path.exists() or path.is_symlink()


def read_description(root: Path) -> dict[str, Any]:
    """dataset_description.json, which is optional, so that a broken one counts as none."""
    try:
        return read_json(root / DESCRIPTION)
    except InputError:
        return {}


def find_raw(root: Path) -> Path | None:
    """The dataset that a derivative names in DatasetLinks, holds in sourcedata/, or lies within."""
    description = read_description(root)
    if not {"GeneratedBy", "PipelineDescription", "DatasetLinks"} & set(description):
        return None
    if str(description.get("DatasetType")).lower() == "raw":
        return None
    links = given if isinstance(given := description.get("DatasetLinks"), dict) else {}
    places = [
        root / unquote(re.sub(r"^file:(//(localhost)?)?", "", str(links[name])))
        for name in sorted(links, key=lambda name: name.lower() not in RAW_LINKS)
    ]
    places += [root / "sourcedata", *sorted((root / "sourcedata").glob("*/"))]
    places += [folder.parent for folder in root.parents[:2] if folder.name == "derivatives"]
    subjects = [folder.name for folder in root.glob("sub-*/")]
    return next((place.resolve() for place in places if _is_raw(place, root, subjects)), None)


def _is_raw(place: Path, root: Path, subjects: Sequence[str]) -> bool:
    try:
        tables = (place / "participants.tsv").is_file() or (place / "sessions.tsv").is_file()
        named = (place / DESCRIPTION).is_file() or any(place.glob("sub-*/sub-*_sessions.tsv"))
        return (tables or (named and any((place / one).is_dir() for one in subjects))) and not place.samefile(root)
    except (OSError, ValueError):  # a link that is no path on this machine
        return False


def _joined(rows: Sequence[dict[str, str]]) -> dict[str, str]:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: next((row[name] for row in rows if row.get(name, MISSING) != MISSING), MISSING) for name in names}
