"""The settings file: TOML, with the options' names as keys."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

from tractlapse.cli.values import every_setting
from tractlapse.core.errors import InputError, bad_file
from tractlapse.io.storage.text import MAX_TOML_BYTES, parse_toml, read_text

# Three digits after a comma could be thousands, so those are left to fail.
DECIMAL_COMMA = re.compile(r"""(?m)(=\s*["']?\d+),(\d{1,2}|\d{4,})(["']?\s*(?:#.*)?)$""")
PASTED_EQUALS = re.compile(r"(?m)^[ \xa0]*+([\w-]++)[ \xa0]*+=[ \xa0]*")  # web pages bring no-break spaces
LOUD_SWITCH = re.compile(r"(?im)(=\s*)(true|false)(?=\s*(?:#.*)?$)")


def read_config(path: Path) -> dict[str, Any]:
    text = PASTED_EQUALS.sub(r"\1 = ", read_text(path, MAX_TOML_BYTES))
    text = LOUD_SWITCH.sub(lambda match: match[0].lower(), DECIMAL_COMMA.sub(r"\1.\2\3", text))
    try:
        content = parse_toml(path, text)
    except tomllib.TOMLDecodeError as error:
        remedy = "Write `name = value` lines, with text in quotes and no thousands separators"
        raise bad_file(path, f"is not valid TOML: {error}", remedy) from error
    known = {setting.name: setting for setting in every_setting()}
    # Headings only group the lines for the reader.
    entries = [
        pair for key, value in content.items() for pair in (value if isinstance(value, dict) else {key: value}).items()
    ]
    values: dict[str, Any] = {}
    for key, value in entries:
        name = key.lower().lstrip("-").replace("-", "_")
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            raise bad_file(path, f"{key!r} is no setting", f"Write {near[0]}" if near else "See `tractlapse --help`")
        if name in values:
            raise bad_file(path, f"sets {name} twice", "Keep one of them")
        values[name] = path.parent / Path(str(value)).expanduser() if known[name].kind is Path else value
        try:
            known[name].convert(values[name])
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    return values
