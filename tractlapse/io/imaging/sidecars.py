"""What lies beside an image: its gradient table, JSON metadata and brain mask."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tractlapse.core.errors import bad_file
from tractlapse.core.subjects import RunFiles, Source
from tractlapse.io.imaging.images import image_stem
from tractlapse.io.storage.text import read_json, unreadable
from tractlapse.io.tools.qsiprep import bvec_note, qsiprep_version

AXES = {"i": "i", "j": "j", "k": "k", "x": "i", "y": "j", "z": "k"}
MASK_ENDINGS = ("_desc-brain_mask.nii.gz", "_desc-brain_mask.nii")
FOLDER_MASKS = ("nodif_brain_mask.nii.gz", "nodif_brain_mask.nii")
ROTATED = ".eddy_rotated_bvecs"
# Serial numbers, stations and institutions are left out: they can help to tell who was scanned.
SCANNER_FACTS = {
    "manufacturer": "Manufacturer",
    "model": "ManufacturersModelName",
    "field_strength": "MagneticFieldStrength",
    "coil": "ReceiveCoilName",
    "software": "SoftwareVersions",
}
LONGEST_FACT = 200


def describe_run(image: Path, gradients: Sequence[Path], metadata: Mapping[str, Any]) -> RunFiles:
    direction, axis, slices = (
        _axis_code(image, metadata, name)
        for name in ("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection")
    )
    version = qsiprep_version(image) if len(gradients) == 2 else None
    notes = [] if version is None else [bvec_note(version)]
    if gradients and gradients[-1].name.lower().endswith(ROTATED):
        notes.append(f"The b-vectors that eddy rotated are used, from {gradients[-1].name}.")
    return RunFiles(
        Source(image),
        tuple(Source(path) for path in gradients),
        direction or (axis and axis[0]),
        _seconds(metadata, "TotalReadoutTime") or _seconds(metadata, "EstimatedTotalReadoutTime"),
        _seconds(metadata, "EchoTime"),
        "ijk".index(slices[0]) if slices else None,
        version is not None,
        tuple(notes),
    )


def scanner_facts(metadata: Mapping[str, Any]) -> dict[str, str]:
    """Those of `SCANNER_FACTS` that the sidecar gives, spelled so that equal facts are equal texts."""
    facts = {}
    for name, key in SCANNER_FACTS.items():
        value = metadata.get(key)
        if isinstance(value, float) and math.isfinite(value):
            value = f"{round(2 * value) / 2 if value > 1 else value:g}"  # Siemens gives 3 T as 2.89362
        text = " ".join((" ".join(map(str, value)) if isinstance(value, list) else str(value or "")).split())
        if text.lower() not in ("", "n/a"):
            facts[name] = text[:LONGEST_FACT]
    return facts


def run_beside(image: Path) -> RunFiles:
    """An image outside BIDS, with the files that share its name."""
    return describe_run(image, table_beside(image, shared=True), sidecar_beside(image))


def sidecar_beside(image: Path) -> dict[str, Any]:
    sidecar = _listing(image.parent).get(f"{image_stem(image).lower()}.json")
    return read_json(sidecar) if sidecar else {}


def table_beside(image: Path, *, shared: bool) -> tuple[Path, ...]:
    """The gradient files named after `image`; if `shared`, else those that serve its whole folder."""
    files, stem = _listing(image.parent), image_stem(image).lower()
    if rotated := files.get(stem + ROTATED) or files.get(image.name.lower() + ROTATED):
        return _bvals_for(rotated, stem, files), rotated
    # Tools disagree on the axes of a corrected scan's .bvec, but not on those of a .b file.
    if f"{stem}.b" in files and ("desc-preproc" in stem or qsiprep_version(image) is not None):
        return (files[f"{stem}.b"],)
    choices = [
        *((f"{stem}{mark}bval{plural}", f"{stem}{mark}bvec{plural}") for mark in "._" for plural in ("", "s", ".txt")),
        (f"{stem}.b",),
        (f"{stem}.b_table.txt",),
        (f"{stem}_b_table.txt",),
        *([("bvals", "bvecs"), ("b_table.txt",)] if shared else []),
    ]
    halves: list[Path] = []
    for names in choices:
        found = [files[name] for name in names if name in files]
        # Half of the image's own table must not be passed over for the folder's, which may be another scan's.
        if len(found) == len(names) and (names[0].startswith(stem) or not halves):
            return tuple(found)
        halves += found
    if halves and shared:
        raise bad_file(image, f"has only half of its gradient table ({halves[0].name})", "Give both .bval and .bvec")
    return ()


def _bvals_for(rotated: Path, stem: str, files: Mapping[str, Path]) -> Path:
    """eddy writes no b-values, so they often keep the name of its input."""
    every = [path for name, path in files.items() if name.endswith(("bval", "bvals", "bval.txt"))]
    own = [path for path in every if path.name.lower().startswith((f"{stem}.", f"{stem}_bval"))]
    if found := own or [path for path in every if len(every) == 1 or path.name.lower() == "bvals"]:
        return found[0]
    raise bad_file(rotated, "has no b-values that are clearly its own", f"Put {stem}.bval beside it")


def mask_beside(image: Path) -> Source | None:
    """`<name>_desc-brain_mask.nii.gz`, where the name leaves out the image's own desc- and _dwi; or FSL's mask."""
    files, stem = _listing(image.parent), image_stem(image).lower()
    bare = [
        "_".join(part for part in stem.split("_") if part != "dwi" and not part.startswith(dropped))
        for dropped in (("desc-",), ("desc-", "part-"))
    ]
    names = [*(name + ending for name in (stem, *bare) for ending in MASK_ENDINGS), *FOLDER_MASKS]
    return next((Source(files[name]) for name in names if name in files), None)


def _listing(folder: Path) -> dict[str, Path]:
    try:
        return {path.name.lower(): path for path in sorted(folder.iterdir())}
    except OSError as error:
        raise unreadable(folder, error) from error


def _axis_code(image: Path, metadata: Mapping[str, Any], name: str) -> str | None:
    """BIDS's "j" as "j+" and "j-" as it is."""
    code = str(metadata.get(name) or "").strip().lower()
    if code in ("", "n/a"):
        return None
    if code.strip("+-?") not in AXES:
        raise bad_file(image, f"its sidecar gives {name} as {code!r}", "Write i, j or k, with - for the reverse")
    return AXES[code.strip("+-?")] + ("-" if "-" in code else "" if "?" in code else "+")


def _seconds(metadata: Mapping[str, Any], name: str) -> float | None:
    try:
        value = float(str(metadata.get(name)).replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) and value > 0 else None
