"""Choosing each visit's runs with the subject's other visits in view, so that as many as possible can be compared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.io.imaging.polarity import Series, phase_cosine
from tractlapse.io.imaging.scans import MIN_DIRECTIONS
from tractlapse.io.studies.runs import difference, main_run

VOXEL_TOLERANCE = 0.02
BVAL_TOLERANCE, BVAL_SLACK, LEAST_BVAL = 0.03, 25.0, 600.0
ALIKE_COSINE = 0.5


@dataclass(frozen=True)
class _Choice:
    """A set of runs that can be merged, by its longest."""

    main: Series
    bvals: tuple[float, ...]


def shared_mains(found: Mapping[str, Sequence[Series]], preprocessed: bool) -> dict[str, Series]:
    """Each visit's main run: of the protocol that the most visits have, and among such, of the fullest."""
    waiting = {label: _choices(series, preprocessed) for label, series in found.items()}
    mains: dict[str, Series] = {}
    while waiting:
        agreements = [_agreeing(anchor, waiting, preprocessed) for own in waiting.values() for anchor in own]
        best = max(agreements, key=lambda chosen: (len(chosen), sum(len(one.bvals) for one in chosen.values())))
        mains |= {label: choice.main for label, choice in best.items()}
        waiting = {label: own for label, own in waiting.items() if label not in best}
    return mains


def shared_direction(runs: Mapping[str, Sequence[Series]], undistorted: Sequence[str]) -> dict[str, list[Series]]:
    """The visits that must go without correction of distortion, and the runs that each keeps.

    A corrected scan cannot be compared with a distorted one. So where a visit has no reversed image, the others of its
    protocol use only their runs of its direction, if more visits can then be compared and they are no majority.
    `runs` holds all that each visit could merge, its main run first.
    """

    def following(label: str) -> dict[str, list[Series]]:
        own = _merged(runs[label][0], runs[label])
        alike = [other for other in runs if _alike(own, _merged(runs[other][0], runs[other]), preprocessed=False)]
        kept = {other: [one for one in runs[other] if _same_way(own.main, one)] for other in alike}
        return {
            other: series
            for other, series in kept.items()
            if sum(one.weighted for one in series) >= MIN_DIRECTIONS and any(one.has_b0 for one in series)
        }

    best = max((following(label) for label in runs if label not in undistorted), key=len, default={})
    losing = {label: kept for label, kept in best.items() if label in undistorted}
    return losing if 2 * len(losing) <= len(best) > len(undistorted) else {}


def _choices(found: Sequence[Series], preprocessed: bool) -> list[_Choice]:
    """The visit's own favourite first."""
    choices: list[_Choice] = []
    while found:
        main = main_run(found, preprocessed)
        merged = [one for one in found if one is main or not difference(main, one, preprocessed=preprocessed)]
        found = [one for one in found if not any(one is other for other in merged)]
        usable = sum(one.weighted for one in merged) >= MIN_DIRECTIONS and any(one.has_b0 for one in merged)
        if not choices or (usable and main.keys.get("desc") == choices[0].main.keys.get("desc")):
            choices.append(_merged(main, merged))
    return choices


def _merged(main: Series, runs: Sequence[Series]) -> _Choice:
    return _Choice(main, tuple(bval for one in runs for bval in one.bvals))


def _agreeing(anchor: _Choice, choices: Mapping[str, Sequence[_Choice]], preprocessed: bool) -> dict[str, _Choice]:
    fitting = {
        label: [one for one in own if one is anchor or _alike(anchor, one, preprocessed=preprocessed)]
        for label, own in choices.items()
    }
    return {label: own[0] for label, own in fitting.items() if own}


def _alike(one: _Choice, other: _Choice, *, preprocessed: bool) -> bool:
    """Whether the headers promise a comparison: the same voxels and phase-encoding axis, and a shell in common."""
    sizes = [np.sort(choice.main.grid.voxel_mm) for choice in (one, other)]
    cosine = None if preprocessed else phase_cosine(one.main, other.main)
    if np.abs(np.log(sizes[0] / sizes[1])).max() > VOXEL_TOLERANCE or (
        cosine is not None and abs(cosine) < ALIKE_COSINE
    ):
        return False
    first, second = np.array(one.bvals), np.array(other.bvals)
    close = np.abs(first[:, None] - second) <= BVAL_SLACK + BVAL_TOLERANCE * second
    if min(close.any(0).sum(), close.any(1).sum()) < MIN_DIRECTIONS:
        return False
    return bool(first[close.any(1)].max() >= min(LEAST_BVAL, first.max(), second.max()))


def _same_way(one: Series, other: Series) -> bool:
    if one.sign and other.sign:
        return (phase_cosine(one, other) or 0) > ALIKE_COSINE
    return not (one.way and other.way) or one.way == other.way
