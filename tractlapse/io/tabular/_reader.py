"""The one reader of delimited text. `tables`, `sheets` and `long_tables` only give its cells their types."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from tractlapse.core.errors import InputError, bad_file

DELIMITERS = ("\t", ";", ",", "|", " ")
HEADER_LINES, HEADER_CHARACTERS = 200, 1 << 20  # the header is looked for within these
BLOCK_CHARACTERS = 1 << 22
SPACES_AFTER_QUOTE = re.compile(r'" +(?=[\t;,|\n]|$)')
OTHER_DELIMITER = re.compile(r"[\t;|]|(?<!\d),|,(?!\d)")
# A remark, or a row that was switched off. An ID such as #12 is neither.
COMMENT = re.compile(r"#+(\s|$|sub-|ses-)", re.IGNORECASE)
FILL_EVERY_CELL = "Give every row a cell for each column, with n/a where a value is missing"


@dataclass(frozen=True)
class Delimited:
    """A table's text, and where and how its header stands in it."""

    path: Path
    text: str
    start: int  # the header's line, from 0
    delimiter: str
    names: list[str]

    def rows(self, remedy: str = FILL_EVERY_CELL, *, lone_cells: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number, and a cell for each name. They come one by one, so a fault shows at once.

        With `lone_cells`, a row may hold its first cell alone, which cannot have slipped from another column.
        """
        width = len(self.names)
        named = max((index + 1 for index, name in enumerate(self.names) if name), default=0)
        below = islice(_lines(self.text), self.start + 1, None)
        for number, cells in _parsed(self.path, below, self.delimiter, strict=self.text.count('"') % 2 == 1):
            if not "".join(cells).strip() or cells == self.names:
                continue
            # A short row that lost a cell in its middle would put every later value in the wrong column.
            fits = len(cells) >= named and not "".join(cells[named:]).strip()
            if cells[0].startswith("#") and (not fits or COMMENT.match(cells[0])):
                continue
            if not fits and not (lone_cells and len(cells) == 1):
                cause = f"line {self.start + 1 + number} has {len(cells)} cells, but the header has {named}"
                raise bad_file(self.path, cause, remedy)
            yield self.start + 1 + number, cells if len(cells) == width else (cells + [""] * width)[:width]


def find_header(
    path: Path, text: str, is_header: Callable[[list[str]], bool], delimiters: Sequence[str] = DELIMITERS
) -> Delimited | None:
    """The table below the first line that `is_header` accepts, with any of the delimiters."""
    lines = text[:HEADER_CHARACTERS].split("\n", HEADER_LINES)[:HEADER_LINES]
    for start, line in enumerate(lines):
        for delimiter in delimiters:
            names = _cells(path, line, delimiter)
            remark = line.startswith("#") and (names[0] != "#" or delimiter == " ")  # "#" may head the row numbers
            if remark or not is_header(names):
                continue
            if delimiter != " " or _is_parted_by_spaces(path, line, lines[start + 1 :]):
                return Delimited(path, text, start, delimiter, names)
    return None


def require_distinct(path: Path, names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise bad_file(path, f"has two columns named {repeated[0]}", "Rename one")


def column_name(text: str) -> str:
    return re.sub(r"[\s-]+", "_", clean_cell(text).lower())


def clean_cell(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\u2212", "-").split())


def _is_parted_by_spaces(path: Path, line: str, later: Sequence[str]) -> bool:
    """Spaces part the columns of TractSeg's subjects.txt, but also the words of a title."""
    below = next((one for one in later if one.strip() and not one.startswith("#")), "")
    counts = {sum(map(bool, _cells(path, one, " "))) for one in (line, below)}
    return len(counts) == 1 and not OTHER_DELIMITER.search(f"{line} {below}")


def _cells(path: Path, line: str, delimiter: str) -> list[str]:
    rows = _parsed(path, _lines(line), delimiter, strict=line.count('"') % 2 == 1)
    return [clean_cell(cell) for _, cells in rows for cell in cells]


def _lines(text: str) -> Iterator[str]:
    """A block at a time, since a second copy of a large table would not fit in memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + BLOCK_CHARACTERS) + 1 or len(text)
        block = SPACES_AFTER_QUOTE.sub('"', text[start:end])
        yield from (f"{line}\n" for line in block.removesuffix("\n").split("\n"))
        start = end


def _parsed(path: Path, lines: Iterable[str], delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """`strict` refuses an unclosed quotation mark, which would swallow the following rows."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise _not_a_table(path, error) from error


def _not_a_table(path: Path, error: csv.Error) -> InputError:
    return bad_file(path, f"cannot be read as a table ({error})", "Check its quotation marks")
