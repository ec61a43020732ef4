"""Users' tables, such as participants.tsv and sessions.tsv, however a spreadsheet saved them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from tractlapse.core.errors import InputError, bad_file
from tractlapse.io.storage.text import beyond_limit, read_text
from tractlapse.io.tabular.tables import MISSING

DELIMITERS = ("\t", ";", ",", "|", " ")
MISSING_WORDS = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
DECIMAL = re.compile(r"[+-]?(\d++([.,]\d*+)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII)
WHOLE_OR_GROUPED = re.compile(r"[+-]?(\d+|[1-9]\d{0,2}\.\d{3})", re.ASCII)

MAX_COLUMNS, MAX_CELLS = 10_000, 3_000_000
HEADER_LINES, HEADER_CHARACTERS = 200, 1 << 20  # the header is looked for within these
VISIT_KEYS = ("session_id", "session", "ses", "session_label", "visit_id", "visit", "timepoint", "time_point")

Sheet = dict[str, dict[str, str]]
Entry = TypeVar("Entry")


def read_sheet(path: Path, key: str, prefix: str = "") -> Sheet:
    """Rows by their cell in the column `key`, which is given `prefix` if it lacks it.

    Column names are in lower case, missing cells read n/a, and numbers have decimal points.
    """
    return _read(path, {key: prefix})


def read_visit_sheet(path: Path) -> dict[str, Sheet]:
    """A table with participant_id and a column of visits, as subject to visit to row; without one, the visit is ""."""
    names = _split(path, "participant_id")[0]
    visit = next((name for name in VISIT_KEYS if name in names), None)
    sheets: dict[str, Sheet] = {}
    for row in _read(path, {"participant_id": "sub-"} | ({visit: "ses-"} if visit else {})).values():
        label = _prefixed(row[visit], "ses-") if visit and row[visit] != MISSING else ""
        sheets.setdefault(row["participant_id"], {})[label] = row
    return sheets


def has_column(path: Path, name: str) -> bool:
    return _header(path, read_text(path), name) is not None


def _read(path: Path, prefixes: dict[str, str]) -> Sheet:
    """Rows by their cells in the columns of `prefixes`, of which the first must be filled."""
    key = next(iter(prefixes))
    names, rows = _split(path, key)
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise bad_file(path, f"has two columns named {repeated[0]}", "Rename one")
    sheet: Sheet = {}
    for line, cells in rows:
        if any(cells[len(names) :]):
            cause = f"line {line} has {len(cells)} cells, but the header has {len(names)}"
            raise bad_file(path, cause, "Separate columns with tabs")
        cells = (cells + [""] * len(names))[: len(names)]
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


def column_name(text: str) -> str:
    return re.sub(r"[\s-]+", "_", clean_cell(text).lower())


def clean_cell(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\u2212", "-").split())


def _split(path: Path, key: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The columns' names, and the rows with their line numbers. These come one by one, so a fault shows at once."""
    text = read_text(path)
    if not (header := _header(path, text, key)):
        raise bad_file(path, f"has no column named {key}", "Add it to the header line")
    start, delimiter, names = header
    if len(names) > MAX_COLUMNS or max(len(names) * text.count("\n"), text.count(delimiter)) > MAX_CELLS:
        cause = f"is beyond the limits of {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
        raise beyond_limit(path, cause, "Keep only the columns that the analysis needs")

    def rows() -> Iterator[tuple[int, list[str]]]:
        reader = _reader("".join(text.split("\n", start + 1)[start + 1 :]), delimiter)
        try:
            for cells in ([clean_cell(cell) for cell in cells] for cells in reader if any(cells)):
                if any(cells) and not cells[0].startswith("#"):
                    yield start + 1 + reader.line_num, cells
        except csv.Error as error:
            raise _not_a_table(path, error) from error

    return names, rows()


def _header(path: Path, text: str, key: str) -> tuple[int, str, list[str]] | None:
    """The first line that names `key`: its index, its delimiter and its names."""
    for start, line in enumerate(text[:HEADER_CHARACTERS].split("\n", HEADER_LINES)[:HEADER_LINES]):
        for delimiter in DELIMITERS:
            try:
                names = [column_name(cell) for cell in next(_reader(line, delimiter), [])]
            except csv.Error as error:
                raise _not_a_table(path, error) from error
            if key in names:
                return start, delimiter, names
    return None


def _not_a_table(path: Path, error: csv.Error) -> InputError:
    return bad_file(path, f"cannot be read as a table ({error})", "Check its quotation marks")


def _reader(text: str, delimiter: str) -> Any:
    # Spaces before a closing delimiter are common; an unclosed quotation mark would swallow the following rows.
    text = re.sub(r'" +(?=[\t;,|\n]|$)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=text.count('"') % 2 == 1)


def refuse_thousands_points(path: Path, columns: Mapping[str, Sequence[str]]) -> None:
    """Beside a column of decimal commas, a column that holds 365 and 1.400 may well mean 1400."""

    def numbers(cells: Sequence[str]) -> Iterator[str]:
        return (cell for cell in map(str.strip, cells) if cell.lower() not in MISSING_WORDS)

    def has_decimal_commas(cells: Sequence[str]) -> bool:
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
