"""Assembling one visit of a BIDS dataset from its diffusion, field-map and anatomical images."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import Skipped, Source, Visit
from tractlapse.io.imaging._field_maps import deviation_beside, is_deviation
from tractlapse.io.imaging._own import find_outlines
from tractlapse.io.imaging.polarity import Series, why_opposed
from tractlapse.io.imaging.scans import MIN_DIRECTIONS, inspect_scan
from tractlapse.io.imaging.sidecars import mask_beside, scanner_facts, table_beside
from tractlapse.io.studies._shared_runs import shared_direction, shared_mains
from tractlapse.io.studies.fieldmaps import field_maps, gradient_echo_map, named_fields, with_b0s
from tractlapse.io.studies.layout import BidsImage, Layout
from tractlapse.io.studies.runs import describe_series, main_run, sort_runs, why_derived
from tractlapse.io.studies.visit_labels import natural_key
from tractlapse.io.tools.qsiprep import qsiprep_version
from tractlapse.settings import Settings

OWN_SPACES = (None, "ACPC", "T1w", "orig", "individual")
_UNCORRECTED = (
    "not used: another visit has no reversed image, and a corrected scan cannot be compared with a distorted one, so "
    "both stay uncorrected; to correct this one, leave the other out with --session-label"
)


def find_visit(layout: Layout, folder: Path, label: str, settings: Settings) -> tuple[Visit | None, list[Skipped]]:
    """The visit in `folder`, if it has a diffusion scan, and every diffusion image that it does not use."""
    found, skipped = _diffusion_series(layout, folder, settings)
    if not found:
        return None, skipped
    visit, _, left = _assemble(
        layout, folder, label, settings, found, main_run(found, settings.correcting.preprocessed)
    )
    return visit, skipped + left


def find_visits(
    layout: Layout, subject: Path, labels: Sequence[str], settings: Settings
) -> tuple[dict[str, Visit], list[Skipped]]:
    """A subject's usable visits, each made of the runs that let the most of them be compared."""
    names = {label: f"{subject.name}/{label}".rstrip("/") for label in labels}
    found: dict[str, list[Series]] = {}
    skipped: dict[str, list[Skipped]] = {}
    for label in labels:
        try:
            series, skipped[label] = _diffusion_series(layout, subject / label, settings)
        except InputError as error:
            skipped[label] = [Skipped(names[label], str(error), error.exit_status)]
            continue
        if series:
            found[label] = series
        elif label:
            skipped[label].append(Skipped(names[label], "no diffusion scan"))

    visits: dict[str, Visit] = {}
    merged: dict[str, list[Series]] = {}
    mains = shared_mains(found, settings.correcting.preprocessed)
    for label, series in found.items():
        try:
            visits[label], runs, left = _assemble(layout, subject / label, label, settings, series, mains[label])
        except InputError as error:
            skipped[label].append(Skipped(names[label], str(error), error.exit_status))
            continue
        merged[label] = sorted(runs, key=lambda one: one.name != mains[label].name)
        skipped[label] += left

    if "differential" in settings.analyses and not settings.correcting.preprocessed:
        undistorted = [
            label
            for label, runs in merged.items()
            if visits[label].reversed_runs or any(why_opposed(runs[0], other) for other in runs)
        ]
        # A field map corrects too. Planning leaves it out again where that would cost a comparison.
        mapped = [label for label, visit in visits.items() if visit.field_map]
        for label, kept in shared_direction(merged, undistorted + mapped).items():
            if label in mapped:
                continue
            runs_used = tuple(one.files for one in sorted(kept, key=lambda one: natural_key(one.name)))
            unused = {run.image.path.name for run in visits[label].runs + visits[label].reversed_runs}
            unused -= {one.name for one in kept}
            skipped[label] += [Skipped(name, _UNCORRECTED) for name in sorted(unused)]
            visits[label] = dataclasses.replace(visits[label], runs=runs_used, reversed_runs=())
    return visits, [item for label in labels for item in skipped[label]]


def _describe(layout: Layout, settings: Settings, image: Path) -> Series:
    return describe_series(image, _table(layout, image), layout.metadata(image), settings.reading)


def _diffusion_series(layout: Layout, folder: Path, settings: Settings) -> tuple[list[Series], list[Skipped]]:
    """A run that cannot be read costs the visit only if no usable one is left."""
    skipped, found, errors = [], [], []
    for image in sorted(layout.images(folder / "dwi"), key=lambda image: natural_key(image.path.name)):
        if image.entities.get("suffix") == "mask" or is_deviation(image.path):
            continue
        try:
            if reason := _why_not_diffusion(layout, image):
                skipped.append(Skipped(image.path.name, reason))
            else:
                found.append(_describe(layout, settings, image.path))
        except InputError as error:
            errors.append(error)
            skipped.append(Skipped(image.path.name, f"{error} The visit goes on without it.", error.exit_status))
    if errors and sum(series.weighted for series in found) < MIN_DIRECTIONS:
        raise errors[0]
    if found and not settings.correcting.preprocessed and all(one.keys.get("desc") == "preproc" for one in found):
        raise bad_file(found[0].header.path, "is already preprocessed", "Add --preprocessed")
    return found, skipped


