"""Assembling one visit of a BIDS dataset: which runs are merged, which serve distortion, which are left out."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.errors import InputError, bad_file
from tractlapse.geometry import Grid
from tractlapse.io.gradients import read_gradients
from tractlapse.io.images import read_header
from tractlapse.io.layout import BidsImage, Layout
from tractlapse.io.scans import SAME_PLACE_MM, STACKABLE_MM, grid_gap, inspect_baselines, inspect_scan
from tractlapse.io.sidecars import describe_run, mask_beside, table_beside
from tractlapse.io.timing import natural_key
from tractlapse.settings import Settings
from tractlapse.settings.inputs import Correcting
from tractlapse.study import RunFiles, Skipped, Source, Visit

DERIVED_TYPES = frozenset({"ADC", "FA", "COLFA", "TRACEW", "EXP", "TENSOR", "EADC"})
VERSION_KEYS = ("rec", "echo", "space", "res", "desc", "chunk")  # other versions of the same volumes
OWN_SPACES = (None, "ACPC", "T1w", "orig", "individual")
ECHO_TOLERANCE = 0.02  # as a share of the echo time
FULL_RUN_SHARE = 0.25  # a reversed run with fewer weighted volumes than this was acquired for distortion


@dataclass(frozen=True)
class _Series:
    image: BidsImage
    files: RunFiles
    metadata: dict[str, Any]
    grid: Grid
    weighted: int


def find_visit(layout: Layout, folder: Path, label: str, settings: Settings) -> tuple[Visit | None, list[Skipped]]:
    """The visit in `folder`, if it has a diffusion scan, and every diffusion image that it does not use."""
    skipped, found = [], []
    for image in sorted(layout.images(folder / "dwi"), key=lambda image: natural_key(image.path.name)):
        if image.entities.get("suffix") == "mask":
            continue
        if reason := _why_not_diffusion(layout, image):
            skipped.append(Skipped(image.path.name, reason))
        else:
            found.append(_series(layout, image, settings))
    if not found:
        return None, skipped
    preprocessed = settings.correcting.preprocessed
    if not preprocessed and (done := [s for s in found if s.image.keys.get("desc") == "preproc"]) == found:
        raise bad_file(done[0].image.path, "is already preprocessed", "Add --preprocessed")
    merged, reverse, left = _sort_runs(found, settings.correcting)
    runs = tuple(series.files for series in merged)
    inspect_scan(runs, settings.reading)
    visit = Visit(label, runs, t1w=_anatomy(layout, folder, "T1w"), flair=_anatomy(layout, folder, "FLAIR"))
    if preprocessed:
        return dataclasses.replace(visit, mask=mask_beside(merged[0].image.path)), skipped + left
    maps, unused = _field_maps(layout, folder, merged, reverse, settings)
    return dataclasses.replace(visit, reversed_runs=maps), skipped + left + unused


def _why_not_diffusion(layout: Layout, image: BidsImage) -> str:
    if (suffix := image.entities.get("suffix")) != "dwi":
        return f"{suffix} images are derived from, or accompany, a diffusion scan"
    if image.keys.get("part", "mag") != "mag":
        return f"part-{image.keys['part']} is not the magnitude image"
    if not layout.admits(image, "dwi"):
        return "not selected by --bids-filter-file"
    kinds = layout.metadata(image.path).get("ImageType")
    kinds = {str(kind).upper() for kind in kinds} if isinstance(kinds, list) else set()
    if "DERIVED" in kinds and (derived := kinds & DERIVED_TYPES):
        return f"derived by the scanner (ImageType {min(derived)})"
    if "PHASE" in kinds and "part" not in image.keys:
        return "a phase image (ImageType PHASE)"
    if image.path.suffix == ".nii" and image.path.with_suffix(".nii.gz").exists():
        return "the compressed image of the same name is used"
    return ""


def _series(layout: Layout, image: BidsImage, settings: Settings) -> _Series:
    metadata, header = layout.metadata(image.path), read_header(image.path)
    files = describe_run(image.path, _table(layout, image.path), metadata)
    weighted = 0
    if paths := [source.path for source in files.gradients]:
        table = read_gradients(paths, header.grid.affine, settings.reading.b0_threshold)
        weighted = int((table.gradients.weighted & table.usable).sum())
    return _Series(image, files, metadata, header.grid, weighted)


def _table(layout: Layout, image: Path) -> tuple[Path, ...]:
    if own := table_beside(image, shared=False):
        return own
    bvals, bvecs = layout.inherited(image, ".bval"), layout.inherited(image, ".bvec")
    return (bvals[-1], bvecs[-1]) if bvals and bvecs else ()


def _sort_runs(found: list[_Series], correcting: Correcting) -> tuple[list[_Series], list[_Series], list[Skipped]]:
    """Runs to merge, runs that only serve distortion, and the rest. The set with the most weighted volumes wins."""
    preprocessed, unmatched = correcting.preprocessed, "fieldmaps" in correcting.ignore
    if preprocessed:
        found = sorted(found, key=lambda series: series.image.keys.get("desc") != "preproc")
    partners = [[other for other in found if not _difference(one, other, preprocessed=preprocessed)] for one in found]
    ranks = [
        ((one.image.keys.get("desc") == "preproc") == preprocessed, sum(s.weighted for s in group), one.weighted)
        for one, group in zip(found, partners, strict=True)
    ]
    main = found[ranks.index(max(ranks))]
    merged, reverse, left = [], [], []
    for series in found:
        reason = _difference(main, series, preprocessed=preprocessed)
        opposite = not preprocessed and _opposed(main.files, series.files)
        if opposite and unmatched:
            why = f"not merged with {main.image.path.name}: under --ignore fieldmaps they stay distorted oppositely"
            left.append(Skipped(series.image.path.name, why))
        elif opposite and (reason or series.weighted < FULL_RUN_SHARE * main.weighted):
            reverse.append(series)
            if series.weighted:
                note = f"its baselines serve distortion correction; its {series.weighted} weighted volumes are not used"
                left.append(Skipped(series.image.path.name, note))
        elif reason:
            why = f"not merged with {main.image.path.name}: {reason}; choose runs with --bids-filter-file"
            left.append(Skipped(series.image.path.name, why))
        else:
            merged.append(series)
    return merged, reverse, left


def _opposed(one: RunFiles, other: RunFiles) -> bool:
    first, second = one.phase_encoding or "", other.phase_encoding or ""
    return first[:1] == second[:1] and {first[1:], second[1:]} == {"+", "-"}


def _difference(one: _Series, other: _Series, *, preprocessed: bool) -> str:
    """Why two runs do not belong in one series; empty when they do."""
    for key in VERSION_KEYS:
        if one.image.keys.get(key) != other.image.keys.get(key):
            return f"it is another version ({key}-)"
    if grid_gap(one.grid, other.grid) > (SAME_PLACE_MM if preprocessed else STACKABLE_MM):
        return "its voxel grid differs"
    echoes = one.files.echo_time, other.files.echo_time
    if echoes[0] and echoes[1] and abs(echoes[0] - echoes[1]) > ECHO_TOLERANCE * echoes[0]:
        return f"its echo time differs ({echoes[1]:g} s, not {echoes[0]:g} s)"
    if preprocessed or _opposed(one.files, other.files):
        return ""
    codes = one.files.phase_encoding, other.files.phase_encoding
    if codes[0] and codes[1] and codes[0][0] != codes[1][0]:
        return f"its phase encoding runs along another axis ({codes[1][0]}, not {codes[0][0]})"
    if len({one.image.keys.get("dir"), other.image.keys.get("dir")} - {None}) > 1:
        return "its dir- label differs, but the sidecars give no opposite PhaseEncodingDirection"
    return ""


def _field_maps(
    layout: Layout, folder: Path, merged: list[_Series], reverse: list[_Series], settings: Settings
) -> tuple[tuple[RunFiles, ...], list[Skipped]]:
    """Runs of reversed phase encoding, from dwi/ and fmap/. A broken one is reported and does not cost the visit."""
    if "fieldmaps" in settings.correcting.ignore:
        return (), []
    runs, skipped = [], []
    for image in [series.image for series in reverse] + layout.images(folder / "fmap"):
        try:
            in_fmap = image.entities.get("datatype") == "fmap"
            if in_fmap and not _is_meant_for(layout, image, merged):
                continue
            run = describe_run(image.path, _table(layout, image.path), layout.metadata(image.path))
            if not any(_opposed(series.files, run) for series in merged):
                reason = "its PhaseEncodingDirection is not given as the reverse of the scan's"
                skipped.append(Skipped(image.path.name, reason))
            elif _same_axis(inspect_baselines(run, settings.reading).grid, merged[0].grid, run):
                runs.append(run)
            else:
                skipped.append(Skipped(image.path.name, "its phase-encoding axis is not parallel to the scan's"))
        except InputError as error:
            skipped.append(Skipped(image.path.name, str(error), error.exit_status))
    return tuple(runs), skipped


def _same_axis(one: Grid, other: Grid, run: RunFiles) -> bool:
    axis = "ijk".index((run.phase_encoding or "j")[0])
    cosine = one.affine[:3, axis] @ other.affine[:3, axis] / (one.voxel_mm[axis] * other.voxel_mm[axis])
    return bool(cosine > 0.95)


def _is_meant_for(layout: Layout, image: BidsImage, merged: list[_Series]) -> bool:
    """Whether an fmap/ image is a spin-echo map that is linked to the scan, or linked to nothing."""
    if image.entities.get("suffix") != "epi" or image.keys.get("part", "mag") != "mag":
        return False
    if not layout.admits(image, "fmap"):
        return False
    metadata = layout.metadata(image.path)
    sources = {name for series in merged for name in _listed(series.metadata.get("B0FieldSource"))}
    if sources and (identifiers := _listed(metadata.get("B0FieldIdentifier"))):
        return bool(sources & identifiers)
    if intended := _listed(metadata.get("IntendedFor")):
        names = {name.replace("\\", "/").rsplit("/", 1)[-1].removesuffix(".gz") for name in intended}
        return any(series.image.path.name.removesuffix(".gz") in names for series in merged)
    return image.keys.get("acq", "").lower() not in ("fmri", "func", "bold", "asl")


def _listed(value: Any) -> set[str]:
    return {str(item) for item in (value if isinstance(value, list) else [value]) if item}


def _anatomy(layout: Layout, folder: Path, suffix: str) -> Source | None:
    for image in layout.images(folder / "anat"):
        usable = image.keys.get("part", "mag") == "mag" and image.keys.get("space") in OWN_SPACES
        if image.entities.get("suffix") == suffix and usable and layout.admits(image, suffix.lower()):
            return Source(image.path)
    return None
