"""Tract protocols: AND and NOT gates in MNI millimetres, read from TOML."""

import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from tractlapse.anatomy._courses import built_in_courses
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.geometry import Volume
from tractlapse.core.subjects import Source
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.storage.text import MAX_TOML_BYTES, parse_toml, read_text

BUILT_IN = Path(__file__).with_name("protocols.toml")
NAME = re.compile(r"[A-Za-z][A-Za-z0-9]{0,47}")  # names become parts of BIDS file names
RESERVED = {"nan", "inf", "infinity", "true", "false"}  # a table's reader would not take these for names
ALL = "all"
REMEDY = "See the protocol format in docs/bundles.md"
UNBOUNDED_MM, THINNEST_MM = 1000.0, 2.0


@dataclass(frozen=True)
class Shape:
    """A box, the ellipsoid inside it, or the part of a mask inside it."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    ellipsoid: bool = False
    mask: Source | None = None
    mirrored: bool = False

    def contains(self, points: FloatArray) -> BoolArray:
        rows: IntArray | None = None
        signs = np.array([-1 if self.mirrored else 1, 1, 1])
        # The thinnest extent first, since it leaves the fewest points to test.
        for axis in np.argsort(np.subtract(self.high, self.low)):
            along = points[:, axis] if rows is None else points[rows, axis]
            along = along if signs[axis] > 0 else -along
            within = (along >= self.low[axis]) & (along < self.high[axis])
            rows = np.flatnonzero(within) if rows is None else rows[within]
        assert rows is not None
        if self.ellipsoid:
            offsets = (2 * points[rows] * signs - np.add(self.low, self.high)) / np.subtract(self.high, self.low)
            rows = rows[(offsets**2).sum(1) <= 1]
        if self.mask:
            rows = rows[_thickened(self.mask).sample(points[rows] * signs, order=0) > 0]
        inside = np.zeros(len(points), bool)
        inside[rows] = True
        return inside


@dataclass(frozen=True)
class Gate:
    name: str
    required: bool  # AND, or else NOT
    shapes: tuple[Shape, ...] = ()

    @property
    def label(self) -> str:
        return f"{'and' if self.required else 'not'}-{self.name}"

    def contains(self, points: FloatArray) -> BoolArray:
        return np.asarray(np.any([shape.contains(points) for shape in self.shapes], 0))


@dataclass(frozen=True)
class Protocol:
    name: str  # "CorticospinalLeft"
    title: str  # "Left corticospinal tract"
    gates: tuple[Gate, ...]  # the AND gates first, in the order in which the bundle runs through them
    clip: bool = False  # keep only the part between the first and the last AND gate
    start: str = ""  # where the first AND gate lies, in words
    pathway: bool = False  # one of the anatomy's, which is found by its course and has no gates


def load_protocols(extra: Path | None = None, wanted: Sequence[str] = ()) -> tuple[Protocol, ...]:
    """The built-in protocols, replaced or extended by those in `extra`.

    If any are `wanted`, only those. They may also name the anatomy's other pathways, or be "all".
    """
    known = {one.name.lower(): one for path in (BUILT_IN, extra) if path for one in read_protocols(path)}
    if not wanted:
        return tuple(known.values())
    for course in built_in_courses():
        known.setdefault(course.name.lower(), Protocol(course.name, course.title, (), start=course.start, pathway=True))
    chosen = set()
    for name in wanted:
        matches = {name.lower() + side for side in ("", "left", "right")} & set(known)
        if not matches and name.lower() != ALL:
            names = ", ".join(dict.fromkeys(re.sub("(Left|Right)$", "", one.name) for one in known.values()))
            raise InputError(f"--bundles: there is no protocol named {name}. Give {ALL}, or choose from {names}.")
        chosen |= matches or set(known)
    return tuple(one for name, one in known.items() if name in chosen)


def read_protocols(path: Path) -> list[Protocol]:
    try:
        tables = parse_toml(path, read_text(path, MAX_TOML_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise bad_file(path, f"is not valid TOML ({error})", REMEDY) from error
    protocols = []
    for name, table in tables.items():
        try:
            protocols += _protocols(name, table, path.parent)
        except ValueError as error:
            raise bad_file(path, f"[{name}] {error}", REMEDY) from error
    if len({one.name.lower() for one in protocols}) < len(protocols) or not protocols:
        raise bad_file(path, "names a bundle twice" if protocols else "holds no protocol", REMEDY)
    return protocols


def _protocols(name: str, table: Any, folder: Path) -> list[Protocol]:
    _check_name(name)
    _check_keys(table, {"title": str, "sides": bool, "start": str, "clip": bool, "and": dict, "not": dict})
    gates = tuple(
        _gate(gate, kind == "and", shapes, folder)
        for kind in ("and", "not")
        for gate, shapes in table.get(kind, {}).items()
    )
    if len({gate.label.lower() for gate in gates}) < len(gates):
        raise ValueError("names a gate twice")
    if sum(gate.required for gate in gates) < 1 + table.get("clip", False):
        raise ValueError("needs two `and` gates to clip between" if table.get("clip") else "needs an `and` gate")
    title = table.get("title") or name
    right = Protocol(name, title[0].upper() + title[1:], gates, table.get("clip", False), table.get("start", ""))
    if not table.get("sides"):
        return [right]
    mirrored = tuple(replace(gate, shapes=tuple(replace(one, mirrored=True) for one in gate.shapes)) for gate in gates)
    return [
        replace(right, name=f"{name}Left", title=f"Left {title}", gates=mirrored),
        replace(right, name=f"{name}Right", title=f"Right {title}"),
    ]


def _gate(name: str, required: bool, shapes: Any, folder: Path) -> Gate:
    _check_name(name)
    try:
        if not (listed := shapes if isinstance(shapes, list) else [shapes]):
            raise ValueError("has no shape")
        return Gate(name, required, tuple(_shape(shape, folder) for shape in listed))
    except ValueError as error:
        raise ValueError(f"gate {name} {error}") from error


def _shape(table: Any, folder: Path) -> Shape:
    _check_keys(table, {"x": list, "y": list, "z": list, "shape": str, "mask": str})
    if (kind := table.get("shape", "box")) not in ("box", "ellipsoid"):
        raise ValueError(f"has the shape {kind}, which is neither box nor ellipsoid")
    given = sum(axis in table for axis in "xyz")
    if (kind == "ellipsoid" and given < 3) or not (given or "mask" in table):
        raise ValueError("needs x, y and z" if kind == "ellipsoid" else "needs an extent or a mask")
    extents = [table.get(axis, [-UNBOUNDED_MM, UNBOUNDED_MM]) for axis in "xyz"]
    for axis, extent in zip("xyz", extents, strict=True):
        numbers = all(type(value) in (int, float) and abs(value) <= UNBOUNDED_MM for value in extent)
        if not (len(extent) == 2 and numbers and extent[0] < extent[1]):
            raise ValueError(f"needs {axis} = [low, high] in mm, with low below high")
    low, high = (tuple(float(extent[end]) for extent in extents) for end in range(2))
    if "mask" in table and not (folder / table["mask"]).is_file():
        raise ValueError(f"names the mask {table['mask']}, which is not in {folder}")
    return Shape(low, high, kind == "ellipsoid", Source(folder / table["mask"]) if "mask" in table else None)


def _check_name(name: str) -> None:
    if not NAME.fullmatch(name) or name.lower() in RESERVED:
        raise ValueError(f"uses the name {name!r}; a name is a letter followed by up to 47 letters and digits")


def _check_keys(table: Any, kinds: Mapping[str, type]) -> None:
    if not isinstance(table, dict):
        raise ValueError("is not a table")
    for key, value in table.items():
        if key not in kinds:
            raise ValueError(f"has the unknown key {key}; the keys are {', '.join(kinds)}")
        if not isinstance(value, kinds[key]):
            raise ValueError(f"has a {type(value).__name__} for {key}, which takes a {kinds[key].__name__}")


def _thickened(source: Source) -> Volume:
    """The mask, grown where its voxels are fine, so that a gate of one slice has no holes on a coarser grid."""
    mask = read_volume(source.path)
    reach = [math.ceil((THINNEST_MM / size - 1) / 2 - 1e-6) for size in mask.grid.voxel_mm]
    affine = mask.affine.copy()
    affine[:3, 3] -= affine[:3, :3] @ reach
    padded = np.pad(mask.data > 0, np.c_[reach, reach])
    return Volume(scipy.ndimage.maximum_filter(padded, [2 * one + 1 for one in reach]), affine)
