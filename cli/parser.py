"""The three forms of the command. The options come from the settings' own fields."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tractlapse.cli.values import Setting, every_setting, settings_from
from tractlapse.core.version import VERSION
from tractlapse.settings import Settings
from tractlapse.settings.options import flag

USAGE = """tractlapse BIDS_DIR OUT participant|group [options]
       tractlapse pair BASELINE FOLLOWUP -o OUT [--sham SHAM] [options]
       tractlapse stats TABLE -o OUT [--participants FILE] [options]
       tractlapse demo OUT"""
DESCRIPTION = "Which white-matter pathways changed between repeat diffusion MRI scans, and how far to trust that."
EPILOG = "Exit status: 0 done, 1 a step failed, 2 bad usage or unreadable input, 3 stopped by quality control."
NOT_FOR_PAIRS = ("selection", "bundles", "profiles", "lesions", "dispersion", "grouping", "analyses", "maps_dir")


def parse(arguments: Sequence[str]) -> tuple[argparse.Namespace, Settings]:
    form = arguments[0] if arguments and arguments[0] in ("pair", "demo") else "bids"
    given = _parser(form).parse_args(arguments[form != "bids" :], argparse.Namespace(form=form))
    values = {setting.name: getattr(given, setting.name) for setting in every_setting() if setting.name in given}
    if given.config_file:
        from tractlapse.cli.config import read_config

        values = read_config(given.config_file) | values
    return given, settings_from(values | ({"analyses": "differential"} if form == "pair" else {}))


def _parser(form: str) -> argparse.ArgumentParser:
    # Without abbreviations, a new option cannot break a script.
    parser = argparse.ArgumentParser("tractlapse", USAGE, DESCRIPTION, EPILOG, allow_abbrev=False)
    if form == "pair":
        parser.add_argument(
            "baseline_scan", metavar="BASELINE", type=Path, help="NIfTI with its table, or a DICOM folder"
        )
        parser.add_argument("followup_scan", metavar="FOLLOWUP", type=Path, help="the later scan")
        parser.add_argument("-o", "--out", required=True, type=Path, help="output folder")
        parser.add_argument("--sham", type=Path, help="a rescan with no change expected, for the FDR")
        each = "one for each scan, in the order baseline, follow-up, sham"
        parser.add_argument(
            "--reversed", nargs="+", default=(), type=Path, metavar="NIFTI", help=f"opposite phase encoding; {each}"
        )
        parser.add_argument(
            "--field-maps",
            nargs="+",
            default=(),
            type=Path,
            metavar="NIFTI",
            help=f"BIDS phasediff or fieldmap; {each}",
        )
        parser.add_argument(
            "--series", nargs="+", default=(), type=int, metavar="N", help=f"DICOM series to use; {each}"
        )
        parser.add_argument(
            "--t1w", nargs="+", default=(), type=Path, metavar="NIFTI", help="a T1w, or one for each of the two scans"
        )
        for role in ("baseline", "followup"):
            about = f"a tumour or a cavity to leave out, drawn on the {role}'s scan or T1w"
            parser.add_argument(f"--{role}-mask", type=Path, metavar="NIFTI", help=about)
    elif form == "demo":
        parser.add_argument("out", metavar="OUT", type=Path, help="folder for a simulated study and its results")
    else:
        parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="a BIDS dataset, or QSIPrep's output")
        parser.add_argument("out", metavar="OUT", type=Path, help="output folder")
        parser.add_argument("level", choices=("participant", "group"), help="each subject, and then the cohort")
    parser.add_argument("--config-file", type=Path, metavar="FILE", help="TOML file of options; the command line wins")
    parser.add_argument("--version", action="version", version=f"tractlapse {VERSION}")
    headings: dict[str, Any] = {}
    for setting in every_setting():
        unwanted = form == "pair" and {setting.group, setting.name} & set(NOT_FOR_PAIRS)
        if not unwanted and (form != "demo" or setting.group == "running"):
            if setting.heading not in headings:
                headings[setting.heading] = parser.add_argument_group(setting.heading)
            _add(headings[setting.heading], setting)
    return parser


def describe(setting: Setting) -> str:
    default = " ".join(map(str, setting.default)) if setting.many else setting.default
    shown = f"{default:g}" if isinstance(default, float) else default
    return setting.option.help + ("" if default in (None, "") or setting.kind is bool else f" (default: {shown})")


def placeholder(setting: Setting) -> str:
    kinds = {int: "N", float: "X", Path: "PATH"}
    return "|".join(setting.choices) or kinds.get(setting.kind, "TEXT")


def _add(group: Any, setting: Setting) -> None:
    shown = [flag(setting.name), *setting.option.aliases]
    hidden = {"--" + name[2:].replace("-", "_") for name in shown if name.startswith("--")} - set(shown)
    for names, text in ((shown, describe(setting).replace("%", "%%")), (sorted(hidden), argparse.SUPPRESS)):
        if names and setting.kind is bool:
            action = argparse.BooleanOptionalAction if setting.default else "store_true"
            group.add_argument(*names, dest=setting.name, default=argparse.SUPPRESS, action=action, help=text)
        elif names:
            metavar = "NAME" if setting.many and setting.choices else placeholder(setting)
            listed = f"{', '.join(setting.choices)}: " if metavar == "NAME" and text != argparse.SUPPRESS else ""
            group.add_argument(
                *names,
                dest=setting.name,
                default=argparse.SUPPRESS,
                nargs="+" if setting.many else None,
                metavar=metavar,
                help=listed + text,
            )
