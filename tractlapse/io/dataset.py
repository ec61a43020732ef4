"""The files that make an output folder a BIDS derivative dataset."""

from pathlib import Path

from tractlapse.io.files import write_json, write_text
from tractlapse.version import VERSION

# What the standard does not cover yet.
IGNORED = (
    "*.html",
    "logs/",
    "group/",
    "figures/",
    "gates/",
    "*_xfm.*",
    "*_provenance.json",
    "**/dwi/*_desc-*",
    "**/dwi/*_dwimap.*",
)


def describe_dataset(out: Path) -> None:
    description = {
        "Name": "tractlapse outputs",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "tractlapse", "Version": VERSION}],
    }
    write_json(out / "dataset_description.json", description)
    write_text(out / ".bidsignore", "".join(f"{pattern}\n" for pattern in IGNORED))
