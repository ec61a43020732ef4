"""Finding users' own masks, regions and bundles, and telling in whose world each lies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.geometry import Grid, transform
from tractlapse.core.subjects import Outline, Skipped, Source, Subject, Visit
from tractlapse.io.imaging.images import read_header
from tractlapse.io.imaging.masks import Anatomical, _drawn_on, _first_match
from tractlapse.io.imaging.tracts import ENDINGS, find_tracts

OUTLINE_LABELS = ("cavity", "resection", "tumour", "tumor")
IN_MNI = re.compile(r"(?<![a-z])(mni|icbm)", re.IGNORECASE)
# The boxes of the templates that FSL, and that the ICBM 2009 releases, come in.
MNI_BOXES = np.array([[[-90, -126, -72], [90, 90, 108]], [[-97, -133, -75], [97, 97, 115]]])
BOX_MM = 4.0


@dataclass(frozen=True)
class OwnFile:
    source: Source
    name: str
    visit: str | None  # in whose world it lies; None for MNI space
    drawn_on: Anatomical | None = None  # None: the scan itself


def find_outlines(folders: Sequence[Path], visit: Visit) -> tuple[Outline, ...]:
    """A visit's `*_label-cavity_mask` and the like, from the first of its `folders` that has each."""
    found = []
    for label in OUTLINE_LABELS:
        matches = (_first_match(folder, (f"*_label-{label}_*mask", f"*_label-{label}_*roi")) for folder in folders)
        if path := next(filter(None, matches), None):
            found.append(Outline(Source(path), label, _drawn_on(path, visit)))
    return tuple(found)


def with_surgery(subject: Subject, t1ws: Sequence[Path], masks: Sequence[Path | None]) -> Subject:
    """A pair with its T1w images, and with the `masks` of the baseline and of the follow-up."""
    if len(t1ws) > 2:
        raise InputError(f"--t1w has {len(t1ws)} values; give one, or the baseline's and then the follow-up's.")
    grids = [read_header(path).grid if path else None for path in masks]
    images: list[Path | None] = [*t1ws, None, None][:2]
    t1w_grids = [read_header(path).grid for path in t1ws]
    if len(t1ws) == 1:
        # It is the baseline's, unless a mask shows whose it is.
        drawn = [grid is not None and same_axes(grid, t1w_grids[0]) for grid in grids]
        images = [t1ws[0] if own else None for own in (drawn if any(drawn) else (True, False))]
    visits, notes = list(subject.visits), list(subject.skipped)
    for index, (image, mask, grid) in enumerate(zip(images, masks, grids, strict=True)):
        visit = visits[index] = replace(visits[index], t1w=Source(image.absolute()) if image else None)
        if not mask or not grid:
            continue
        shared = [kind for kind, own in _grids(visit) if same_axes(grid, own)]
        if not shared and (is_mni_grid(grid) or IN_MNI.search(mask.name)):
            raise bad_file(mask, "is in a template's space", f"Give it as drawn on the {visit.label}'s scan or T1w")
        kind: Anatomical | None = shared[0] if shared else "T1w" if image else None
        if not shared:
            told = f"{mask.name} has a grid of its own, and is taken to overlay the {kind or 'scan'}."
            notes.append(Skipped(visit.label, f"{told} Check its outline in the report.", informs=True))
        visits[index] = replace(visit, outlines=(Outline(Source(mask.absolute()), "mask", kind),))
    return replace(subject, visits=tuple(visits), skipped=tuple(notes))


def find_regions(given: Path, subject: Subject) -> list[OwnFile]:
    """One image, or a subject's images in a folder that is laid out like the dataset."""
    if not given.is_dir():
        paths = [given]
    elif subject.label and not any(given.glob("sub-*")):
        raise bad_file(given, "holds no folder of a subject", "Give --regions one image, or a folder with sub-X/ses-Y/")
    else:
        paths = sorted((given / subject.label).rglob("[!.]*.nii*"))
    return [_located_image(path, subject) for path in paths if not _is_anothers(path, subject)]


