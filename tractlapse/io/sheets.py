"""Users' tables, such as participants.tsv and sessions.tsv, however a spreadsheet saved them."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import Any

from tractlapse.errors import bad_file
from tractlapse.io.tables import MISSING
from tractlapse.io.text import read_text

DELIMITERS = ("\t", ";", ",", "|", " ")
MISSING_WORDS = frozenset({"", "n/a", "na", "nan", "#n/a", "null"})
DECIMAL = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})*(?!\1)([.,]\d+)?", re.ASCII)

Sheet = dict[str, dict[str, str]]


def read_sheet(path: Path, key: str, prefix: str = "") -> Sheet:
    """Rows by their cell in the column `key`, which is given `prefix` if it lacks it.

    Column names are in lower case, missing cells read n/a, and numbers have decimal points.
    """
    names, rows = _split(path, key)
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise bad_file(path, f"has two columns named {repeated[0]}", "Rename one")
    sheet: Sheet = {}
    for line, cells in rows:
        if any(cells[len(names) :]):
            cause = f"line {line} has {len(cells)} cells, but the header has {len(names)}"
            raise bad_file(path, cause, "Separate columns with tabs")
        cells = (cells + [""] * len(names))[: len(names)]
        row = {n: MISSING if cell.lower() in MISSING_WORDS else cell for n, cell in zip(names, cells, strict=True) if n}
        if row[key] == MISSING or _column_name(row[key]) == key:
            continue
        label = row[key] = prefix + (row[key][len(prefix) :] if row[key].lower().startswith(prefix) else row[key])
        if sheet.setdefault(label, row) != row:
            raise bad_file(path, f"line {line} lists {label} a second time, with other values", "Keep one row")
    for name in names:
        if name and name != key:
            _normalise_numbers(path, name, sheet)
    return sheet


def row_of(sheet: Sheet, label: str) -> dict[str, str] | None:
    """The row of `label`, also when a spreadsheet changed its letter case or dropped its leading zeros."""
    if label in sheet:
        return sheet[label]
    rows = [row for name, row in sheet.items() if loose_label(name) == loose_label(label)]
    return rows[0] if len(rows) == 1 else None


def loose_label(label: str) -> str:
    return re.sub(r"-0+(?=\d+$)", "-", label.casefold())


def _column_name(text: str) -> str:
    return re.sub(r"[\s-]+", "_", _clean(text).lower())


def _clean(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\u2212", "-").split())


def _split(path: Path, key: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header is the first line that names `key`, and shows the delimiter."""
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines):
        for delimiter in DELIMITERS:
            try:
                names = [_column_name(cell) for cell in next(_reader(line, delimiter), [])]
                if key not in names:
                    continue
                reader = _reader("\n".join(lines[start + 1 :]), delimiter)
                rows = [(start + 1 + reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
            except csv.Error as error:
                raise bad_file(path, f"cannot be read as a table ({error})", "Check its quotation marks") from error
            rows = [(number, cells) for number, cells in rows if any(cells) and not cells[0].startswith("#")]
            return names, rows
    raise bad_file(path, f"has no column named {key}", "Add it to the header line")


def _reader(text: str, delimiter: str) -> Any:
    # Spaces before a closing delimiter are common; an unclosed quotation mark would swallow the following rows.
    text = re.sub(r'" +(?=[\t;,|\n]|$)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=text.count('"') % 2 == 1)


def _normalise_numbers(path: Path, name: str, sheet: Sheet) -> None:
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
