"""Reading a user's parcellation: a label image in MNI space, and the names beside it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tractlapse.anatomy._atlas import identities_of
from tractlapse.core.arrays import FloatArray, IntArray
from tractlapse.core.errors import bad_file
from tractlapse.core.filters import distance_to
from tractlapse.core.geometry import Volume
from tractlapse.io.imaging.images import image_stem, read_volume
from tractlapse.io.storage.text import read_text
from tractlapse.io.tabular._reader import find_header
from tractlapse.registration.mni import mni_tissues

TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".lut", ".nii.txt", "_LUT.txt", "_lut.txt", "_order.txt", "_labels.txt")
INDEX_COLUMNS, NAME_COLUMNS = ("index", "id", "roi label", "value", "label"), ("name", "roi name", "region", "label")
LUT_LINE = re.compile(r'\s*(\d+)[\s,;]+(?:(?:[-\d.]+\s+)+"([^"]+)"|"([^"]+)"|(.+?)(?:[\s,;]+[-\d.]+)*[\s,;]*$)')
LARGEST_LABEL = 1 << 24  # float32 holds every whole number up to this
MOST_REGIONS = 1000
MARGIN_MM, LEAST_INSIDE = 5.0, 0.95  # of the labelled voxels, this near to the template's brain
WHOLE_CORTEX_MM, OUTLINE_MM = (115.0, 145.0), 10.0  # labels this wide and long must end this near to where it does
TO_MNI = "Give a parcellation in MNI space, or carry this one there with nearest-neighbour interpolation"
NAMING = "Give each label a row, in a BIDS table with the columns index and name, or as `1 Name` in a lookup table"


@dataclass(frozen=True)
class Parcellation:
    labels: Volume  # whole numbers in MNI space; 0 is no parcel
    names: dict[int, str]  # of every label in the image


def find_names_table(image: Path) -> Path:
    if not image.is_file():
        raise bad_file(image, "is not a file", "Give --parcellation a label image in MNI space")
    if not (table := _names_beside(image)):
        raise bad_file(image, f"has no names beside it, as {image_stem(image)}.tsv or {image_stem(image)}.txt", NAMING)
    return table


def _names_beside(image: Path) -> Path | None:
    """The table with the image's own name, or else the BIDS table whose entities are all among the image's."""
    stem = image_stem(image)
    shared = [one for one in sorted(image.parent.glob("*dseg.tsv")) if set(one.stem.split("_")) <= set(stem.split("_"))]
    own = [image.with_name(stem + ending) for ending in TABLE_ENDINGS]
    return next((path for path in [*own, *sorted(shared, key=lambda one: -len(one.name))] if path.is_file()), None)


def read_parcellation(image: Path, table: Path | None = None) -> Parcellation:
    table = table or find_names_table(image)
    volume = read_volume(image)
    labels = np.rint(volume.data)
    if np.abs(labels - volume.data).max() > 0.01 or labels.min() < 0 or labels.max() > LARGEST_LABEL:
        raise bad_file(image, "holds values that are not labels, which are whole numbers from 0", TO_MNI)
    volume = Volume(labels.astype(np.int32), volume.affine)
    own, names = volume.data[volume.data > 0], _read_names(table)
    if len(present := np.unique(own).tolist()) < 2:
        raise bad_file(image, "holds fewer than two parcels", "Give a label image with a number for each parcel")
    if unnamed := [label for label in present if label not in names]:
        raise bad_file(table, f"has no name for {len(unnamed)} of the labels of {image.name}, as {unnamed[0]}", NAMING)
    names, points = {label: names[label] for label in present}, volume.grid.points(volume.data > 0)
    if cause := _misplacement(image, points) or _mirroring(points, own, names):
        raise bad_file(image, f"is not in MNI space: {cause}", TO_MNI)
    return Parcellation(volume, names)


def _read_names(path: Path) -> dict[int, str]:
    text = read_text(path)

    def columns(header: list[str]) -> tuple[int, int] | None:
        lower = [name.strip().lower() for name in header]
        index = next((lower.index(name) for name in INDEX_COLUMNS if name in lower), None)
        name = next((lower.index(name) for name in NAME_COLUMNS if name in lower), None)
        return None if index is None or name is None or index == name else (index, name)

    table = find_header(path, text, lambda header: columns(header) is not None, ("\t", ";", ","))
    if table and (chosen := columns(table.names)):
        pairs = [(cells[chosen[0]].strip(), cells[chosen[1]].strip()) for _, cells in table.rows()]
    else:
        lines = (LUT_LINE.match(line[:500]) for line in text.splitlines())
        pairs = [(one[1], one[2] or one[3] or one[4]) for one in lines if one]
    names: dict[int, str] = {}
    for index, name in pairs:
        if not index.isdecimal():
            raise bad_file(path, f"has the index {index!r}, which is not a whole number", NAMING)
        if name and names.setdefault(int(index), name) != name:
            raise bad_file(path, f"has two names for label {index}", NAMING)
    return names


def _misplacement(image: Path, points: FloatArray) -> str:
    """Headers' space codes are too often wrong to go by, so the labels' own place decides."""
    named = re.search(r"(?:^|_)space-([A-Za-z0-9]+)", image.name)
    if named and not re.match("mni|icbm|fsl", named[1], re.IGNORECASE):
        return f"its name says space-{named[1]}"
    maps = mni_tissues()
    grid = maps.grey.grid
    near = Volume(distance_to(maps.brain, grid.voxel_mm, MARGIN_MM) <= MARGIN_MM, grid.affine)
    if (inside := float(near.sample(points, 0).mean())) < LEAST_INSIDE:
        return f"{100 * (1 - inside):.0f} % of its parcels' volume lies outside the template's brain"
    own, standard = (np.percentile(one, (0.05, 99.95), axis=0) for one in (points, grid.points(maps.brain)))
    # The bottom is left out, since many parcellations have no cerebellum.
    gap = float(np.r_[np.abs(own - standard)[0, :2], np.abs(own - standard)[1]].max())
    if ((own[1] - own[0])[:2] > WHOLE_CORTEX_MM).all() and gap > OUTLINE_MM:
        return f"its outline is {gap:.0f} mm from the template's"
    return ""


def _mirroring(points: FloatArray, labels: IntArray, names: dict[int, str]) -> str:
    sides = identities_of(list(dict.fromkeys(names.values())))
    signs = np.array([{"left": -1, "right": 1, "both": 0}[sides[name][2]] for name in names.values()])
    expected = signs[np.searchsorted(list(names), labels)]
    wrong = np.sum(expected * points[:, 0] < 0) > 0.8 * np.count_nonzero(expected)
    return "the parcels that are named left and right lie on the other side" if wrong else ""


def labels_of(image: Volume, title: str, table: Path | None, file: Path | str) -> tuple[Volume, dict[int, str]]:
    """A user's regions and their names. A mask, or an image of probabilities, is one region with the file's title."""
    whole = np.abs(np.rint(image.data) - image.data).max() <= 0.01
    if image.data.min() < 0 or image.data.max() > LARGEST_LABEL or not (whole or image.data.max() <= 1.01):
        raise bad_file(file, "holds values that are not labels", "Resample it with nearest-neighbour interpolation")
    labels = np.rint(image.data).astype(np.int32)
    present = np.unique(labels[labels > 0]).tolist()
    if not 0 < len(present) <= MOST_REGIONS:
        raise bad_file(file, f"holds {len(present)} labels", f"Give a mask, or up to {MOST_REGIONS} labels")
    known = _read_names(table) if table else {}
    names = {label: known.get(label, f"{title} {label}" if present[1:] else title) for label in present}
    return Volume(labels, image.affine), names
