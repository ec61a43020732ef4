"""Assembling one visit of a BIDS dataset from its diffusion, field-map and anatomical images."""

import dataclasses
from pathlib import Path

from tractlapse.core.errors import bad_file
from tractlapse.core.subjects import Skipped, Source, Visit
from tractlapse.io.imaging.polarity import Series
from tractlapse.io.imaging.scans import inspect_scan
from tractlapse.io.imaging.sidecars import mask_beside, scanner_facts, table_beside
from tractlapse.io.studies.fieldmaps import field_maps, named_fields, with_b0s
from tractlapse.io.studies.layout import BidsImage, Layout
from tractlapse.io.studies.runs import describe_series, main_run, sort_runs, why_derived
from tractlapse.io.studies.visit_labels import natural_key
from tractlapse.io.tools.qsiprep import qsiprep_version
from tractlapse.settings import Settings

OWN_SPACES = (None, "ACPC", "T1w", "orig", "individual")


def find_visit(layout: Layout, folder: Path, label: str, settings: Settings) -> tuple[Visit | None, list[Skipped]]:
    """The visit in `folder`, if it has a diffusion scan, and every diffusion image that it does not use."""

    def describe(image: Path) -> Series:
        return describe_series(image, _table(layout, image), layout.metadata(image), settings.reading)

    skipped, found = [], []
    for image in sorted(layout.images(folder / "dwi"), key=lambda image: natural_key(image.path.name)):
        if image.entities.get("suffix") == "mask":
            continue
        if reason := _why_not_diffusion(layout, image):
            skipped.append(Skipped(image.path.name, reason))
        else:
            found.append(describe(image.path))
    if not found:
        return None, skipped
    correcting = settings.correcting
    if not correcting.preprocessed and all(series.keys.get("desc") == "preproc" for series in found):
        raise bad_file(found[0].header.path, "is already preprocessed", "Add --preprocessed")
    main = main_run(found, correcting.preprocessed)
    fields = set() if correcting.preprocessed else named_fields(layout, folder, main)
    runs = sort_runs(found, main, correcting, fields)
    files = tuple(series.files for series in runs.merged)
    inspect_scan(files, settings.reading)
    # QSIPrep makes one anatomical image for all of a subject's visits, unless told otherwise.
    homes = [folder, *([folder.parent] if label and correcting.preprocessed else [])]
    anatomy = {kind.lower(): _anatomy(layout, homes, kind) for kind in ("T1w", "FLAIR")}
    visit = Visit(label, files, t1w=anatomy["t1w"], flair=anatomy["flair"], scanner=scanner_facts(main.metadata))
    if correcting.preprocessed:
        path = files[0].image.path
        visit = dataclasses.replace(visit, mask=mask_beside(path), realigned=qsiprep_version(path) is not None)
    if correcting.preprocessed or "fieldmaps" in correcting.ignore:
        return visit, skipped + runs.left
    maps, unused = field_maps(layout, folder, runs.merged, fields, describe)
    reverse, broken = with_b0s(runs.reverse + maps, settings.reading)
    return dataclasses.replace(visit, reversed_runs=reverse), skipped + runs.left + unused + broken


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
