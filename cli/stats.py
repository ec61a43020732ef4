"""`tractlapse stats`: the group level's tests and page, from a table of measures."""

import argparse
import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tractlapse.cli.parser import EPILOG, describe, placeholder
from tractlapse.cli.values import every_setting, settings_from
from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.version import FORMAT_VERSION, VERSION
from tractlapse.settings import Settings
from tractlapse.settings.options import flag

DESCRIPTION = "Test groups, change and single people in a table of profiles or bundle measures, and write a group page."
SHARED = ("permutations", "random_seed", "nprocs", "expect")  # besides the settings of grouping
PAGE, LEDGER = "group.html", "stats/tables"


def run_stats(arguments: Sequence[str]) -> int:
    given = _parser().parse_args(arguments)
    values = {setting.name: getattr(given, setting.name) for setting in every_setting() if setting.name in given}
    if given.config_file:
        from tractlapse.cli.config import read_config

        values = read_config(given.config_file) | values
    print(f"Report: {_run(given, settings_from(values))}")
    return 0


def _parser() -> argparse.ArgumentParser:
    usage = "tractlapse stats TABLE [TABLE ...] -o OUT [options]"
    parser = argparse.ArgumentParser("tractlapse stats", usage, DESCRIPTION, EPILOG, allow_abbrev=False)
    tables = "our profiles.tsv or bundles.tsv, pyAFQ's CSV, or TractSeg's Tractometry.csv files or their folder"
    people = "tables with each subject's group and covariates and each visit's days or date, or a BIDS folder"
    parser.add_argument("tables", metavar="TABLE", nargs="+", type=Path, help=tables)
    parser.add_argument("-o", "--out", required=True, type=Path, help="output folder")
    parser.add_argument("--participants", metavar="FILE", nargs="+", type=Path, default=[], help=people)
    parser.add_argument(
        "--measures", metavar="TEXT", nargs="+", default=[], help="columns to test; by default all measures"
    )
    for setting in (one for one in every_setting() if one.group == "grouping" or one.name in SHARED):
        parser.add_argument(
            flag(setting.name),
            default=argparse.SUPPRESS,
            nargs="+" if setting.many else None,
            metavar=placeholder(setting),
            help=describe(setting).replace("%", "%%"),
        )
    parser.add_argument("--config-file", type=Path, metavar="FILE", help="TOML file of options; the command line wins")
    parser.add_argument("-v", "--verbose", action="store_true", dest="traceback", help="show the traceback of an error")
    return parser


def _run(given: argparse.Namespace, settings: Settings) -> Path:
    # These are slow to import, and --help does not need them.
    from tractlapse.io.results.ledger import Ledger
    from tractlapse.io.storage.files import write_json, write_text
    from tractlapse.io.tabular.tables import write_table
    from tractlapse.io.tools.tractometry import read_tractometry
    from tractlapse.profiles.frames import study_of
    from tractlapse.profiles.table_study import analyse_table
    from tractlapse.report.page import Page, render
    from tractlapse.workflows.engine.resources import Resources

    out, ledger = given.out.resolve(), Ledger(given.out.resolve(), LEDGER)
    _require_own_folder(out, ledger.files())
    _mark_stale(out)
    read = read_tractometry(given.tables, given.participants)
    asked = settings.grouping
    grouping = dataclasses.replace(
        asked, covariates=asked.covariates or read.covariates, scores=asked.scores or read.scores
    )
    if grouping != asked:
        roles = (
            f"covariates: {', '.join(grouping.covariates) or 'none'}; scores: {', '.join(grouping.scores) or 'none'}"
        )
        read.notes.append(f"The subject list's columns are used as TractSeg uses them ({roles}).")
        settings = dataclasses.replace(settings, grouping=grouping)
    try:
        profiles, design = study_of(read.frame, given.measures, settings.grouping)
    except InputError as error:
        raise InputError(f"{', '.join(map(str, [*given.tables[:3], *given.participants[:3]]))}: {error}") from error
    grouped = settings.grouping.group_column.lower() in read.frame
    alone = [] if grouped else ["There is no column named group, so all subjects form one. See --participants."]
    design = dataclasses.replace(design, notes=(*read.notes, *alone, *design.notes))
    for remark in (*design.warnings, *design.notes):
        print(f"Note: {remark}", file=sys.stderr)
    results, record = (
        analyse_table(profiles, design, settings, Resources.of(settings.running).cores),
        _record(read.files, settings),
    )
    with ledger.publishing("") as folder:
        for name, (columns, rows) in results.tables.items():
            write_table(folder / "group" / name, columns, rows)
        write_json(folder / "group" / "stats_provenance.json", record)
        write_text(folder / PAGE, render(Page("Group", record, list(map(_plain, results.sections)))))
    return Path(out, PAGE)


def _mark_stale(out: Path) -> None:
    """An earlier run's results stay until this one replaces them, which a refusal or a kill would prevent."""
    from tractlapse.io.storage.files import read_record, write_json, write_text

    why = "A later run into this folder was refused or did not finish. The provenance lists their inputs."
    record = read_record(path := out / "group" / "stats_provenance.json")
    if record and "stale" not in record:
        write_json(path, record | {"state": "stale", "stale": why})
        if (out / PAGE).is_file():
            banner = f'<div class="verdict failed"><p class="headline">These results are stale</p><p>{why}</p></div>'
            write_text(out / PAGE, (out / PAGE).read_text("utf-8").replace("</header>", f"</header>{banner}", 1))


def _require_own_folder(out: Path, ours: Sequence[str]) -> None:
    """The group level writes files of the same names, and they may be this run's input."""
    existing = next(path for path in (out, *out.parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise bad_file(existing, "is not a folder that can be written to", "Choose another place")
    taken = [out / PAGE, out / "dataset_description.json", *out.glob("group/bundles_*"), *out.glob("group/profiles_*")]
    if others := [path for path in taken if path.exists() and path.relative_to(out).as_posix() not in ours]:
        raise bad_file(
            out, f"holds {others[0].name} from something else", "Give `tractlapse stats` a folder of its own"
        )


def _plain(section: Any) -> dict[str, Any]:
    blocks = [{"kind": type(block).__name__.lower(), **dataclasses.asdict(block)} for block in section.blocks]
    return dataclasses.asdict(section) | {"blocks": blocks}


def _record(files: Sequence[Path], settings: Settings) -> dict[str, Any]:
    import numpy
    import pandas
    import scipy

    used = {"permutations": settings.profiles.permutations, "random_seed": settings.general.random_seed}
    versions = {"tractlapse": VERSION, "python": platform.python_version()}
    return {
        "format_version": FORMAT_VERSION,
        "state": "done",
        "problems": [],
        "versions": versions | {one.__name__: one.__version__ for one in (numpy, pandas, scipy)},
        "settings": {"grouping": dataclasses.asdict(settings.grouping), "testing": used},
        "inputs": [{"file": str(path), "sha256": hashlib.sha256(path.read_bytes()).hexdigest()} for path in files],
    }
