"""Faults of a table that would pass for an effect: codes for missing values, mixed units, and reversed nodes.

Each repair gives notes that name its cause.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tractlapse.bundles.tables import plain_measure
from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.profiles.collection import Collection, Visits

CODES = (-1, *(sign * code for sign in (1, -1) for code in (99, 888, 999, 9999, 99999)), -9)
FAR = 10  # times the other values' range
DIFFUSIVITIES = ("md", "ad", "rd")
OURS = "µm²/ms"
UNITS = {OURS: 1.0, "mm²/s": 1e-3, "m²/s": 1e-9, "10⁻⁶ mm²/s": 1e3}  # 1 µm²/ms in each
TISSUE = (0.1, 4.0)  # µm²/ms
FEWEST_NODES = 10
BETTER, ODD = 3.0, 4.0  # how much better a reversed profile fits, and how much worse than usual the given one
COMMON = 0.1  # from this share of reversed profiles, it is a fault of the table and not of single rows


def missing_codes(values: FloatArray) -> BoolArray:
    """Where a number such as -999 stands for a missing value: it is a usual code, and far from all the others."""
    coded = np.isin(values, CODES)
    others = values[~coded & np.isfinite(values)]
    if not coded.any() or not len(others):
        return np.zeros(len(values), bool)
    low, middle, high = np.percentile(others, [1, 50, 99])
    far = np.abs(values - middle) > FAR * max(high - low, 0.1 * abs(middle))
    return np.asarray(coded & far & ((high > low) | (np.abs(values) > 100)))


def without_codes(values: FloatArray, name: str) -> tuple[FloatArray, list[str]]:
    """A measure with NaN for its codes, and for zeros if it never comes near zero otherwise."""
    positive, notes = plain_measure(name) in ("fa", *DIFFUSIVITIES), []
    # Unless the measure was centred or differenced, it cannot be negative.
    usual = values[np.isfinite(values) & (values != 0) & ~np.isin(values, CODES)]
    positive = positive and len(usual) > 0 and np.mean(usual > 0) > 0.99
    if (coded := missing_codes(values) | (positive & (values < 0) & np.isin(values, CODES))).any():
        notes.append(f"{name} is {values[coded][0]:g} in {coded.sum():,} rows. That counts as missing.")
    zeros = values == 0
    if zeros.any() and (positive or (len(np.unique(usual)) > 10 and np.percentile(usual, 1) > 0.25 * np.median(usual))):
        notes.append(f"{name} is zero in {zeros.sum():,} rows, as for a lost bundle. They count as missing.")
        coded |= zeros
    return np.where(coded, np.nan, values), notes


def in_one_unit(profiles: Collection) -> tuple[Collection, list[str]]:
    """md, ad and rd in µm²/ms, as they are labelled. Those like dti_md in the unit that most rows have."""
    curves, notes = dict(profiles.curves), []
    for measure in (name for name in profiles.measures if plain_measure(name) in DIFFUSIVITIES):
        found = {
            (bundle, who, visit): _unit(curve)
            for bundle, visits in profiles.of(measure).items()
            for who, own in visits.items()
            for visit, curve in own.items()
        }
        counts = Counter(unit for unit in found.values() if unit)
        if not counts or counts.total() < 0.9 * len(found):  # no diffusivities, but such as their z-scores
            continue
        wanted = OURS if measure in DIFFUSIVITIES else counts.most_common(1)[0][0]
        if set(counts) == {wanted}:
            notes += [f"The unit of {measure} and of its estimates is {wanted}."] * (measure not in DIFFUSIVITIES)
            continue
        listed = " and ".join(f"{unit} in {count:,}" for unit, count in counts.most_common())
        notes.append(f"The unit of {measure} is {listed} profiles. All were converted to {wanted}.")
        factors = {unit: UNITS[wanted] / size for unit, size in UNITS.items()} | {"": np.nan}
        for bundle, visits in profiles.of(measure).items():
            curves[bundle, measure] = {
                who: {visit: curve * factors[found[bundle, who, visit]] for visit, curve in own.items()}
                for who, own in visits.items()
            }
    return replace(profiles, curves=curves), notes


def _unit(curve: FloatArray) -> str:
    level = np.median(curve[np.isfinite(curve)])
    return next((unit for unit, size in UNITS.items() if TISSUE[0] <= level / size <= TISSUE[1]), "")


def from_one_end(profiles: Collection) -> tuple[Collection, list[str]]:
    """Profiles whose nodes run from the other end of their bundle are turned round, in every measure."""
    curves, notes = dict(profiles.curves), []
    measures = sorted(profiles.measures, key=lambda name: plain_measure(name) != "fa")
    for bundle, course in profiles.courses.items():
        guide = next((visits for name in measures if (visits := curves.get((bundle, name)))), None)
        if not guide or len(course.nodes) < FEWEST_NODES or not (turned := _reversed(guide)):
            continue
        notes.append(
            f"In {len(turned):,} profiles of {bundle}, such as {' '.join(min(turned)).strip()}, the nodes run from the "
            "other end than in the rest. They were reversed."
        )
        for key in ((bundle, name) for name in measures if (bundle, name) in curves):
            curves[key] = {
                who: {visit: curve[::-1] if (who, visit) in turned else curve for visit, curve in own.items()}
                for who, own in curves[key].items()
            }
    return replace(profiles, curves=curves), notes


def _reversed(visits: Visits) -> set[tuple[str, str]]:
    """Each later visit is set against the subject's first, and then each subject against the others."""
    shapes = {(who, visit): _shape(curve) for who, own in visits.items() for visit, curve in own.items()}
    firsts = {who: shapes[who, next(iter(own))] for who, own in visits.items()}
    later = [(who, visit) for who, own in visits.items() for visit in list(own)[1:]]
    turned = set()
    if later:
        backwards = _backwards(np.array([shapes[key] for key in later]), np.array([firsts[who] for who, _ in later]))
        turned = {key for key, flag in zip(later, backwards, strict=True) if flag}
    return turned ^ {(who, visit) for who in _reversed_subjects(firsts) for visit in visits[who]}


