"""Which images of reversed phase encoding a scan is corrected with, and why the other field maps are not used."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import FieldMapFiles, RunFiles, Skipped
from tractlapse.io.imaging._field_maps import SUFFIXES, describe_field_map
from tractlapse.io.imaging.polarity import PARALLEL_COSINE, Series, phase_cosine, why_opposed
from tractlapse.io.imaging.scans import inspect_b0s
from tractlapse.io.studies.layout import BidsImage, Layout
from tractlapse.moved import moved_names
from tractlapse.settings.inputs import Reading

__getattr__ = moved_names(__name__)


OTHER_SCANS = ("fmri", "func", "bold", "asl")
OTHER_FIELD = "it is not part of the field that the scan's B0FieldSource names"


def listed(value: Any) -> set[str]:
    return {str(item) for item in (value if isinstance(value, list) else [value]) if item}


def named_fields(layout: Layout, folder: Path, scan: Series) -> set[str]:
    """The scan's B0FieldSource, if any image of the visit carries it as B0FieldIdentifier."""
    sources = listed(scan.metadata.get("B0FieldSource"))
    for image in layout.images(folder / "dwi") + layout.images(folder / "fmap") if sources else ():
        try:
            if sources & listed(layout.metadata(image.path).get("B0FieldIdentifier")):
                return sources
        except InputError:  # reported where the image is wanted
            continue
    return set()


def outside_field(series: Series, fields: set[str]) -> bool:
    """A run that is to be corrected with a field belongs to it, as does one that gives it."""
    own = listed(series.metadata.get("B0FieldIdentifier")) | listed(series.metadata.get("B0FieldSource"))
    return bool(fields) and not fields & own


def field_maps(
    layout: Layout, folder: Path, merged: Sequence[Series], fields: set[str], describe: Callable[[Path], Series]
) -> tuple[list[Series], list[Skipped]]:
    """The usable spin-echo images in fmap/. A broken one is reported and does not cost the visit."""
    maps, skipped = [], []
    for image in (image for image in layout.images(folder / "fmap") if image.entities.get("suffix") == "epi"):
        try:
            reason = _why_not_for(layout, image, merged, fields)
            if reason := reason or _why_not_reversed(series := describe(image.path), merged):
                skipped.append(Skipped(image.path.name, reason))
            else:
                maps.append(series)
        except InputError as error:
            skipped.append(Skipped(image.path.name, str(error), error.exit_status))
    return maps, skipped


def gradient_echo_map(
    layout: Layout, folder: Path, merged: Sequence[Series], fields: set[str]
) -> tuple[FieldMapFiles | None, list[Skipped]]:
    """The first phase-difference or direct field map that is meant for the scan, and why the others are not used."""
    found, skipped = None, []
    images = [image for image in layout.images(folder / "fmap") if image.entities.get("suffix") != "epi"]
    for image in (image for image in images if image.entities.get("suffix") in SUFFIXES):
        try:
            reason = _why_not_for(layout, image, merged, fields) or "not used: another field map is" * bool(found)
            if not reason and not (merged[0].files.readout_time and merged[0].files.phase_encoding):
                reason = "not used: the scan's sidecar lacks TotalReadoutTime or PhaseEncodingDirection"
            found = found if reason else describe_field_map(image.path, layout.metadata)
        except InputError as error:
            reason = f"not used: {error}"
        skipped += [Skipped(image.path.name, reason)] if reason else []
    told = {item.what for item in skipped} | (set(found.names) if found else set())
    rest = [image.path.name for image in images if image.path.name not in told]
    return found, skipped + [Skipped(name, "not needed by any field map that is used") for name in rest]


def with_b0s(maps: Sequence[Series], reading: Reading) -> tuple[tuple[RunFiles, ...], list[Skipped]]:
    runs, skipped = [], []
    for series in maps:
        try:
            inspect_b0s(series.files, reading)
            runs.append(series.files)
        except InputError as error:
            skipped.append(Skipped(series.name, str(error), error.exit_status))
    return tuple(runs), skipped


def _why_not_reversed(series: Series, merged: Sequence[Series]) -> str:
    if any(why_opposed(run, series) for run in merged):
        return ""
    if (cosine := phase_cosine(merged[0], series)) is not None and abs(cosine) < PARALLEL_COSINE:
        return "its phase-encoding axis is not parallel to the scan's"
    return "its PhaseEncodingDirection is not given as the reverse of the scan's"


def _why_not_for(layout: Layout, image: BidsImage, merged: Sequence[Series], fields: set[str]) -> str:
    """Empty for a map that is linked to the scan, or linked to nothing."""
    if image.keys.get("part", "mag") != "mag":
        return f"part-{image.keys['part']} is not the magnitude image"
    if not layout.admits(image, "fmap"):
        return "not selected by --bids-filter-file"
    if (chunk := image.keys.get("chunk")) and chunk != merged[0].keys.get("chunk", chunk):
        return f"not used: it covers chunk-{chunk}, and the scan another"
    metadata = layout.metadata(image.path)
    sources = {name for series in merged for name in listed(series.metadata.get("B0FieldSource"))}
    identifiers = listed(metadata.get("B0FieldIdentifier"))
    if fields or (sources and identifiers):
        return "" if sources & identifiers else OTHER_FIELD
    if intended := listed(metadata.get("IntendedFor")):
        names = {name.replace("\\", "/").rsplit("/", 1)[-1].removesuffix(".gz") for name in intended}
        meant = any(series.name.removesuffix(".gz") in names for series in merged)
    else:
        meant = image.keys.get("acq", "").lower() not in OTHER_SCANS
    return "" if meant else "not used: it is meant for other scans"
