"""The manual's tables of options, written from the settings: `python -m tractlapse.cli.reference docs/options.md`."""

import argparse
import sys
from itertools import groupby
from pathlib import Path

from tractlapse.cli.parser import _parser, describe, placeholder
from tractlapse.cli.stats import _parser as _stats_parser
from tractlapse.cli.values import Setting, every_setting
from tractlapse.core._foreign import actions_of
from tractlapse.settings.options import flag

MARKER = "<!-- `make options` writes everything below from the settings. -->\n"


def with_options(page: str) -> str:
    """The page, with all that follows its marker written anew."""
    tables = (
        f"\n## {heading}\n\n| Option | Meaning |\n|---|---|\n" + "".join(map(_row, settings))
        for heading, settings in groupby(every_setting(), lambda setting: setting.heading)
    )
    own = _own_options("pair", _parser("pair")) + _own_options("stats", _stats_parser())
    return page.partition(MARKER)[0] + MARKER + own + "".join(tables)


def _own_options(form: str, parser: argparse.ArgumentParser) -> str:
    """The arguments of one form of the command that are no settings."""
    elsewhere = {"help", "version", "config_file", "traceback", *(setting.name for setting in every_setting())}
    rows = []
    for action in (action for action in actions_of(parser) if action.dest not in elsewhere):
        words = [*action.option_strings[-1:], action.metavar or "PATH", *["…"] * (action.nargs == "+")]
        rows.append(f"| `{' '.join(words)}` | {action.help[0].upper()}{action.help[1:]} |\n")
    return f"\n## Only for `{form}`\n\n| Argument | Meaning |\n|---|---|\n" + "".join(rows)


def _row(setting: Setting) -> str:
    usage = flag(setting.name) + ("" if setting.kind is bool else f" {placeholder(setting)}") + " …" * setting.many
    names, meaning = ", ".join(f"`{name}`" for name in (usage, *setting.option.aliases)), describe(setting)
    cells = (names, meaning[0].upper() + meaning[1:])
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_options(path.read_text("utf-8")), "utf-8")
