"""The scans of `tractlapse pair`: NIfTI images, folders that hold one, or folders of DICOM."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import VISIT_ORDER, Skipped, Subject, Visit
from tractlapse.io.imaging._field_maps import describe_field_map, deviation_beside, is_deviation
from tractlapse.io.imaging.images import image_stem, read_header
from tractlapse.io.imaging.polarity import PARALLEL_COSINE, Series, phase_cosine
from tractlapse.io.imaging.scans import inspect_b0s, inspect_scan
from tractlapse.io.imaging.sidecars import mask_beside, scanner_facts, sidecar_beside, table_beside
from tractlapse.io.storage.text import unreadable
from tractlapse.io.studies._maps import with_maps_beside
from tractlapse.io.studies.fieldmaps import listed
from tractlapse.io.studies.layout import IMAGE_ENDINGS
from tractlapse.io.studies.runs import describe_series, sort_runs
from tractlapse.io.studies.visit_times import sidecar_day
from tractlapse.io.tools.dicom import convert_dicom, describe_choice
from tractlapse.settings import Settings

ROLES = ("baseline", "followup", "sham")
HCP_MASK = "nodif_brain_mask"


@dataclass(frozen=True)
class PairExtras:
    """What else the command line says of the scans, in their order."""

    reversed_images: Sequence[Path] = ()
    series: Sequence[int] = ()
    scratch: Path | None = None  # for converted DICOM; it must last until the run ends
    field_maps: Sequence[Path] = ()


def find_pair(
    baseline: Path, followup: Path, sham: Path | None, settings: Settings, extras: PairExtras | None = None
) -> Subject:
    """Scans given by name, with the files beside them. Raises `InputError` if one is unusable."""
    paths, extras = [path.absolute() for path in (baseline, followup, sham) if path], extras or PairExtras()
    for flag, given in (
        ("--reversed", extras.reversed_images),
        ("--series", extras.series),
        ("--field-maps", extras.field_maps),
    ):
        if given and len(given) != len(paths):
            raise InputError(f"{flag} has {len(given)} values; give one for each of {', '.join(ROLES[: len(paths)])}.")
    notes: list[Skipped] = []
    visits, days = [], []
    for index, path in enumerate(paths):
        found = _find_series(path, index, settings, extras, notes)
        visits.append(_visit(ROLES[index], found, index, settings, extras, notes))
        days.append(sidecar_day(found[0].metadata))
    if days[0] and days[1] and int(days[1]) < int(days[0]):
        cause = (
            "By their recorded dates, the follow-up was acquired before the baseline, so a loss would read as a gain."
        )
        notes.append(Skipped(VISIT_ORDER, f"{cause} Check the order of the two scans.", informs=True))
    pair = Subject("", tuple(visits), "baseline", "sham" if sham else None, tuple(notes), "the command line")
    return with_maps_beside(pair, settings.general)


def _find_scan(path: Path, settings: Settings, reverse: Path | None) -> tuple[Visit, list[Skipped]]:
    """One scan, as `find_pair` finds each of its own."""
    notes: list[Skipped] = []
    extras = PairExtras([reverse] if reverse else [])
    found = _find_series(path.absolute(), 0, settings, extras, notes)
    return _visit(path.name, found, 0, settings, extras, notes), notes


def _find_series(path: Path, index: int, settings: Settings, extras: PairExtras, notes: list[Skipped]) -> list[Series]:
    """The scan, and then any reversed partner that came with it."""
    if image := _image_in(path) if path.is_dir() else path:
        read_header(image)
        return [describe_series(image, table_beside(image, shared=True), sidecar_beside(image), settings.reading)]
    if extras.scratch is None:
        raise bad_file(
            path, "holds no NIfTI scan with a gradient table", "For DICOM, use the command `tractlapse pair`"
        )
    wanted = extras.series[index] if extras.series else None
    found = convert_dicom(path, extras.scratch, ROLES[index], settings.reading, wanted)
    partner = f"with {describe_choice(found[1])} as its reverse" if found[1:] else "which has no reversed partner"
    notes.append(Skipped(ROLES[index], f"From DICOM: {describe_choice(found[0])}, {partner}.", informs=True))
    notes += [Skipped(ROLES[index], note, informs=True) for note in found[0].files.notes]
    return found


def _image_in(folder: Path) -> Path | None:
    """data.nii.gz as FSL and the Human Connectome Project name it, or else the one series that has a table."""
    try:
        images = [path for path in sorted(folder.glob("[!.]*")) if path.name.lower().endswith(IMAGE_ENDINGS)]
    except OSError as error:
        raise unreadable(folder, error) from error
    own = [image for image in images if table_beside(image, shared=False)]
    rotated = [image for image in own if "rotated" in table_beside(image, shared=False)[-1].name]
    scans = rotated or [image for image in images if image_stem(image).lower() == "data"] or own
    if not scans and (folder / "bvals").exists():
        scans = [image for image in images if read_header(image).volumes > 1 and not is_deviation(image)]
    if len(scans) > 1:
        raise bad_file(folder, f"holds several scans: {', '.join(scan.name for scan in scans)}", "Name one of them")
    return scans[0] if scans else None


def _visit(
    role: str, found: list[Series], index: int, settings: Settings, extras: PairExtras, notes: list[Skipped]
) -> Visit:
    main, correcting = found[0], settings.correcting
    runs = sort_runs(found, main, correcting, set()) if not correcting.preprocessed else None
    files = tuple(series.files for series in (runs.merged if runs else [main]))
    inspect_scan(files, settings.reading)
    visit, image = Visit(role, files, scanner=scanner_facts(main.metadata)), main.header.path
    visit = replace(visit, grad_dev=deviation_beside(image))
    if not runs:
        if extras.field_maps:
            raise InputError("--field-maps serves to correct scans, which --preprocessed rules out. Leave one out.")
        if extras.reversed_images:
            raise InputError("--reversed serves to correct scans, which --preprocessed rules out. Leave one out.")
        return replace(visit, mask=mask_beside(image))
    if "rotated" in main.files.gradients[-1].path.name or any(image.parent.glob(f"{HCP_MASK}.nii*")):
        note = "It looks like the output of FSL's eddy. If it is already corrected, add --preprocessed."
        notes.append(Skipped(role, note, informs=True))
    notes += runs.left
    reverse = [_reversed(extras.reversed_images[index], main, settings)] if extras.reversed_images else runs.reverse
    ignored = "fieldmaps" in correcting.ignore
    if extras.field_maps and not reverse and not ignored:
        if not main.files.readout_time:
            raise bad_file(image, "has no TotalReadoutTime, which a field map needs", "Add it to the scan's sidecar")
        visit = replace(visit, field_map=describe_field_map(extras.field_maps[index].absolute()))
    return visit if ignored else replace(visit, reversed_runs=tuple(series.files for series in reverse))


def _reversed(image: Path, scan: Series, settings: Settings) -> Series:
    """The user's word is taken, unless the sidecars contradict it."""
    read_header(image)
    table = table_beside(image, shared=False) or tuple(image.parent.glob(f"{image_stem(image)}.bval"))
    series = describe_series(image.absolute(), table, sidecar_beside(image), settings.reading)
    inspect_b0s(series.files, settings.reading)
    if re.search(r"_(FLAIR|T[12]w)$", image_stem(image)) or "anat" in listed(series.metadata.get("BidsGuess")):
        raise bad_file(image, "is an anatomical image", "Give --reversed a spin-echo EPI of opposite phase encoding")
    cosine = phase_cosine(scan, series)
    if cosine is not None and (cosine if scan.sign and series.sign else -abs(cosine)) > -PARALLEL_COSINE:
        raise bad_file(image, f"is not the reverse of {scan.name}, by their sidecars", "Check the order of --reversed")
    if image.samefile(scan.header.path):
        raise bad_file(image, "is the scan itself", "Give --reversed the image of opposite phase encoding")
    return series
