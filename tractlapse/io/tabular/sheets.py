"""Users' tables, such as participants.tsv and sessions.tsv, however a spreadsheet saved them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from tractlapse.core.errors import bad_file
from tractlapse.io.storage.text import beyond_limit, read_text
from tractlapse.io.tabular._reader import DELIMITERS as DELIMITERS
from tractlapse.io.tabular._reader import Delimited, find_header, require_distinct
from tractlapse.io.tabular._reader import clean_cell as clean_cell
from tractlapse.io.tabular._reader import column_name as column_name
from tractlapse.io.tabular.tables import MISSING

MISSING_WORDS = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
DECIMAL = re.compile(r"[+-]?(\d++([.,]\d*+)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII)
WHOLE_OR_GROUPED = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}\.\d{3})", re.ASCII)

MAX_COLUMNS, MAX_CELLS = 10_000, 3_000_000
VISIT_KEYS = ("session_id", "session", "ses", "session_label", "visit_id", "visit", "timepoint", "time_point")

Sheet = dict[str, dict[str, str]]
Entry = TypeVar("Entry")


def read_sheet(path: Path, key: str, prefix: str = "") -> Sheet:
    """Rows by their cell in the column `key`, which is given `prefix` if it lacks it.

    Column names are in lower case, missing cells read n/a, and numbers have decimal points.
    """
    return _read(*_open(path, key), {key: prefix})


def read_visit_sheet(path: Path) -> dict[str, Sheet]:
    """A table with participant_id and a column of visits, as subject to visit to row; without one, the visit is ""."""
    table, names = _open(path, "participant_id")
    visit = next((name for name in VISIT_KEYS if name in names), None)
    sheets: dict[str, Sheet] = {}
    for row in _read(table, names, {"participant_id": "sub-"} | ({visit: "ses-"} if visit else {})).values():
        label = _prefixed(row[visit], "ses-") if visit and row[visit] != MISSING else ""
        sheets.setdefault(row["participant_id"], {})[label] = row
    return sheets


def has_column(path: Path, name: str) -> bool:
    return find_header(path, read_text(path), lambda cells: name in map(column_name, cells)) is not None


def _open(path: Path, key: str) -> tuple[Delimited, list[str]]:
    """The table whose header names `key`, and its columns' names. A column ID stands in for participant_id."""
    text = read_text(path)
    table = find_header(path, text, lambda cells: key in map(column_name, cells))
    if not table and key == "participant_id":
        table = find_header(path, text, lambda cells: "id" in map(column_name, cells))
    if not table:
        raise bad_file(path, f"has no column named {key}", "Add it to the header line")
    width = len(table.names)
    if width > MAX_COLUMNS or max(width * text.count("\n"), text.count(table.delimiter)) > MAX_CELLS:
        cause = f"is beyond the limits of {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
        raise beyond_limit(path, cause, "Keep only the columns that the analysis needs")
    names = [column_name(name) for name in table.names]
    return table, names if key in names else [key if name == "id" else name for name in names]


def _read(table: Delimited, names: list[str], prefixes: dict[str, str]) -> Sheet:
    """Rows by their cells in the columns of `prefixes`, of which the first must be filled."""
    path, key = table.path, next(iter(prefixes))
    require_distinct(path, names)
    sheet: Sheet = {}
    for line, written in table.rows(lone_cells=True):
        cells = map(clean_cell, written)
        row = {n: MISSING if cell.lower() in MISSING_WORDS else cell for n, cell in zip(names, cells, strict=True) if n}
        if row[key] == MISSING or column_name(row[key]) == key:
            continue
        row[key] = _prefixed(row[key], prefixes[key])
        label = " ".join(_prefixed(row[name], prefix) for name, prefix in prefixes.items())
        if sheet.setdefault(label, row) != row:
            remedy = "Keep one row" + ", or name each row's visit in session_id" * (
                list(prefixes) == ["participant_id"]
            )
            raise bad_file(path, f"line {line} lists {label} a second time, with other values", remedy)
    values = [name for name in names if name and name not in prefixes]
    refuse_thousands_points(path, {name: [row[name] for row in sheet.values()] for name in values})
    for name in values:
        normalise_numbers(path, name, sheet)
    return sheet


def _prefixed(cell: str, prefix: str) -> str:
    return prefix + (cell[len(prefix) :] if cell.lower().startswith(prefix) else cell)


def row_of(sheet: Mapping[str, Entry], label: str) -> Entry | None:
    """The row of `label`, also when a spreadsheet changed its letter case or dropped its leading zeros."""
    if label in sheet:
        return sheet[label]
    rows = [row for name, row in sheet.items() if loose_label(name) == loose_label(label)]
    return rows[0] if len(rows) == 1 else None


def loose_label(label: str) -> str:
    return re.sub(r"-0+(?=\d+$)", "-", label.casefold())


def refuse_thousands_points(path: Path, columns: Mapping[str, Iterable[str]]) -> None:
    """Beside a column of decimal commas, a column that holds 365 and 1.400 may well mean 1400."""

    def numbers(cells: Iterable[str]) -> Iterator[str]:
        return (cell for cell in map(str.strip, cells) if cell.lower() not in MISSING_WORDS)

    def has_decimal_commas(cells: Iterable[str]) -> bool:
        commas = any("," in cell and _decimal_mark(cell) == "," for cell in numbers(cells))
        return commas and all(DECIMAL.fullmatch(cell) or GROUPED.fullmatch(cell) for cell in numbers(cells))

    for name, cells in columns.items():
        if all(map(WHOLE_OR_GROUPED.fullmatch, numbers(cells))):
            doubtful = next((cell for cell in cells if "." in cell), None)
            if doubtful and any(map(has_decimal_commas, columns.values())):
                cause = f"{doubtful} in the column {name} may hold a thousands separator, as others have decimal commas"
                raise bad_file(path, cause, "Write numbers as 1250 or 1,25")


def normalise_numbers(path: Path, name: str, sheet: Sheet) -> None:
    """Rewrite a column that holds only numbers with decimal points and without thousands separators."""
    rows = [row for row in sheet.values() if row[name] != MISSING]
    cells = [row[name] for row in rows]
    if not all(DECIMAL.fullmatch(cell) or GROUPED.fullmatch(cell) for cell in cells):
        return
    # A cell such as 1,250 fits both readings; any other cell with a comma or point settles it.
    marks = {_decimal_mark(cell) for cell in cells} - {""}
    unsettled = [cell for cell in cells if "," in cell and not _decimal_mark(cell)]
    if not marks and unsettled:
        cause = f"{unsettled[0]} in the column {name} may hold a decimal comma or a thousands separator"
        raise bad_file(path, cause, "Write numbers as 1250 or 1.25")
    for row in rows:
        mark = _decimal_mark(row[name]) or ("," if marks == {","} else ".")
        row[name] = re.sub(r"[ '’.]" if mark == "," else r"[ '’,]", "", row[name]).replace(",", ".")


def _decimal_mark(cell: str) -> str:
    """The decimal mark that a number shows beyond doubt, if any."""
    grouped = GROUPED.fullmatch(cell)
    if not grouped:
        return "," if "," in cell else "." if "." in cell else ""
    if grouped[3]:
        return grouped[3][0]
    return {",": ".", ".": ","}.get(grouped[1], "") if grouped[2] else ""
