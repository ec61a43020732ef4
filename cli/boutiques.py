"""A Boutiques descriptor, written from the settings: `python -m tractlapse.cli.boutiques IMAGE > tractlapse.json`."""

import argparse
import json
import math
from itertools import groupby
from pathlib import Path
from typing import Any

from tractlapse.cli.parser import DESCRIPTION, describe
from tractlapse.cli.values import Setting, every_setting
from tractlapse.core.version import VERSION
from tractlapse.settings.options import flag

PLACES: tuple[dict[str, Any], ...] = (
    {"id": "bids_dir", "type": "File", "description": "a BIDS dataset, or QSIPrep's output"},
    {"id": "output_dir", "type": "String", "description": "output folder"},
    {
        "id": "analysis_level",
        "type": "String",
        "description": "each subject, and then the cohort",
        "value-choices": ["participant", "group"],
    },
)
_IMAGE_HELP = "the container image, by default none; give a local .sif to `bosh exec launch` as --imagepath too"
ERRORS = {1: "A step failed", 2: "Bad usage or unreadable input", 3: "Stopped by quality control"}


def descriptor(image: str | None = None, runtime: str = "singularity") -> dict[str, Any]:
    """Without an image it describes the installed command."""
    settings = list(every_setting())
    inputs = [
        {"name": str(one["id"]).replace("_", " "), "value-key": f"[{str(one['id']).upper()}]", **one}
        for one in (*PLACES, *map(_input, settings))
    ]
    headings = [(heading, list(some)) for heading, some in groupby(settings, lambda setting: setting.heading)]
    return {
        "name": "tractlapse",
        "description": DESCRIPTION,
        "tool-version": VERSION,
        "schema-version": "0.5",
        "command-line": " ".join(["tractlapse", *(str(one["value-key"]) for one in inputs)]),
        **({"container-image": _container(image, runtime)} if image else {}),
        "inputs": inputs,
        "groups": [
            {"id": f"{some[0].group}_options", "name": heading, "members": [setting.name for setting in some]}
            for heading, some in headings
        ],
        "output-files": [{"id": "results", "name": "results", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [{"code": code, "description": meaning} for code, meaning in ERRORS.items()],
        "tags": {"domain": ["neuroinformatics", "dmri"], "application-type": "bids"},
    }


def _container(image: str, runtime: str) -> dict[str, Any]:
    # Boutiques runs the command line itself, which the Docker image's entry point would get as arguments.
    return {"type": runtime, "image": image} | ({"entrypoint": True} if runtime == "docker" else {})


def _input(setting: Setting) -> dict[str, Any]:
    """Defaults stand only in the description: Boutiques would pass them on, and some differ from a given value."""
    kind = {bool: "Flag", int: "Number", float: "Number", Path: "File"}.get(setting.kind, "String")
    entry = {
        "id": setting.name,
        "type": "String" if setting.name == "work_dir" else kind,  # a File must exist beforehand
        "description": describe(setting),
        "optional": True,
        "command-line-flag": flag(f"no_{setting.name}" if setting.default is True else setting.name),
    }
    limits = {"minimum": setting.option.low, "maximum": setting.option.high}
    extras = {"list": setting.many, "integer": setting.kind is int, "value-choices": list(setting.choices)}
    bounds = {name: limit for name, limit in limits.items() if math.isfinite(limit)}
    return entry | bounds | {name: value for name, value in extras.items() if value}


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tractlapse.cli.boutiques", description="Print a Boutiques descriptor.")
    parser.add_argument("image", nargs="?", help=_IMAGE_HELP)
    parser.add_argument("--runtime", choices=("singularity", "docker"), default="singularity")
    print(json.dumps(descriptor(**vars(parser.parse_args())), indent=2))