def _reversed_subjects(firsts: Mapping[str, FloatArray]) -> list[str]:
    """Only in a bundle whose two halves differ in the same way in nearly everyone can a subject be told as reversed."""
    shapes = np.array(list(firsts.values()))
    if len(shapes) < 6:
        return []
    uneven = shapes - shapes[:, ::-1]
    scores = uneven @ np.linalg.svd(uneven, full_matrices=False)[2][0]
    if np.percentile(np.abs(scores), 10) < 0.5 * np.median(np.abs(scores)):
        return []
    majority = np.sign(np.sign(scores).sum()) or np.sign(scores[0])
    usual = np.median(np.where((majority * scores < 0)[:, None], shapes[:, ::-1], shapes), 0)
    return [who for who, flag in zip(firsts, _backwards(shapes, usual), strict=True) if flag]


def _backwards(shapes: FloatArray, references: FloatArray) -> BoolArray:
    """Which `shapes` (profiles, nodes) fit their references far better reversed, by the sum of squared differences.

    Where many clearly do, the doubtful ones follow the better fit too, or they would all err the same way.
    """
    given, turned = (((one - references) ** 2).sum(1) for one in (shapes, shapes[:, ::-1]))
    clear = (given > BETTER * turned) & (given > ODD * np.median(np.minimum(given, turned)))
    if clear.sum() > 2 and clear.mean() >= COMMON:
        return np.asarray(turned < given)
    return np.asarray(clear & (given > BETTER**2 * turned))


def _shape(curve: FloatArray) -> FloatArray:
    """About its mean, with gaps bridged."""
    known = np.flatnonzero(np.isfinite(curve))
    whole = np.interp(np.arange(len(curve)), known, curve[known])
    return np.asarray(whole - whole.mean())
