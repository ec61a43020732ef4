"""The files that make an output folder a BIDS derivative dataset."""

from pathlib import Path

from tractlapse.core.version import VERSION
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json, write_text

# What the standard does not cover yet. The validator does not match a folder's name with a slash after it.
IGNORED = (
    "*.html",
    "*.pdf",
    "logs",
    "group",
    "figures",
    "gates",
    "*_xfm.*",
    "*_provenance.json",
    "*_dwimap.*",
    "*_tractogram.*",
    "*_dispersion.*",
    "**/dwi/*_desc-*",
    # It does cover these, whatever their description.
    "!**/dwi/*_mask.*",
    "!**/dwi/*_dseg.*",
    "!**/dwi/*_dwi.*",
)
README = "Results of tractlapse. Open index.html, which names the files that most people want.\n"


def describe_dataset(out: Path) -> None:
    description = {
        "Name": "tractlapse outputs",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "tractlapse", "Version": VERSION}],
    }
    write_json(out / "dataset_description.json", description)
    if not any(out.glob("README*")):
        write_text(out / "README", README)
    write_text(out / ".bidsignore", "".join(f"{pattern}\n" for pattern in IGNORED))


def describe_subject_space(out: Path, naming: Naming, reference: str) -> None:
    """Sidecars that all of a subject's images in `space-subject` inherit. `reference` ends the template's name."""
    address = f"bids::{naming.path(Path(), reference).as_posix()}"
    for suffix in ("mask", "dwimap") if naming.subject else ():
        write_json(naming.path(out, f"space-subject_{suffix}.json", ""), {"SpatialReference": address})