def find_own_bundles(given: Path, subject: Subject) -> list[OwnFile]:
    """Streamlines have no grid to tell their world by. They are the baseline's, unless their path says otherwise."""
    if not given.is_dir():
        if not (ending := next((one for one in ENDINGS if given.name.lower().endswith(one)), "")):
            raise bad_file(given, "is not a .tck, .trk or .trx file", "Give one of these, or a folder of them")
        home, paths = given.parent, {given.name[: -len(ending)]: given}
    elif subject.label and any(given.glob("sub-*/")):
        home, paths = given, find_tracts(given / subject.label) if (given / subject.label).is_dir() else {}
    else:
        home, paths = given.parent, find_tracts(given)
    found: dict[str, OwnFile] = {}
    order = [None, *(visit.label for visit in subject.visits)]
    for stem, path in paths.items():
        said = path.relative_to(home).as_posix()
        if _is_anothers(path, subject):
            continue
        named = _named_visit(said, subject)
        if not named and (session := re.search(r"ses-[A-Za-z0-9]+", said)) and subject.label:
            if given.is_dir():
                continue
            raise bad_file(path, f"is for {session[0]}, which this run does not use", "Give another visit's")
        visit = None if IN_MNI.search(said) else named.label if named else subject.baseline
        own = OwnFile(Source(path), plain_name(stem.rsplit("/")[-1]), visit)
        # A bundle that was tracked at several visits is taken from the earliest.
        found[own.name] = min(found.get(own.name, own), own, key=lambda one: order.index(one.visit))
    return list(found.values())


def plain_name(stem: str) -> str:
    """A file's name without the parts that differ between subjects, so that a cohort's names agree."""
    if named := re.search(r"(?:^|_)(?:tract|bundle|label)-([A-Za-z0-9]+)", stem):
        side = re.search(r"_hemi-([LR])(?:_|$)", stem)
        return named[1] + (f"_{side[1]}" if side else "")
    return re.sub(r"(^|_)((sub|ses|space|res)-[^_]+|tractogram|mask|dseg)(?=_|$)", "", stem).strip("_") or "Own"


def same_axes(one: Grid, other: Grid) -> bool:
    """Whether two grids have the same voxels, in any order and however each is cropped."""
    to_other = np.linalg.solve(other.affine, one.affine)
    whole = np.allclose(to_other, np.rint(to_other), atol=0.02)
    return bool(whole and np.abs(np.rint(to_other[:3, :3])).sum() == 3)


def is_mni_grid(grid: Grid) -> bool:
    upright = (np.abs(grid.affine[:3, :3]) > 1e-3).sum() == 3
    return bool(upright and (np.abs(_box(grid) - MNI_BOXES).max((1, 2)) <= BOX_MM).any())


def _box(grid: Grid) -> np.ndarray:
    return np.sort(transform(grid.affine, np.array([(0, 0, 0), np.subtract(grid.shape, 1)], float)), axis=0)


def _grids(visit: Visit) -> list[tuple[Anatomical | None, Grid]]:
    images: dict[Anatomical | None, Source | None] = {None: visit.runs[0].image if visit.runs else None}
    images |= {"T1w": visit.t1w, "FLAIR": visit.flair, "T2w": visit.t2w}
    return [(kind, read_header(image.path).grid) for kind, image in images.items() if image]


def _named_visit(text: str, subject: Subject) -> Visit | None:
    words = set(re.split(r"[_./]", text))
    return next((visit for visit in subject.time_points if visit.label and visit.label in words), None)


def _is_anothers(path: Path, subject: Subject) -> bool:
    named = re.match(r"sub-[A-Za-z0-9]+", path.name)
    return bool(subject.label and named and named[0] != subject.label)


def _located_image(path: Path, subject: Subject) -> OwnFile:
    """Headers' space codes are too often wrong to go by, so the name decides, and else the grid."""
    grid, name = read_header(path).grid, plain_name(re.sub(r"\.nii(\.gz)?$", "", path.name))
    if IN_MNI.search(path.name):
        return OwnFile(Source(path), name, None)
    named = _named_visit("/".join(path.parts[-3:]) if subject.label else path.name, subject)
    visits = [named] if named else sorted(subject.time_points, key=lambda visit: visit.label != subject.baseline)
    shared = [(visit, kind, own) for visit in visits for kind, own in _grids(visit) if same_axes(grid, own)]
    exact = [one for one in shared if np.allclose(_box(grid), _box(one[2]), atol=0.1)]
    if is_mni_grid(grid) and not exact:
        return OwnFile(Source(path), name, None)
    remedy = "Give it on the grid of a visit's scan or T1w, or put space-MNI152 in its name if that is where it lies"
    if not shared:
        raise bad_file(path, "is on neither an MNI template's grid nor that of an image of this subject", remedy)
    if subject.label and subject.label not in re.split(r"[_/]", path.as_posix()):
        raise bad_file(path, "is in one subject's space, but does not say whose", "Begin its name with sub-X_")
    visit, kind, _ = (exact or shared)[0]
    return OwnFile(Source(path), name, visit.label, kind)
