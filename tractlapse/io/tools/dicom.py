"""A folder from the scanner, converted with dcm2niix. Nothing that tells who was scanned is kept."""

import glob
import importlib
import os
import platform
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError, TractlapseError, bad_file
from tractlapse.io.imaging.polarity import Series, why_opposed
from tractlapse.io.imaging.scans import MIN_DIRECTIONS
from tractlapse.io.imaging.sidecars import table_beside
from tractlapse.io.storage.text import read_json
from tractlapse.io.studies.runs import FULL_RUN_SHARE, describe_series, why_derived
from tractlapse.settings.inputs import Reading

# No saved defaults; names from series numbers alone; no image comments. Sidecars keep the dates, for the order of the
# visits, and the patient, to tell two apart. They are deleted as soon as they are read.
FLAGS = ("-g", "i", "-f", "%s", "-z", "n", "-b", "y", "-ba", "n", "-c", "", "-d", "9")
# Offset and length of the NIfTI-1 header's texts: db_name, descrip and aux_file, intent_name.
HEADER_TEXTS = ((14, 18), (148, 104), (328, 16))
NIFTI_1_BYTES = 348
_PERSON = ("PatientID", "PatientName", "PatientBirthDate")
_PARTLY_CONVERTED = {8: "some series failed", 10: "some volumes are incomplete"}  # by dcm2niix's exit status


@contextmanager
def conversion_folder(work: Path | None) -> Iterator[Path]:
    """A folder for converted images, deleted at the end. So are those that killed runs of this machine left."""
    prefix = f"converted-{platform.node()}-"
    if work:
        work.mkdir(parents=True, exist_ok=True)
    for folder in work.glob(f"{glob.escape(prefix)}*") if work else ():
        try:
            os.kill(int(folder.name.removeprefix(prefix).split("-")[0]), 0)  # only asks whether it lives
        except ProcessLookupError:
            shutil.rmtree(folder, ignore_errors=True)
        except (OSError, ValueError):
            continue
    with tempfile.TemporaryDirectory(prefix=f"{prefix}{os.getpid()}-", dir=work) as scratch:
        yield Path(scratch)


def convert_dicom(folder: Path, into: Path, name: str, reading: Reading, wanted: int | None = None) -> list[Series]:
    """The diffusion series and then any reversed partners, as images `<name>_series-N.nii` in `into`.

    Their metadata lives only in memory. dcm2niix's own messages name files and people, so they are not passed on.
    """
    with tempfile.TemporaryDirectory(dir=into) as scratch:
        trouble = _run(folder, Path(scratch))
        found = [series for image in sorted(Path(scratch).glob("*.nii")) if (series := _series(image, reading))]
        found.sort(key=_number)
        _require_one_person(folder, found)
        main = _diffusion_series(folder, found, wanted)
        chosen = [main, *_partners(main, found)]
        kept = [_kept(series, into / f"{name}_series-{series.name}", reading) for series in chosen]
    if trouble:
        note = f"dcm2niix reports that {trouble}. Check that this is the series that you meant, and that it is whole."
        kept[0] = replace(kept[0], files=replace(kept[0].files, notes=(*kept[0].files.notes, note)))
    return kept


def describe_choice(series: Series) -> str:
    """By number, since a description is free text that an operator typed."""
    size = " × ".join(map(str, series.grid.shape))
    facts = [f"{series.weighted} weighted of {series.header.volumes} volumes", size, series.way]
    return f"series {_number(series)} ({', '.join(filter(None, facts))})"


def _run(folder: Path, into: Path) -> str:
    """What went wrong with a part of the folder; empty if nothing did."""
    program = importlib.import_module("dcm2niix").bin  # it lies inside the package, and need not be on the PATH
    try:
        done = subprocess.run([program, *FLAGS, "-o", into, folder.absolute()], capture_output=True, check=False)
    except OSError as error:
        raise TractlapseError(f"dcm2niix cannot be run ({error.strerror}). Reinstall its Python package.") from error
    if not any(into.glob("*.nii")):
        cause = (
            f"holds no NIfTI scan with a gradient table, and no DICOM that dcm2niix reads (status {done.returncode})"
        )
        raise bad_file(folder, cause, "Give the folder of one visit, unpacked and complete")
    if done.returncode < 0:
        raise bad_file(folder, f"was not converted: dcm2niix died of signal {-done.returncode}", "Check the memory")
    return (
        f"{_PARTLY_CONVERTED.get(done.returncode, 'it failed')} (status {done.returncode})" if done.returncode else ""
    )


