"""The tab-separated tables that we write, each with a JSON sidecar, and reading them back."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tractlapse.io.storage.files import write_json, write_text

MISSING = "n/a"
FORMULA_MARKS = ("=", "+", "-", "@", "'")

Cell = str | float | int | bool | None
Row = Mapping[str, Cell]


@dataclass(frozen=True)
class Column:
    description: str
    units: str | None = None


VISIT_COLUMNS = {"participant_id": Column("Subject"), "session_id": Column("Visit")}


def write_table(path: Path, columns: Mapping[str, Column], rows: Iterable[Row]) -> None:
    """Write `columns` in order; None, NaN and absent keys become n/a."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(_as_text(name) for name in columns)
    writer.writerows([_as_text(row.get(name)) for name in columns] for row in rows)
    write_text(path, text.getvalue())
    sidecar = {
        name: {"Description": column.description} | ({"Units": column.units} if column.units else {})
        for name, column in columns.items()
    }
    write_json(path.with_suffix(".json"), sidecar)


def read_table(path: Path) -> list[dict[str, Cell]]:
    """One of our own tables, with numbers as numbers and n/a as None."""
    with path.open(newline="", encoding="utf-8") as file:
        return [{name: _as_value(text) for name, text in row.items()} for row in csv.DictReader(file, delimiter="\t")]


def _as_text(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or value == "" or (isinstance(value, float) and not math.isfinite(value)):
        return MISSING
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    text = " ".join(str(value).split())
    # An apostrophe keeps a spreadsheet from running users' text as a formula.
    return f"'{text}" if text.startswith(FORMULA_MARKS) else text


def _as_value(text: str) -> Cell:
    if text.startswith("'"):
        return text[1:]
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {MISSING: None, "true": True, "false": False}.get(text, text)
