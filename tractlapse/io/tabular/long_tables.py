"""Users' large tables as DataFrames, however a spreadsheet saved them."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tractlapse.core.errors import bad_file
from tractlapse.io.storage.text import read_text
from tractlapse.io.tabular.frames import Frame, key_columns
from tractlapse.io.tabular.sheets import (
    DELIMITERS,
    MISSING_WORDS,
    clean_cell,
    column_name,
    normalise_numbers,
    refuse_thousands_points,
)

HEADER_LINES, MOST_COLUMNS = 200, 20_000
LABEL_COLUMNS = ("participant_id", "session_id", "bundle", "software")  # 007 and 5.10 are no numbers there
WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")

Header = Callable[[list[str]], bool]


def read_frame(path: Path, is_header: Header, wanted: str, *, keep_case: bool = False) -> Frame:
    """The table below the first line that `is_header` accepts; `wanted` says what that line needs.

    Columns of numbers are floats, the others text, and missing cells are NaN.
    """
    import pandas as pd

    if path.suffix.lower() in WORKBOOKS:
        raise bad_file(path, "is a workbook", "Save its sheet as CSV")
    lines = read_text(path).split("\n")
    try:
        start, delimiter, names = _header(path, lines, is_header, wanted)
        rows = _rows(path, lines[start + 1 :], delimiter, names, start + 1)
    except csv.Error as error:
        raise bad_file(path, f"cannot be read as a table ({error})", "Check its quotation marks") from error
    if not keep_case:
        names = [column_name(name) for name in names]
        names = [key_columns(names).get(name, name) for name in names]
    if repeated := [name for name, again in zip(names, pd.Index(names).duplicated(), strict=True) if name and again]:
        raise bad_file(path, f"has two columns named {repeated[0]}", "Rename one")
    if not rows:
        raise bad_file(path, "has no rows below its header", "Check that the file is whole")
    columns = {name: column for name, column in zip(names, zip(*rows, strict=True), strict=True) if name}
    refuse_thousands_points(path, {name: column for name, column in columns.items() if name not in LABEL_COLUMNS})
    return pd.DataFrame({name: _column(path, name, pd.Series(one, dtype=object)) for name, one in columns.items()})


def names_a_subject(cells: list[str]) -> bool:
    return len(cells) > 1 and "participant_id" in key_columns([column_name(cell) for cell in cells]).values()


def _header(path: Path, lines: list[str], is_header: Header, wanted: str) -> tuple[int, str, list[str]]:
    for start, line in enumerate(lines[:HEADER_LINES]):
        for delimiter in () if line.startswith("#") else DELIMITERS:
            names = [clean_cell(cell) for cell in next(_reader(line, delimiter), [])]
            # Spaces part the columns of TractSeg's subjects.txt, but also the words of a title.
            below = next((one for one in lines[start + 1 : start + HEADER_LINES] if one.strip()), "")
            worded = delimiter == " " and (len(below.split()) != len(names) or re.search(r"[\t;,|]", line + below))
            if len(names) <= MOST_COLUMNS and not worded and is_header(names):
                return start, delimiter, names
    raise bad_file(path, f"has no header line with {wanted}", "Check the path, and the names of the columns")


def _rows(path: Path, lines: list[str], delimiter: str, names: list[str], skipped: int) -> list[list[str]]:
    reader, rows, width = _reader("\n".join(lines), delimiter), [], len(names)
    named = max(index for index, name in enumerate(names) if name) + 1
    for cells in reader:
        if not "".join(cells).strip() or cells[0].startswith("#") or cells == names:
            continue
        # A short row that lost a cell in its middle would put every later value in the wrong column.
        if len(cells) < named or "".join(cells[named:]).strip():
            cause = f"line {skipped + reader.line_num} has {len(cells)} cells, but the header has {named}"
            raise bad_file(path, cause, "Give every row a cell for each column, with n/a where a value is missing")
        rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])
    return rows


def _reader(text: str, delimiter: str) -> Any:
    text = re.sub(r'" +(?=[\t;,|\n]|$)', '"', text) if '"' in text else text
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=text.count('"') % 2 == 1)


def _column(path: Path, name: str, cells: Any) -> Any:
    import numpy as np

    codes, distinct = cells.factorize()
    texts = ["nan" if text.strip().lower() in MISSING_WORDS else text for text in distinct]
    if name not in LABEL_COLUMNS and (numbers := _as_numbers(texts)) is not None:
        return numbers[codes]
    # An apostrophe is how a spreadsheet, and our own tables, mark a cell as text.
    sheet = {text: {name: clean_cell(text).removeprefix("'")} for text in texts if text != "nan"}
    sheet = {text: row for text, row in sheet.items() if row[name].lower() not in MISSING_WORDS}
    if name not in LABEL_COLUMNS:
        normalise_numbers(path, name, sheet)
        if (numbers := _as_numbers([sheet[text][name] if text in sheet else "nan" for text in texts])) is not None:
            return numbers[codes]
    return np.array([sheet[text][name] if text in sheet else None for text in texts], object)[codes]


def _as_numbers(texts: list[str]) -> Any:
    import numpy as np

    try:
        return None if "_" in "".join(texts) else np.array(texts, object).astype(float)  # Python reads 1_2 as 12
    except ValueError:
        return None
