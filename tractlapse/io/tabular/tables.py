"""The tab-separated tables that we write, each with a JSON sidecar, and reading them back."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tractlapse.core.errors import bad_file
from tractlapse.io.storage.files import write_json, write_text
from tractlapse.io.storage.text import MAX_TABLE_BYTES, read_text
from tractlapse.io.tabular._reader import find_header

MISSING = "n/a"
FORMULA_MARKS = ("=", "+", "-", "@", "'")
# Text whatever they hold: a group 5.1 or a bundle 7 is no number.
LABEL_COLUMNS = (
    *("participant_id", "session_id", "baseline_id", "first_session"),
    *("bundle", "pathway", "group", "reference", "score", "software"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPELLED_AS_LABEL = re.compile(r"0\d+|\d+\.\d+0")  # we never write a number as 007 or 5.10
_QUANTITIES = ("age", "days")  # copied from users' tables, which do
_REMAKE = "It is cut short or damaged: run the command that wrote it again"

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
    """One of our own tables, with numbers as numbers, labels as text and n/a as None."""
    path.stat()  # callers expect an OSError for a file that is not there
    if not (table := find_header(path, read_text(path, MAX_TABLE_BYTES), any, ["\t"])):
        raise bad_file(path, "has no header line", _REMAKE)
    rows = [cells for _, cells in table.rows(_REMAKE)]
    columns = [_as_values(name, cells) for name, cells in zip(table.names, zip(*rows, strict=True), strict=False)]
    return [dict(zip(table.names, values, strict=True)) for values in zip(*columns, strict=True)]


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


def _as_values(name: str, cells: Sequence[str]) -> list[Cell]:
    """A column in which one cell is a label holds labels throughout, so that 5.1 is text beside 5.10."""
    distinct = set(cells)
    labels = name in LABEL_COLUMNS or (name not in _QUANTITIES and any(map(_SPELLED_AS_LABEL.fullmatch, distinct)))
    values = {text: _as_value(text, is_label=labels) for text in distinct}
    return [values[text] for text in cells]


def _as_value(text: str, *, is_label: bool) -> Cell:
    if text == MISSING:
        return None
    if is_label or text.startswith("'"):
        return text.removeprefix("'")
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return {"true": True, "false": False}.get(text, text)