def _require_one_person(folder: Path, found: Sequence[Series]) -> None:
    for tag in _PERSON:
        if len({str(one.metadata.get(tag) or "").strip().casefold() for one in found} - {""}) > 1:
            raise bad_file(folder, f"holds scans of several people: their {tag} differs", "Give each their own folder")


def _series(image: Path, reading: Reading) -> Series | None:
    """None for what cannot be a diffusion scan or its partner, such as a colour map."""
    try:
        metadata: dict[str, Any] = read_json(image.with_suffix(".json"))
        if why_derived(metadata) or image.stem.endswith(("_ADC", "_ph", "_real", "_imaginary")):
            return None
        return describe_series(image, table_beside(image, shared=False), metadata, reading)
    except InputError:
        return None


def _number(series: Series) -> int:
    number = series.metadata.get("SeriesNumber")
    return number if isinstance(number, int) else 0


def _diffusion_series(folder: Path, found: Sequence[Series], wanted: int | None) -> Series:
    scans = [series for series in found if series.weighted >= MIN_DIRECTIONS]
    if not scans:
        cause = f"holds no diffusion series with at least {MIN_DIRECTIONS} directions"
        raise bad_file(folder, cause, "Export the original series, not only the scanner's ADC, FA or trace maps")
    listing = "; ".join(map(describe_choice, scans))
    if wanted is not None and not (scans := [series for series in scans if _number(series) == wanted]):
        raise bad_file(folder, f"has no diffusion series {wanted}, but: {listing}", "Check --series")
    main = max(scans, key=lambda series: series.weighted)
    rivals = [one for one in scans if one is not main and one.weighted >= FULL_RUN_SHARE * main.weighted]
    if len(rivals) > 1 or (rivals and not _partners(main, rivals)):
        remedy = "Choose with --series, or give a folder of one visit; to merge runs, arrange them as a BIDS dataset"
        raise bad_file(folder, f"holds several diffusion series: {listing}", remedy)
    return main


def _partners(main: Series, found: Sequence[Series]) -> list[Series]:
    """The reversed series of the same examination that is nearest in number."""

    def fits(series: Series) -> bool:
        studies = {one.metadata.get("StudyInstanceUID") for one in (main, series)} - {None}
        return series.has_b0 and len(studies) < 2 and bool(series.files.gradients or _is_spin_echo_epi(series))

    opposed = [series for series in found if fits(series) and why_opposed(main, series)]
    return sorted(opposed, key=lambda series: (-series.weighted, abs(_number(series) - _number(main))))[:1]


def _is_spin_echo_epi(series: Series) -> bool:
    """Only that is distorted and shaded like a b = 0 volume. A FLAIR is no EPI, and a functional run no spin echo."""

    def words(*tags: str) -> set[str]:
        return set(re.findall("[A-Z]+", " ".join(str(series.metadata.get(tag, "")) for tag in tags).upper()))

    sequence, names = words("ScanningSequence"), words("BidsGuess", "SequenceName", "PulseSequenceName")
    if sequence & {"IR", "GR"} or names & {"ANAT", "EPFID", "FEEPI"}:
        return False
    # Siemens writes EP alone for either kind of echo, and tells them apart in the sequence's name.
    named = bool(names & {"EPSE", "SEEPI"}) or {"FMAP", "EPI"} <= names or "DIFFUSION" in words("ImageType")
    return named or {"EP", "SE"} <= sequence


def _kept(series: Series, image: Path, reading: Reading) -> Series:
    series.header.path.replace(image)
    with image.open("r+b") as file:
        if NIFTI_1_BYTES in (struct.unpack(order, file.peek(4)[:4])[0] for order in ("<i", ">i")):
            for offset, length in HEADER_TEXTS:
                file.seek(offset)
                file.write(bytes(length))
    table = [source.path.replace(image.with_suffix(source.path.suffix)) for source in series.files.gradients]
    metadata = {key: value for key, value in series.metadata.items() if not key.startswith("Patient")}
    return describe_series(image, table, metadata, reading)
