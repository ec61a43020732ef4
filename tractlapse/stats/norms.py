"""One person against the controls, along every bundle at once.

Each bundle is averaged over windows from its whole length down to a sixteenth. In each, the person's distance from the
controls' regression on the covariates is a t (Crawford and Garthwaite 2007). The most extreme window is then judged by
the most extreme windows of the controls, which corrects for nodes and bundles.

Real controls have a few wild nodes, where tracking strayed, and those would hide any mild disease. So two tamer tests
share the error with that one. Whole bundles' means are nearly normal, and are judged as such. And the long windows are
tested again with each node clipped and weighted by the inverse of the controls' variance there: for each bundle and
for left and right together, both as they are and relative to the person's other bundles.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.anatomy._atlas import identities_of
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.stats.cohort import Design, Groups
from tractlapse.stats.panel import USUAL_SHARE, Curves

FEWEST_CONTROLS, FEWEST_FREEDOM = 8, 4
FEWEST_FOR_TAILS = 20  # with fewer, the controls tell too little of how wild a healthy value can be
HALVINGS = 4
UNEXPECTED = 1.0  # what a t must make up for when its sign is not that of damage
ROTATIONS = 2000
CLIP = 1.5  # robust SDs of the controls
SPREAD_REACH = 0.04  # of a bundle's length: the σ over which a node's SD is pooled
BORROWED = 4.0  # controls' worth of the whole bundle's SD, in that of each node
FEWEST_FOR_A_LEVEL = 6  # bundles
FEWEST_NODES_TO_CLIP, CLIPPED_HALVINGS = 16, 2
BOTH_SIDES = 1.0  # what a t gains when left and right share it, as chance and faults of tracking seldom do
CLIPPED_SHARE, WHOLE_SHARE, EXPECTED_SHARE = 0.5, 0.3, 0.5  # of the error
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
    plain: IntArray  # the same stretch of the same bundle without clipping: for most windows, their own index


def against_controls(
    bundles: Mapping[str, Curves],
    design: Design,
    damage: int = 0,
    seed: int = 0,
    only: Sequence[str] = (),
    expected: Collection[str] = (),
) -> list[Departure]:
    """The first visit of everyone, or `only` of these. `damage` is the sign of harm, if that is known.

    The `expected` bundles have half of the error to themselves.
    """
    visits = _first_visits(bundles, design)
    people, named = list(visits), design.groups.healthy is not None
    control = np.array([named and design.groups.of.get(who) == design.groups.healthy for who in people], bool)
    blank = {
        index: [Departure(who, visits[who], name, int(control.sum())) for name in bundles]
        for index, who in enumerate(people)
        if not only or who in only
    }
    traits = np.c_[np.ones(len(people)), design.nuisance(people)]
    if control.sum() < (need := max(FEWEST_CONTROLS, traits.shape[1] + FEWEST_FREEDOM + 1)):
        why = needs_controls(design.groups, need)
        return [replace(one, note=f"not computed: needs {why}") for own in blank.values() for one in own]
    windows = _windows(
        [_first_values(curves, visits) for curves in bundles.values()], control, traits, _twins(list(bundles))
    )
    named_first = np.array([name in expected for name in bundles], bool)[windows.bundles]
    results = []
    for index, own in blank.items():
        others = np.flatnonzero(control & (np.arange(len(people)) != index))
        results += _person(own, windows, traits, np.r_[others, index], damage, seed, named_first)
    return results


def needs_controls(groups: Groups, count: int = FEWEST_CONTROLS) -> str:
    if groups.healthy:
        return f"{count} controls"
    if groups.control:
        return f"healthy controls, which {groups.control} is not taken to be; if it is, give --healthy-group"
    return "a group named like a control, or --control-group"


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


def _twins(names: list[str]) -> dict[int, int]:
    """For each bundle that has one, the same bundle of the other side."""
    sides = [(family, side) for _, family, side in identities_of(names).values()]
    other = {"left": "right", "right": "left"}
    wanted = [(family, other.get(side)) for family, side in sides]
    return {index: sides.index(twin) for index, twin in enumerate(wanted) if twin in sides}


def _windows(
    profiles: Sequence[FloatArray], control: BoolArray, traits: FloatArray, twins: Mapping[int, int]
) -> _Windows:
    parts, clipped, count = [], {}, 0
    for index, values in enumerate(profiles):
        nodes, known = values.shape[1], np.isfinite(values)
        known &= known[control].mean(0) >= USUAL_SHARE
        # Without the controls' mean profile, a missing node would shift its window.
        usual = ratio(np.nansum(values[control], 0), known[control].sum(0))
        centred = np.where(known, values - usual, 0)
        widths = sorted({max(round(nodes / 2**step), 1) for step in range(HALVINGS + 1)})
        places = [np.linspace(0, nodes - width, round(2 * nodes / width) - 1).round() for width in widths]
        tested = [(start, width) for some, width in zip(places, widths, strict=True) for start in np.unique(some)]
        starts, sizes = np.array([*tested, *((node, 1) for node in range(nodes))], int).T
        inside = 1.0 * ((np.arange(nodes) >= starts[:, None]) & (np.arange(nodes) < (starts + sizes)[:, None]))
        counts = inside @ known.T
        counts = np.where(counts >= np.maximum(USUAL_SHARE * inside @ known.any(0), 1)[:, None], counts, np.nan)
        # Short windows are many, so each must be more extreme (Dümbgen and Spokoiny 2001).
        penalties = np.where(np.arange(len(sizes)) < len(tested), np.sqrt(2 + 2 * np.log(nodes / sizes)), np.inf)
        rows, ends = count + np.arange(len(sizes)), np.c_[starts, starts + sizes - 1]
        parts.append((np.full(len(sizes), index), ends, penalties, inside @ centred.T / counts, rows))
        count += len(sizes)
        if nodes >= FEWEST_NODES_TO_CLIP and known.any():
            # Clipping is not linear, so what the covariates explain must go first.
            rest = centred - traits @ np.linalg.lstsq(traits[control], centred[control])[0]
            rest = (rest - np.median(rest[control], axis=0)) * known
            spreads = _node_spreads(rest, known, control)
            weights, long = known * ratio(np.ones(1), spreads), sizes >= round(nodes / 2**CLIPPED_HALVINGS)
            z = np.clip(ratio(rest, spreads), -CLIP, CLIP)
            means = ratio(inside[long] @ (weights * z).T, inside[long] @ weights.T)
            means[np.isnan(counts[long])] = np.nan
            clipped[index] = (np.full(long.sum(), index), ends[long], 2 * penalties[long], means, rows[long])
    absolute = {index: one[3] for index, one in clipped.items()}
    for view in filter(None, (absolute, _relative(absolute, control, twins))):
        for index, (bundles, ends, penalties, _, rows) in clipped.items():
            parts.append((bundles, ends, penalties, view[index], rows))
            if (twin := twins.get(index, -1)) in clipped and np.array_equal(clipped[twin][1], ends):
                parts.append((bundles, ends, penalties - BOTH_SIDES, (view[index] + view[twin]) / 2, rows))
    return _Windows(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _relative(means: Mapping[int, FloatArray], control: BoolArray, twins: Mapping[int, int]) -> dict[int, FloatArray]:
    """Each bundle's windows (windows, subjects), less what the person's level in the other bundles predicts of them.

    Healthy people, and their scans, are high or low in all bundles at once. The slope is one for all windows, so the
    controls tell it well. With few bundles there is no such level, and nothing is returned.
    """
    if len(means) < FEWEST_FOR_A_LEVEL:
        return {}
    overall = {index: ratio(np.nansum(own, 0), np.isfinite(own).sum(0)) for index, own in means.items()}
    levels = {
        index: np.median([own for other, own in overall.items() if other not in (index, twins.get(index))], axis=0)
        for index in means
    }
    x, y = (np.array([one[index][control] for index in means]) for one in (levels, overall))
    x = x - x.mean(1, keepdims=True)
    slope = np.clip(ratio((x * y).sum(), (x * x).sum()), 0, 1)
    return {index: own - slope * levels[index] for index, own in means.items()}


def _node_spreads(residuals: FloatArray, known: BoolArray, control: BoolArray) -> FloatArray:
    """(subjects, nodes): the controls' SD at each node, from their mean absolute residual around it.

    Healthy people differ several times as much at a bundle's ends, and where it bends or is crossed, as in its core.
    A control's own residuals are left out of its row, so that it is weighted by the others alone, as a patient is.
    """
    nodes = np.arange(known.shape[1])
    near = np.exp(-(((nodes - nodes[:, None]) / (SPREAD_REACH * len(nodes))) ** 2) / 2)
    own = np.stack([np.abs(residuals), known]) * control[:, None]
    sizes, counts = (own.sum(1, keepdims=True) - own) @ (near / near.sum(0))
    overall = ratio(sizes.sum(1, keepdims=True), counts.sum(1, keepdims=True))
    return np.asarray(np.sqrt(np.pi / 2) * (sizes + BORROWED * overall) / (counts + BORROWED))


def _person(
    blank: Sequence[Departure],
    windows: _Windows,
    traits: FloatArray,
    pool: IntArray,
    damage: int,
    seed: int,
    expected: BoolArray,
) -> list[Departure]:
    """`pool` is the controls and, last, the person, who are all treated alike."""
    from scipy import special

    values = windows.values[:, pool]
    t, estimates, residuals, df = _deleted(values, traits[pool])
    usable = np.isfinite(t[:, -1]) & np.isfinite(windows.penalties) & np.isfinite(t[windows.plain, -1])
    scores, clipped = _scores(t, windows.penalties, damage), windows.plain != np.arange(len(t))
    whole = ~clipped & (windows.penalties == windows.penalties[~clipped].min())
    few = len(pool) < FEWEST_FOR_TAILS and not (usable & clipped).any()

    def chance(among: BoolArray, *, rotate: bool) -> FloatArray:
        if rotate:
            null = _scores(_rotated(residuals[among], traits[pool], df[among], seed), windows.penalties[among], damage)
            return np.asarray((1 + (null.max(0) >= scores[among, -1:]).sum(1)) / (1 + ROTATIONS))
        largest = scores[among, :-1].max(0)
        largest = np.sort(largest[np.isfinite(largest)])  # a control that lacks all these windows is no yardstick
        return (beyond_tame if clipped[among].all() else beyond_wild)(scores[among, -1], largest)

    raw, shares = [], []
    scopes = [(usable, 1 - EXPECTED_SHARE), (usable & expected, EXPECTED_SHARE)]
    for scope, share in scopes if (usable & expected).any() else [(usable, 1.0)]:
        tiers = [(scope, 1.0, few)]
        if (scope & clipped).any():
            tiers = [
                (scope & clipped, CLIPPED_SHARE, False),
                (scope & whole, WHOLE_SHARE, True),
                (scope & ~clipped, 1 - CLIPPED_SHARE - WHOLE_SHARE, False),
            ]
        for among, part, rotate in (tier for tier in tiers if tier[0].any()):
            raw.append(np.ones(len(t)))
            raw[-1][among] = chance(among, rotate=rotate)
            shares.append(share * part)
    # What both sides show together counts for a side only if that side goes the same way.
    p = _combined(np.where(t[:, -1] * t[windows.plain, -1] < 0, 1, np.reshape(raw, (-1, len(t)))), shares, windows)

    note = f"with under {FEWEST_FOR_TAILS} controls, p assumes normal values" * few
    results = []
    for index, one in enumerate(blank):
        own = windows.bundles == index
        if not len(candidates := np.flatnonzero(own & usable)):
            enough = (own & np.isfinite(values[:, -1]) & (df >= FEWEST_FREEDOM) & residuals.any(1)).any()
            results.append(replace(one, note=OUTSIDE if enough else "not computed: too few values in this bundle"))
            continue
        strongest = candidates[np.lexsort((-scores[candidates, -1], p[candidates]))[0]]
        best = windows.plain[strongest]
        z, estimate = float(t[best, -1]), float(estimates[best, 0])
        found = replace(one, controls=int(np.isfinite(values[best, :-1]).sum()), note=note, z=z, estimate=estimate)
        results.append(
            replace(
                found,
                window=(int(windows.ends[best, 0]), int(windows.ends[best, 1])),
                margin=float(estimates[best, 1] * special.stdtrit(df[best], 0.975)),
                p=float(p[strongest]),
                node_z=t[own & np.isinf(windows.penalties), -1].astype(np.float32),
            )
        )
    return results


def _combined(raw: FloatArray, shares: Sequence[float], windows: _Windows) -> FloatArray:
    """Each window's p from those of several tests (tests, windows), which have these shares of the error.

    The tests look at the same values, so Bonferroni's bound would waste much of the error. By Simes's rule a p
    is divided by the shares of all tests that find as much in the same bundle.
    """
    best = np.ones((windows.bundles.max() + 1, len(raw)))
    np.minimum.at(best, windows.bundles, raw.T)
    agreeing = (best[windows.bundles] <= raw[..., None]) @ np.array(shares, float)
    return np.asarray((raw / agreeing).min(0, initial=1))


def beyond_tame(score: FloatArray, controls: FloatArray) -> FloatArray:
    """As `beyond_wild`, for clipped values. Their largest scores are nearly normal, so the prediction is a t."""
    from scipy import special

    if (count := len(controls)) < 3 or not controls.std():
        return np.ones(len(score))
    t = (score - controls.mean()) / (controls.std(ddof=1) * np.sqrt(1 + 1 / count))
    return np.asarray(special.stdtr(count - 1, -t))


def beyond_wild(score: FloatArray, controls: FloatArray) -> FloatArray:
    """The chance that a healthy person's largest score reaches `score`, from those of the `controls`, sorted.

    The controls' upper half is taken to fall off exponentially, as largest values do. If k of n controls lie above
    their median u, by S in all, the prediction for one more person is k / (n + 1) · (1 + (score − u) / S)⁻ᵏ.
    """
    count, upper = len(controls), len(controls) // 2
    ranked = (1 + count - controls.searchsorted(score)) / (count + 1)
    if upper < 2 or (excess := (controls[-upper:] - controls[-upper - 1]).sum()) <= 0:
        return np.asarray(ranked)
    above = np.maximum(score - controls[-upper - 1], 0)
    return np.where(above > 0, (upper + 1) / (count + 1) * (1 + above / excess) ** -upper, ranked)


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
