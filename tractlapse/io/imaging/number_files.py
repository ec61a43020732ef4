"""Text files of numbers, as scanners, scripts and spreadsheets write them."""

import re
from pathlib import Path

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.errors import bad_file
from tractlapse.io.storage.text import read_text

MAX_NUMBERS_BYTES = 2 << 20  # twice the longest series' table, written to 18 digits
MAX_LINES, MAX_WORD = 50_000, 100
NUMBER = re.compile(r"[+-]?((\d++[.,]?\d*+|[.,]\d+)(e[+-]?\d+)?|nan|inf)|n/a|na", re.IGNORECASE | re.ASCII)
PLAIN_CHARACTERS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": "", '"': "", "'": "", "[": "", "]": ""})


def read_words(path: Path) -> Array:
    """The file's numbers as written, in rows and columns; comments and lines of headings are left out."""
    text = read_text(path, MAX_NUMBERS_BYTES).translate(PLAIN_CHARACTERS)
    if text.count("\n") > MAX_LINES:
        raise bad_file(path, f"has over {MAX_LINES:,} lines, the limit for a table of numbers", "Check the path")
    lines = [(number, line.partition("#")[0].strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(" \t,;|")]
    while lines and not NUMBER.fullmatch(re.split(r"[\s,;|]+", lines[0][1].lstrip(" \t,;|"))[0]):
        if re.match(r"\D*+\d.*[\s,;|][+-]?\d", lines[0][1]) and not re.search(r"[^\W\d_]{2}", lines[0][1]):
            break  # a row of numbers with a slip in it, and no heading
        del lines[0]
    if not lines:
        raise bad_file(path, "holds no numbers", "Export it again from the scanner's files")
    separator = r"[\s;|]+" if _commas_are_decimal([line for _, line in lines]) else r"[\s,;|]+"
    rows = {number: [word for word in re.split(separator, line) if word] for number, line in lines}
    first = lines[0][0]
    for number, row in rows.items():
        if wrong := [word for word in row if len(word) > MAX_WORD or not NUMBER.fullmatch(word)]:
            raise bad_file(path, f"line {number} holds {wrong[0][:30]!r}, which is not a number", "Correct the line")
        if len(row) != len(rows[first]):
            cause = f"line {number} holds {len(row)} numbers, but line {first} holds {len(rows[first])}"
            raise bad_file(path, cause, "Check that the file is whole, and use points for decimals")
    return np.array(list(rows.values()))


def as_numbers(words: Array) -> FloatArray:
    values = [np.nan if "n" in word.lower() else float(word.replace(",", ".")) for word in words.flat]
    return np.reshape(values, words.shape)


def _commas_are_decimal(lines: list[str]) -> bool:
    """They are if, with only blanks and semicolons as separators, every word is a number."""
    words = [word for line in lines for word in re.split(r"[\s;|]+", line) if word]
    return all(NUMBER.fullmatch(word) and word == word.strip(",") for word in words if "," in word)
