"""A user's named bundles in MNI space, as the subject's pathways."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from tractlapse.anatomy._courses import Side, built_in_courses, names_matching
from tractlapse.anatomy._pathways import (
    EXPECTED_SHARE,
    KEPT_STREAMLINES,
    LEAST_COVERED,
    Anatomy,
    Pathway,
    fibre_shares,
    saturated,
)
from tractlapse.anatomy._peaks import Peaks
from tractlapse.anatomy._tracing import corridor_around, visits
from tractlapse.core._gathering import rows_of
from tractlapse.core.arrays import FloatArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.standard import MniMap

RADIUS_MM, STEP_MM = 2.5, 2.0  # around each streamline, and along it
MOST_POINTS = 200
# A word of its own, after a separator or as a capital in running letters: AF_L, lh.cst, CingulumL_Frontal, LeftArcuate.
SIDE = re.compile(
    r"(?<![A-Za-z])(?i:left|right|lh|rh|l|r)(?![A-Za-z])"
    r"|(?:Left|Right|(?<![A-Za-z])(?:left|right))(?![a-z])|(?<=[a-z])[LR](?![A-Za-z])"
)
NONE_INSIDE = "none of the atlas's bundles lies in the scanned brain; are they in MNI space?"


def atlas_pathways(peaks: Peaks, mni: MniMap, bundles: Mapping[str, Streamlines], threads: int = 1) -> Anatomy:
    """`bundles` are in MNI space, by title. They are carried to the subject, and not tracked again."""
    rows, identities = rows_of(peaks.mask), identities_of(list(bundles))

    def carry(title: str) -> Pathway:
        bundle, none = bundles[title], np.empty(0, np.float32)
        lines, covered = Streamlines.joined([]), 0.0
        if len(bundle):
            standard = even_curves(bundle.keep(bundle.spread(KEPT_STREAMLINES)))
            curves = mni.warp.apply(standard.reshape(-1, 3)).reshape(standard.shape)
            corridor = corridor_around(curves, np.full(len(curves[0]), RADIUS_MM * peaks.grid.scale), peaks.grid, rows)
            lines, covered = Streamlines.from_list(list(curves)), corridor.covered
        if covered < LEAST_COVERED:
            return Pathway(*identities[title], title, "outside", covered, lines, np.empty(0, np.int32), none, none)
        passed = saturated(visits(lines, corridor, peaks.grid, rows))
        presence = EXPECTED_SHARE * corridor.nearness**2 + (1 - EXPECTED_SHARE) * passed
        return Pathway(*identities[title], title, "atlas", covered, lines, *fibre_shares(corridor, presence, peaks))

    pathways = tuple(map_threads(carry, list(bundles), threads))
    if all(one.basis == "outside" for one in pathways):
        return Anatomy(peaks, mni, doubt=NONE_INSIDE)
    return Anatomy(peaks, mni, pathways)


def identities_of(titles: list[str]) -> dict[str, tuple[str, str, Side]]:
    """Each title's name, family and side. Families are numbered where two titles would get one name."""
    found: dict[str, tuple[str, str, Side]] = {}
    for title in titles:
        sides = {word[0].lower() for word in SIDE.findall(title)}
        side: Side = "left" if sides == {"l"} else "right" if sides == {"r"} else "both"
        rest, ending = (title, "") if side == "both" else (SIDE.sub("", title), side.capitalize())
        family = stem = "".join(filter(str.isalnum, rest)) or "Bundle"
        taken, number = {name.lower() for name, _, _ in found.values()}, 1
        while (family + ending).lower() in taken:
            number += 1
            family = f"{stem}{number}"
        found[title] = (family + ending, family, side)
    return found


def even_curves(lines: Streamlines) -> FloatArray:
    """(streamlines, points, 3), evenly spaced, and all running the way of the bundle's longest axis."""
    arcs = [np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))] for line in lines]
    places = np.linspace(0, 1, int(np.clip(max(arc[-1] for arc in arcs) / STEP_MM, 3, MOST_POINTS)))
    curves = np.array(
        [[np.interp(places * arc[-1], arc, axis) for axis in line.T] for line, arc in zip(lines, arcs, strict=True)]
    ).transpose(0, 2, 1)
    chords = curves[:, -1] - curves[:, 0]
    axis = np.linalg.eigh(chords.T @ chords)[1][:, -1]
    backwards = chords @ axis * np.sign(axis[np.abs(axis).argmax()]) < 0
    return np.asarray(np.where(backwards[:, None, None], curves[:, ::-1], curves))


def require_pathways(wanted: Sequence[str], atlas: Iterable[str] = (), flag: str = "--expect") -> None:
    """Refuse a word that names no pathway: none of the bundles of the user's `atlas`, or else no built-in one."""
    if wanted:
        own = {name: family for name, family, _ in identities_of(list(atlas)).values()}
        names_matching(wanted, own or {one.name: one.family for one in built_in_courses()}, flag)