def _assemble(
    layout: Layout, folder: Path, label: str, settings: Settings, found: Sequence[Series], main: Series
) -> tuple[Visit, list[Series], list[Skipped]]:
    """The visit around its `main` run, the runs that it merges, and what it leaves out."""
    correcting = settings.correcting
    fields = set() if correcting.preprocessed else named_fields(layout, folder, main)
    runs = sort_runs(found, main, correcting, fields)
    files = tuple(series.files for series in runs.merged)
    inspect_scan(files, settings.reading)
    # QSIPrep makes one anatomical image for all of a subject's visits, unless told otherwise.
    homes = [folder, *([folder.parent] if label and correcting.preprocessed else [])]
    t1w, flair, t2w = (_anatomy(layout, homes, kind) for kind in ("T1w", "FLAIR", "T2w"))
    visit = Visit(label, files, t1w=t1w, flair=flair, t2w=t2w, scanner=scanner_facts(main.metadata))
    if correcting.preprocessed:
        path = files[0].image.path
        visit = dataclasses.replace(visit, mask=mask_beside(path), realigned=qsiprep_version(path) is not None)
    masks = settings.lesions.lesion_masks
    subject = folder.parent if label else folder
    folders = [folder, *([masks / subject.name / label] if masks else [])]
    visit = dataclasses.replace(visit, outlines=find_outlines(folders, visit))
    grad_dev, left = _deviation(layout, main, realigned=visit.realigned)
    visit, left = dataclasses.replace(visit, grad_dev=grad_dev), runs.left + left
    if visit.realigned:
        visit = dataclasses.replace(visit, segmentation=_segmentation(layout, homes))
    if correcting.preprocessed or "fieldmaps" in correcting.ignore:
        return visit, runs.merged, left
    maps, unused = field_maps(layout, folder, runs.merged, fields, partial(_describe, layout, settings))
    reverse, broken = with_b0s(runs.reverse + maps, settings.reading)
    field_map, others = gradient_echo_map(layout, folder, runs.merged, fields)
    if field_map and (reverse or any(why_opposed(main, other) for other in runs.merged)):
        others += [Skipped(name, "not used: the reversed phase encoding gives the field") for name in field_map.names]
        field_map = None
    visit = dataclasses.replace(visit, reversed_runs=reverse, field_map=field_map)
    return visit, runs.merged, left + unused + broken + others


def _deviation(layout: Layout, main: Series, *, realigned: bool) -> tuple[Source | None, list[Skipped]]:
    """The scan's grad_dev, and the others in its folder. One from the scanner no longer fits a realigned scan."""
    found = None if realigned else deviation_beside(main.header.path)
    why = "the scan was realigned since" if realigned else f"its name is not that of {main.name}"
    every = [image.path for image in layout.images(main.header.path.parent) if is_deviation(image.path)]
    return found, [Skipped(path.name, f"not used: {why}") for path in every if not found or path != found.path]


def _segmentation(layout: Layout, homes: list[Path]) -> Source | None:
    """QSIPrep's `desc-aseg_dseg`, which has FreeSurfer's labels and lies in the corrected scan's world."""
    for image in (image for home in homes for image in layout.images(home / "anat")):
        if image.keys.get("desc") == "aseg" and image.keys.get("space") in OWN_SPACES:
            return Source(image.path)
    return None


def _why_not_diffusion(layout: Layout, image: BidsImage) -> str:
    if (suffix := image.entities.get("suffix")) != "dwi":
        return f"{suffix} images are derived from, or accompany, a diffusion scan"
    if image.keys.get("part", "mag") != "mag":
        return f"part-{image.keys['part']} is not the magnitude image"
    if not layout.admits(image, "dwi"):
        return "not selected by --bids-filter-file"
    if (derived := why_derived(layout.metadata(image.path))) and not ("phase" in derived and "part" in image.keys):
        return derived
    if image.path.suffix == ".nii" and image.path.with_suffix(".nii.gz").exists():
        return "the compressed image of the same name is used"
    return ""


def _table(layout: Layout, image: Path) -> tuple[Path, ...]:
    if own := table_beside(image, shared=False):
        return own
    bvals, bvecs = layout.inherited(image, ".bval"), layout.inherited(image, ".bvec")
    return (*bvals[-1:], *bvecs[-1:]) if bvals else ()


def _anatomy(layout: Layout, homes: list[Path], suffix: str) -> Source | None:
    """One without a contrast agent is preferred, since enhancing tissue would pass for something else."""
    images = [
        image
        for home in homes
        for image in layout.images(home / "anat")
        if image.keys.get("part", "mag") == "mag" and image.keys.get("space") in OWN_SPACES
        if image.entities.get("suffix") == suffix and layout.admits(image, suffix.lower())
    ]
    return Source(min(images, key=lambda image: "ce" in image.keys).path) if images else None
