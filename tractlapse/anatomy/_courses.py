"""Where each pathway is expected to run, in MNI space."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray
from tractlapse.core.errors import InputError

DEFINITIONS = Path(__file__).with_name("pathways.toml")
ALONG_MM, ACROSS_MM = 2.5, 4.0  # between the points of a course
MIRROR = np.array([-1.0, 1, 1])

Side = Literal["left", "right", "both"]


@dataclass(frozen=True)
class Course:
    """A pathway as a sheaf of smooth curves, which all run from its start to its end."""

    family: str  # "Corticospinal", the same for both sides
    side: Side
    title: str  # "Left corticospinal tract"
    start: str  # where it begins, in words
    curves: FloatArray  # (curves, points, 3), MNI mm
    radii: FloatArray  # (points,): its half width around each curve, mm
    loose: bool = False  # a scan cannot pin down where it runs

    @property
    def name(self) -> str:
        """Letters and digits, as in "CorticospinalLeft"."""
        return self.family + ("" if self.side == "both" else self.side.capitalize())


def built_in_courses() -> list[Course]:
    tables = tomllib.loads(DEFINITIONS.read_text("utf-8"))
    return [course for family, table in tables.items() for course in _courses(family, table)]


def names_matching(wanted: Sequence[str], known: Mapping[str, str], flag: str) -> list[str]:
    """The names of `known`, a map from name to family, that `wanted` asks for.

    A word stands for one side (CorticospinalLeft), for both (Corticospinal), or for all whose family it begins or ends
    (Corticostriatal, Peduncle).
    """
    chosen: set[str] = set()
    for word in wanted:
        key = "".join(filter(str.isalnum, word)).lower()
        exact = {name for name, family in known.items() if key in (name.lower(), family.lower())}
        partly = {name for name, one in known.items() if one.lower().startswith(key) or one.lower().endswith(key)}
        if not exact and not (partly and len(key) >= 5):
            families = ", ".join(dict.fromkeys(known.values()))
            raise InputError(f"{flag}: there is no pathway named {word}. Choose from {families}; add Left or Right.")
        chosen |= exact or partly
    return [name for name in known if name in chosen]


def sheaf(lines: FloatArray, radii: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Smooth curves that fill the sheets between `lines` (lines, knots, 3), and the radius at each of their points."""
    filled = [lines[0]]
    for one, other in pairwise(lines):
        steps = max(1, int(np.ceil(np.linalg.norm(other - one, axis=1).max() / ACROSS_MM)))
        filled += [one + (other - one) * step / steps for step in range(1, steps + 1)]
    knots = np.r_[0, np.cumsum(np.linalg.norm(np.diff(lines, axis=1), axis=2).mean(0))]
    places = np.linspace(0, knots[-1], int(np.ceil(knots[-1] / ALONG_MM)) + 1)
    spline = scipy.interpolate.CubicSpline(knots, np.array(filled), axis=1, bc_type="natural")
    return spline(places), np.interp(places, knots, radii)


def _courses(family: str, table: Mapping[str, Any]) -> list[Course]:
    lines, title, start = np.array(table["lines"], float), table["title"], table["start"]
    radii, loose = np.broadcast_to(np.array(table["radius"], float), lines.shape[1]), table.get("loose", False)
    if table.get("commissure"):
        whole = np.concatenate([lines[:, :0:-1] * MIRROR, lines], axis=1)
        return [Course(family, "both", title.capitalize(), start, *sheaf(whole, np.r_[radii[:0:-1], radii]), loose)]
    curves, widths = sheaf(lines, radii)
    return [
        Course(family, "left", f"Left {title}", start, curves * MIRROR, widths, loose),
        Course(family, "right", f"Right {title}", start, curves, widths, loose),
    ]
