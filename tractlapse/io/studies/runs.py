"""Sorting a visit's diffusion images: which are merged, which serve distortion, and which are left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tractlapse.core.subjects import Skipped
from tractlapse.io.imaging.images import read_header
from tractlapse.io.imaging.polarity import PARALLEL_COSINE, Series, phase_cosine, why_opposed
from tractlapse.io.imaging.scans import SAME_PLACE_MM, STACKABLE_MM, grid_gap, read_run_table
from tractlapse.io.imaging.sidecars import describe_run
from tractlapse.io.studies.fieldmaps import OTHER_FIELD, listed, outside_field
from tractlapse.settings.inputs import Correcting, Reading

DERIVED_TYPES = frozenset({"ADC", "FA", "COLFA", "TRACEW", "EXP", "TENSOR", "EADC"})
VERSION_KEYS = ("rec", "echo", "space", "res", "desc")  # other versions of the same volumes
ECHO_TOLERANCE = 0.02  # as a share of the echo time
FULL_RUN_SHARE = 0.25  # a reversed run with fewer weighted volumes than this was acquired for distortion


@dataclass(frozen=True)
class SortedRuns:
    merged: list[Series]
    reverse: list[Series]  # they only serve distortion
    left: list[Skipped]


def describe_series(image: Path, table: Sequence[Path], metadata: Mapping[str, Any], reading: Reading) -> Series:
    files, header = describe_run(image, table, metadata), read_header(image)
    if not table:
        return Series(files, header, metadata)
    found = read_run_table(files, header, reading)
    weighted = found.gradients.weighted & found.usable
    bvals = tuple(found.gradients.bvals[weighted].tolist())
    return Series(files, header, metadata, len(bvals), not weighted.all(), bvals)


def why_derived(metadata: Mapping[str, Any]) -> str:
    """Why the scanner's own ImageType rules an image out; empty if it does not."""
    kinds = metadata.get("ImageType")
    kinds = {str(kind).upper() for kind in kinds} if isinstance(kinds, list) else set()
    if "DERIVED" in kinds and (derived := kinds & DERIVED_TYPES):
        return f"derived by the scanner (ImageType {min(derived)})"
    return "a phase image (ImageType PHASE)" if "PHASE" in kinds else ""


def main_run(found: Sequence[Series], preprocessed: bool) -> Series:
    """The longest run of the set with the most weighted volumes."""

    def rank(one: Series) -> tuple[bool, int, int]:
        partners = [other for other in found if not difference(one, other, preprocessed=preprocessed)]
        return (one.keys.get("desc") == "preproc") == preprocessed, sum(s.weighted for s in partners), one.weighted

    return max(found, key=rank)


def sort_runs(found: Sequence[Series], main: Series, correcting: Correcting, fields: set[str]) -> SortedRuns:
    """`fields` are the only ones that the scan may be corrected with, if it names any."""
    preprocessed, runs = correcting.preprocessed, SortedRuns([], [], [])
    opposite: list[Series] = []
    for series in found:
        reason = difference(main, series, preprocessed=preprocessed)
        known = "" if preprocessed else why_opposed(main, series)
        if known and "fieldmaps" in correcting.ignore:
            why = f"not merged with {main.name}: under --ignore fieldmaps they stay distorted oppositely"
            runs.left.append(Skipped(series.name, why))
        elif known and outside_field(series, fields):
            runs.left.append(Skipped(series.name, f"not merged with {main.name}: it is reversed, but {OTHER_FIELD}"))
        elif known and (reason or series.weighted < FULL_RUN_SHARE * main.weighted):
            runs.reverse.append(series)
            if series.weighted:
                unused = f"its {series.weighted} weighted volumes are not used"
                note = f"its b = 0 volumes serve distortion correction; {unused}"
                runs.left.append(Skipped(series.name, note))
        elif reason:
            why = f"not merged with {main.name}: {reason}; choose runs with --bids-filter-file"
            runs.left.append(Skipped(series.name, why))
        elif known and not (main.sign and series.sign):
            note = f"The sidecars give no direction. By {known}, this run is the reverse of {main.name}."
            opposite.append(replace(series, files=replace(series.files, notes=(*series.files.notes, note))))
            runs.merged.append(opposite[-1])
        else:
            runs.merged.append(series)
    if opposite:  # only the signs' difference matters from here on
        sign = main.sign or -(opposite[0].sign or -1)
        runs.merged[:] = [
            one if one.sign else one.signed(-sign if any(one is other for other in opposite) else sign)
            for one in runs.merged
        ]
    return runs


def difference(one: Series, other: Series, *, preprocessed: bool) -> str:
    """Why two runs do not belong in one series; empty when they do."""
    if one.keys.get("chunk") != other.keys.get("chunk"):
        return "it is another part of the head (chunk-), and goes unused"
    for key in VERSION_KEYS:
        if one.keys.get(key) != other.keys.get(key):
            return f"it is another version ({key}-)"
    parts = [listed(series.metadata.get("MultipartID")) for series in (one, other)]
    if any(parts) and not parts[0] & parts[1]:
        return "its MultipartID differs"
    if grid_gap(one.grid, other.grid) > (SAME_PLACE_MM if preprocessed else STACKABLE_MM):
        return "its voxel grid differs"
    echoes = one.files.echo_time, other.files.echo_time
    if echoes[0] and echoes[1] and abs(echoes[0] - echoes[1]) > ECHO_TOLERANCE * echoes[0]:
        return f"its echo time differs ({echoes[1]:g} s, not {echoes[0]:g} s)"
    if preprocessed:
        return ""
    if (cosine := phase_cosine(one, other)) is not None and abs(cosine) < PARALLEL_COSINE:
        return f"its phase encoding runs along another axis ({'ijk'[other.axis or 0]}, not {'ijk'[one.axis or 0]})"
    if len({one.keys.get("dir"), other.keys.get("dir")} - {None}) > 1 and not why_opposed(one, other):
        return "its dir- label differs, but the sidecars give no opposite PhaseEncodingDirection"
    if cosine is None and len({one.way, other.way} - {""}) > 1:
        return f"it is named {other.way}, but the sidecars give no opposite PhaseEncodingDirection"
    return ""
