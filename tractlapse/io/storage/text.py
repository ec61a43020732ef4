"""The one place where users' text files are decoded."""

import codecs
import json
import os
import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError, bad_file

MAX_TEXT_BYTES = 32 << 20  # tables of participants and visits
MAX_TABLE_BYTES = 2 << 30  # tables of profiles: some 9,000 subjects
MAX_JSON_BYTES = 16 << 20
MAX_TOML_BYTES = 1 << 20
MAX_NESTING = 64
QUOTED = re.compile(r'"(?:[^"\\\n]|\\.)*+"?')
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DOS_END_OF_FILE = "\x1a"


class BeyondLimit(InputError):
    """A file is larger or deeper than any real one, so it is refused even where a broken one would be passed over."""


def beyond_limit(path: Path, cause: str, remedy: str = "Check the file") -> BeyondLimit:
    return BeyondLimit(str(bad_file(path, cause, remedy)))


def unreadable(path: Path, error: OSError) -> InputError:
    """Why a file cannot be opened."""
    if path.is_symlink() and not path.exists():
        return bad_file(path, "is a link to a file that is not there", "In a DataLad dataset, run `datalad get` on it")
    return bad_file(path, f"cannot be read ({error.strerror or error})", "Check the path and its permissions")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, without its byte-order mark and with every line ending as a newline."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            raw = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if max(size, len(raw)) > limit:
        raise beyond_limit(path, f"is over the limit of {limit >> 20} MB, too large for a file of its kind")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # Legacy code pages cannot be told apart, so none is guessed.
        line = raw.count(b"\n", 0, error.start) + 1
        cause = f"line {line} is not {encoding.upper()} text (byte 0x{raw[error.start]:02X})"
        raise bad_file(path, cause, "Save the file as UTF-8") from error
    if "\0" in text:
        raise bad_file(path, "is not a text file", "Save it as plain UTF-8 text")
    text = text.replace("\ufeff", "").rstrip(DOS_END_OF_FILE)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path) -> dict[str, Any]:
    """A user's JSON file that holds one object."""
    text = read_text(path, MAX_JSON_BYTES)
    _require_shallow(path, text)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise bad_file(path, f"is not valid JSON at line {error.lineno} ({error.msg})", "Repair the file") from error
    except ValueError as error:
        raise bad_file(path, "holds a number with thousands of digits", "Repair the file") from error
    if not isinstance(content, dict):
        raise bad_file(path, "does not hold a JSON object", 'Write it as {"name": value}')
    return content


def parse_toml(path: Path, text: str) -> dict[str, Any]:
    """As `tomllib.loads`, after the check of nesting. A fault of syntax is left for the caller to explain."""
    # Each point of a dotted key is a level too.
    keys = re.split(r"[,=\n]", re.sub(r"#.*", "", QUOTED.sub("", text)))
    _require_shallow(path, text, max(key.count(".") for key in keys))
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise _too_deep(path) from error
    except tomllib.TOMLDecodeError:
        raise
    except ValueError as error:
        raise bad_file(path, "holds a number with thousands of digits", "Repair the file") from error


def _require_shallow(path: Path, text: str, dotted: int = 0) -> None:
    brackets = re.sub(r"[^][{}]+", "", QUOTED.sub("", text))
    if (
        max(accumulate((1 if mark in "[{" else -1 for mark in brackets), initial=0)) > MAX_NESTING
        or dotted > MAX_NESTING
    ):
        raise _too_deep(path)


def _too_deep(path: Path) -> InputError:
    return beyond_limit(path, f"is nested more than {MAX_NESTING} levels deep, which is the limit")


def _encoding(raw: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of ASCII text.
    even, odd = raw[0:200:2], raw[1:200:2]
    if 2 * odd.count(0) > len(odd) and not even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8"
