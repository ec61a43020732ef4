"""One person against the controls, along every bundle at once.

Each bundle is averaged over windows from its whole length down to a sixteenth. In each, the person's distance from the
controls' regression on the covariates is a t (Crawford and Garthwaite 2007). The most extreme window is then ranked
among the most extreme windows of the controls, which corrects for nodes and bundles and assumes no distribution.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.stats.cohort import Design
from tractlapse.stats.panel import USUAL_SHARE, Curves

FEWEST_CONTROLS, FEWEST_FREEDOM = 8, 4
FEWEST_FOR_RANKS = 20  # with fewer, no rank could reach 0.05
HALVINGS = 4
UNEXPECTED = 1.0  # what a t must make up for when its sign is not that of damage
ROTATIONS = 2000
OUTSIDE = "not computed: the controls do not cover this person's covariates"


@dataclass(frozen=True)
class Departure:
    """One bundle of one person, at the window that departs most."""

    subject: str
    visit: str
    bundle: str
    controls: int = 0
    note: str = ""
    window: tuple[int, int] | None = None  # the first and the last node
    estimate: float | None = None  # the person less what the controls predict
    margin: float | None = None  # half the width of its 95 % interval, uncorrected
    z: float | None = None
    p: float | None = None
    node_z: FloatArray | None = None


@dataclass(frozen=True)
class _Windows:
    bundles: IntArray
    ends: IntArray  # (windows, 2)
    penalties: FloatArray  # infinite for single nodes that are only shown
    values: FloatArray  # (windows, subjects), NaN where too little of the window was measured


def against_controls(
    bundles: Mapping[str, Curves], design: Design, damage: int = 0, seed: int = 0, only: Sequence[str] = ()
) -> list[Departure]:
    """The first visit of everyone, or `only` of these. `damage` is the sign of harm, if that is known."""
    visits = _first_visits(bundles, design)
    people, named = list(visits), design.groups.control is not None
    control = np.array([named and design.groups.of.get(who) == design.groups.control for who in people], bool)
    blank = {
        index: [Departure(who, visits[who], name, int(control.sum())) for name in bundles]
        for index, who in enumerate(people)
        if not only or who in only
    }
    traits = np.c_[np.ones(len(people)), design.nuisance(people)]
    if control.sum() < (need := max(FEWEST_CONTROLS, traits.shape[1] + FEWEST_FREEDOM + 1)):
        why = f"{need} controls" if named else "a group named like a control, or --control-group"
        return [replace(one, note=f"not computed: needs {why}") for own in blank.values() for one in own]
    windows = _windows([_first_values(curves, visits) for curves in bundles.values()], control)
    results = []
    for index, own in blank.items():
        others = np.flatnonzero(control & (np.arange(len(people)) != index))
        results += _person(own, windows, traits, np.r_[others, index], damage, seed, control.sum() >= FEWEST_FOR_RANKS)
    return results


def _first_visits(bundles: Mapping[str, Curves], design: Design) -> dict[str, str]:
    """A person needs no group to be compared with the controls."""
    first = {}
    for who in (who for who in design.times if who in design.covariates):
        every = (curves.get(who, {}).items() for curves in bundles.values())
        if measured := {visit for own in every for visit, values in own if np.isfinite(values).any()}:
            first[who] = next(visit for visit in design.times[who] if visit in measured)
    return first


def _first_values(curves: Curves, visits: Mapping[str, str]) -> FloatArray:
    nodes = max((np.size(values) for own in curves.values() for values in own.values()), default=1)
    values = np.array([np.broadcast_to(curves.get(who, {}).get(visit, np.nan), nodes) for who, visit in visits.items()])
    return np.where(np.isfinite(values), values, np.nan)


def _windows(profiles: Sequence[FloatArray], control: BoolArray) -> _Windows:
    parts = []
    for index, values in enumerate(profiles):
        nodes, known = values.shape[1], np.isfinite(values)
        known &= known[control].mean(0) >= USUAL_SHARE
        # Without the controls' mean profile, a missing node would shift its window.
        centred = np.where(known, values - ratio(np.nansum(values[control], 0), known[control].sum(0)), 0)
        widths = sorted({max(round(nodes / 2**step), 1) for step in range(HALVINGS + 1)})
        places = [np.linspace(0, nodes - width, round(2 * nodes / width) - 1).round() for width in widths]
        tested = [(start, width) for some, width in zip(places, widths, strict=True) for start in np.unique(some)]
        starts, sizes = np.array([*tested, *((node, 1) for node in range(nodes))], int).T
        inside = 1.0 * ((np.arange(nodes) >= starts[:, None]) & (np.arange(nodes) < (starts + sizes)[:, None]))
        counts = inside @ known.T
        enough = counts >= np.maximum(USUAL_SHARE * inside @ known.any(0), 1)[:, None]
        # Short windows are many, so each must be more extreme (Dümbgen and Spokoiny 2001).
        penalties = np.where(np.arange(len(sizes)) < len(tested), np.sqrt(2 + 2 * np.log(nodes / sizes)), np.inf)
        means = np.where(enough, ratio(inside @ centred.T, counts), np.nan)
        parts.append((np.full(len(sizes), index), np.c_[starts, starts + sizes - 1], penalties, means))
    return _Windows(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _person(
    blank: Sequence[Departure],
    windows: _Windows,
    traits: FloatArray,
    pool: IntArray,
    damage: int,
    seed: int,
    ranked: bool,
) -> list[Departure]:
    """`pool` is the controls and, last, the person. All are treated alike, which is what makes the rank exact."""
    from scipy import special

    values = windows.values[:, pool]
    t, estimates, residuals, df = _deleted(values, traits[pool])
    usable = np.isfinite(t[:, -1]) & np.isfinite(windows.penalties)
    scores = _scores(t, windows.penalties, damage)
    if ranked or not usable.any():
        null = scores[usable, :-1].max(0, initial=-np.inf)
        null = null[np.isfinite(null)]  # a control that lacks all of this person's windows is no yardstick
    else:
        rotated = _rotated(residuals[usable], traits[pool], df[usable], seed)
        null = _scores(rotated, windows.penalties[usable], damage).max(0)
    note = "" if ranked else f"with under {FEWEST_FOR_RANKS} controls, p assumes normal values"
    results = []
    for index, one in enumerate(blank):
        own = windows.bundles == index
        if not len(candidates := np.flatnonzero(own & usable)):
            enough = (own & np.isfinite(values[:, -1]) & (df >= FEWEST_FREEDOM) & residuals.any(1)).any()
            results.append(replace(one, note=OUTSIDE if enough else "not computed: too few values in this bundle"))
            continue
        best = candidates[scores[candidates, -1].argmax()]
        z, estimate = float(t[best, -1]), float(estimates[best, 0])
        found = replace(one, controls=int(np.isfinite(values[best, :-1]).sum()), note=note, z=z, estimate=estimate)
        results.append(
            replace(
                found,
                window=(int(windows.ends[best, 0]), int(windows.ends[best, 1])),
                margin=float(estimates[best, 1] * special.stdtrit(df[best], 0.975)),
                p=float((1 + (null >= scores[best, -1]).sum()) / (1 + len(null))),
                node_z=t[own & np.isinf(windows.penalties), -1].astype(np.float32),
            )
        )
    return results


def _deleted(values: FloatArray, traits: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Each subject's t against the regression of the others, the last one's difference and error, residuals and df."""
    known = np.isfinite(values)
    patterns, which = np.unique(np.packbits(known, 1), axis=0, return_inverse=True)
    designs = np.unpackbits(patterns, 1, len(traits))[..., None] * traits
    axes, sizes, _ = np.linalg.svd(designs, full_matrices=False)
    axes = (axes * (sizes > 1e-8 * sizes.max())[:, None])[which.ravel()]
    filled = np.nan_to_num(values)
    residuals = (filled - np.einsum("wsc,wc->ws", axes, np.einsum("wsc,ws->wc", axes, filled))) * known
    free, df = 1 - (axes**2).sum(2), known.sum(1) - np.rint((axes**2).sum((1, 2))) - 1
    sound = known & (free > 1e-6) & (df >= FEWEST_FREEDOM)[:, None]
    free, total = np.where(sound, free, np.nan), (residuals**2).sum(1, keepdims=True)
    variance = np.maximum(total - residuals**2 / free, 1e-12 * total) / np.maximum(df, 1)[:, None]
    errors = np.sqrt(np.where(total > 1e-24, variance, np.nan) / free)
    differences = residuals / free
    return differences / errors, np.c_[differences[:, -1], errors[:, -1]], residuals, df


def _scores(t: FloatArray, penalties: FloatArray, damage: int) -> FloatArray:
    scores = np.abs(t) - penalties[:, None] - UNEXPECTED * (damage * t < 0)
    return np.where(np.isnan(scores), -np.inf, scores)


def _rotated(residuals: FloatArray, traits: FloatArray, df: FloatArray, seed: int) -> FloatArray:
    """t (windows, draws) of imagined people: normal residuals look alike from every side (Langsrud 2005)."""
    draws = np.random.default_rng(seed).normal(size=(len(traits), ROTATIONS))
    draws -= traits @ np.linalg.lstsq(traits, draws)[0]
    cosines = (residuals / np.linalg.norm(residuals, axis=1, keepdims=True)) @ (draws / np.linalg.norm(draws, axis=0))
    return np.asarray(cosines * np.sqrt(df[:, None] / np.maximum(1 - cosines**2, 1e-12)))
