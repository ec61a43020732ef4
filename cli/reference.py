"""The manual's tables of options, written from the settings: `python -m tractlapse.cli.reference docs/options.md`."""

import sys
from itertools import groupby
from pathlib import Path

from tractlapse.cli.parser import describe, placeholder
from tractlapse.cli.values import Setting, every_setting
from tractlapse.settings.options import flag

MARKER = "<!-- `make options` writes everything below from the settings. -->\n"


def with_options(page: str) -> str:
    """The page, with all that follows its marker written anew."""
    tables = (
        f"\n## {heading}\n\n| Option | Meaning |\n|---|---|\n" + "".join(map(_row, settings))
        for heading, settings in groupby(every_setting(), lambda setting: setting.heading)
    )
    return page.partition(MARKER)[0] + MARKER + "".join(tables)


def _row(setting: Setting) -> str:
    usage = flag(setting.name) + ("" if setting.kind is bool else f" {placeholder(setting)}") + " …" * setting.many
    names, meaning = ", ".join(f"`{name}`" for name in (usage, *setting.option.aliases)), describe(setting)
    cells = (names, meaning[0].upper() + meaning[1:])
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_options(path.read_text("utf-8")), "utf-8")
