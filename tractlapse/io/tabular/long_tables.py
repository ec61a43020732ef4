"""Users' large tables as DataFrames, however a spreadsheet saved them."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.errors import bad_file
from tractlapse.io.storage.text import MAX_TABLE_BYTES, read_text
from tractlapse.io.tabular._reader import clean_cell, column_name, find_header, require_distinct
from tractlapse.io.tabular.frames import Frame, key_columns
from tractlapse.io.tabular.sheets import MISSING_WORDS, normalise_numbers, refuse_thousands_points
from tractlapse.io.tabular.tables import LABEL_COLUMNS

MOST_COLUMNS = 20_000
WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")
_BLOCK_CELLS = 50_000

Header = Callable[[list[str]], bool]


class _Cells:
    """A column as one text for each block of rows, which takes a tenth of the memory of separate cells."""

    def __init__(self) -> None:
        self._blocks: list[str] = []

    def extend(self, cells: Sequence[str]) -> None:
        self._blocks.append("\0".join(cells))

    def blocks(self) -> Iterator[list[str]]:
        return (block.split("\0") for block in self._blocks)

    def __iter__(self) -> Iterator[str]:
        return (cell for block in self.blocks() for cell in block)


def read_frame(
    path: Path, is_header: Header, wanted: str, *, keep_case: bool = False, labels: Collection[str] = ()
) -> Frame:
    """The table below the first line that `is_header` accepts; `wanted` says what that line needs.

    Columns of numbers are floats, the others text, and missing cells are NaN. The columns that name a subject, a
    visit, a bundle or a group are always text, and so are those of `labels`.
    """
    import pandas as pd

    if path.suffix.lower() in WORKBOOKS:
        raise bad_file(path, "is a workbook", "Save its sheet as CSV")
    text = read_text(path, MAX_TABLE_BYTES)
    if not (table := find_header(path, text, lambda names: len(names) <= MOST_COLUMNS and is_header(names))):
        raise bad_file(path, f"has no header line with {wanted}", "Check the path, and the names of the columns")
    names = table.names
    if not keep_case:
        names = [column_name(name) for name in names]
        ours = key_columns(names)
        names = [ours.get(name, name) for name in names]
    require_distinct(path, names)
    columns, rows, count = {name: _Cells() for name in names if name}, table.rows(), 0
    while block := [cells for _, cells in islice(rows, 1 + _BLOCK_CELLS // len(names))]:
        count += len(block)
        for name, cells in zip(names, zip(*block, strict=True), strict=True):
            if name:
                columns[name].extend(cells)
    del text, table, rows
    if not count:
        raise bad_file(path, "has no rows below its header", "Check that the file is whole")
    texts = {*LABEL_COLUMNS, *labels} - {"reference", "score"}  # labels in our own tables, but anything in a user's
    refuse_thousands_points(path, {name: cells for name, cells in columns.items() if name not in texts})
    return pd.DataFrame({name: _column(path, name, columns.pop(name), name in texts) for name in list(columns)})


def names_a_subject(cells: list[str]) -> bool:
    return len(cells) > 1 and "participant_id" in key_columns([column_name(cell) for cell in cells]).values()


def _column(path: Path, name: str, cells: _Cells, is_label: bool) -> Array:
    if not is_label and (numbers := _plain_numbers(cells)) is not None:
        return numbers
    distinct: dict[str, int] = {}
    codes = np.fromiter((distinct.setdefault(cell, len(distinct)) for cell in cells), np.int32)
    # An apostrophe is how a spreadsheet, and our own tables, mark a cell as text.
    sheet = {text: {name: clean_cell(text).removeprefix("'")} for text in distinct}
    sheet = {text: row for text, row in sheet.items() if row[name].lower() not in MISSING_WORDS}
    if not is_label:
        normalise_numbers(path, name, sheet)
        if (numbers := _as_numbers([sheet[text][name] if text in sheet else "nan" for text in distinct])) is not None:
            return np.asarray(numbers[codes])
    elif name == "group" and all(re.fullmatch(r"\d+\.0", row[name]) for row in sheet.values()):
        # pandas writes the groups 0 and 1 so when one subject has none.
        sheet = {text: {name: row[name].removesuffix(".0")} for text, row in sheet.items()}
    return np.asarray(np.array([sheet[text][name] if text in sheet else None for text in distinct], object)[codes])


def _plain_numbers(cells: _Cells) -> FloatArray | None:
    """The usual case, a block at a time: numbers with decimal points, or missing."""
    parts = []
    for block in cells.blocks():
        numbers = _as_numbers(block)
        if numbers is None:
            numbers = _as_numbers(["nan" if text.strip().lower() in MISSING_WORDS else text for text in block])
        if numbers is None:
            return None
        parts.append(numbers)
    return np.concatenate(parts)


def _as_numbers(texts: list[str]) -> FloatArray | None:
    try:
        return None if "_" in "".join(texts) else np.array(texts, object).astype(float)  # Python reads 1_2 as 12
    except ValueError:
        return None
