"""The one place where users' text files are decoded."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from tractlapse.errors import InputError, bad_file

MAX_TEXT_BYTES = 256 << 20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DOS_END_OF_FILE = "\x1a"


def unreadable(path: Path, error: OSError) -> InputError:
    """Why a file cannot be opened."""
    if path.is_symlink() and not path.exists():
        return bad_file(path, "is a link to a file that is not there", "In a DataLad dataset, run `datalad get` on it")
    return bad_file(path, f"cannot be read ({error.strerror or error})", "Check the path and its permissions")


def read_text(path: Path) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, without its byte-order mark and with every line ending as a newline."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise bad_file(path, f"is over {MAX_TEXT_BYTES >> 20} MB, too large for a text file", "Check the path")
        raw = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error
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
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip(DOS_END_OF_FILE))


def read_json(path: Path) -> dict[str, Any]:
    """A user's JSON file that holds one object."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise bad_file(path, f"is not valid JSON at line {error.lineno} ({error.msg})", "Repair the file") from error
    if not isinstance(content, dict):
        raise bad_file(path, "does not hold a JSON object", 'Write it as {"name": value}')
    return content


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
