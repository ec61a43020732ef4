"""What healthy controls show in each pool, as sums over all of them that tell of no one person.

A scan is read in two views. The plain one finds what is large or widespread. The contrast sets each fibre against its
surroundings, which takes out most of how healthy people differ, and so finds a milder injury of one pathway.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.change._group.pooling import USUAL_SHARE, Layout, Reader, usual_values
from tractlapse.core.arrays import Array, FloatArray, ratio
from tractlapse.stats.cohort import ABSENT, _number
from tractlapse.stats.norms import FEWEST_CONTROLS, beyond_tame, beyond_wild
from tractlapse.stats.sandwich import rank
from tractlapse.stats.scanners import SCANNER_COLUMNS

Traits = Mapping[str, str]  # one person's covariates by name
USUAL_COVARIATES = ("scanner", "age", "sex")
FEWEST_A_LEVEL = 3  # with fewer, a level's coefficient would be little else than one person's map
FEWEST_FREEDOM = 6
BORROWED = 4.0  # degrees of freedom, from the family's median variance
AROUND, CLIP = 2.0, 2.0  # of the contrast: the surroundings' σ in voxels, and the most that a site counts, in SDs
PLAIN, CONTRAST = 0, 1
SEXES = {"male": "m", "female": "f"}


@dataclass(frozen=True)
class Norms:
    """In each pool, a regression of the controls on their covariates. Arrays end in (2 views, 2 measures, pools)."""

    usual: FloatArray  # (2, sites): the controls' mean
    scatter: FloatArray  # (2, sites): their variance, in percent of that, squared
    names: Array  # of each column after the first, its covariate
    levels: Array  # the level that it marks, or "" for a number
    known: Array  # "name=level" for each level that enough controls have
    centres: FloatArray  # the controls' mean of each column
    inverse: FloatArray  # (XᵀX)⁻¹
    coefficients: FloatArray
    variance: FloatArray  # of the residuals; NaN where a pool is not tested
    freedom: FloatArray
    scores: FloatArray  # (2, controls): in each view, each control's largest departure from the others, sorted
    protocol: FloatArray  # the controls' median b-value and noise

    def row(self, traits: Traits) -> FloatArray:
        """A person's row of the design. What is not known of the person counts as the controls' mean."""
        cells = [_cell(traits, name, level) for name, level in zip(self.names, self.levels, strict=True)]
        return np.append(1.0, np.nan_to_num(np.array(cells) - self.centres))


def views_of(layout: Layout, percent: FloatArray, scatter: FloatArray) -> FloatArray:
    """(2, 2, pools): a scan's departure from the controls' mean (2, sites) in both views.

    Each site counts by the inverse of the controls' variance there, which is large where heads align badly.
    """
    sites = layout.template.sites

    def around(values: FloatArray, weights: FloatArray, sigma: float) -> FloatArray:
        known = np.isfinite(values * weights)
        sums = np.stack([sites.sums(one) for one in np.where(known, [values * weights, weights], 0).reshape(4, -1)], 1)
        return ratio(*sites.lattice.blurred(sums, sigma)[sites.homes].T.reshape(2, 2, -1))

    # A few controls tell one site's variance poorly, so half of it is the neighbours' geometric mean.
    scatter = np.maximum(scatter, 1e-6)
    scatter = (scatter + np.exp(around(np.log(scatter), np.ones_like(scatter), 1.0))) / 2
    weights, most = layout.weights / scatter, CLIP * np.sqrt(scatter)
    plain = layout.pooled(percent, weights)[0]
    local = percent - plain[:, -1:]
    contrast = np.clip(local - around(np.clip(local, -most, most), weights, AROUND), -most, most)
    return np.stack([plain, layout.pooled(contrast, weights)[0]])


def fit_norms(
    layout: Layout, visits: Mapping[str, str], traits: Mapping[str, Traits], covariates: Sequence[str], read: Reader
) -> tuple[Norms, dict[str, FloatArray]] | None:
    """The norms, and each control's differences from the others, stacked on their SDs. None with too few controls.

    With residual r, leverage h and sum of squares S, a control lies r / (1 − h) from the regression of the others,
    whose sum of squares is S − r² / (1 − h) (Crawford and Garthwaite 2007).
    """
    if len(visits) < FEWEST_CONTROLS:
        return None
    usual = usual_values(read(*one) for one in visits.items())
    at_sites, count = np.zeros((2, *usual.shape))
    for one in visits.items():
        percent = layout.level(read(*one), usual)[0]
        at_sites, count = at_sites + np.nan_to_num(percent**2), count + np.isfinite(percent)
    count = np.where(count > 2, count, np.nan)
    values, facts = np.empty((len(visits), 2, 2, len(layout)), np.float32), []
    for index, one in enumerate(visits.items()):
        # Weighted and clipped by the others alone, as a patient will be.
        maps = read(*one)
        from_others = layout.level(maps, usual)[0] * count / (count - 1)
        scatter = (at_sites - from_others**2 * (count - 1) / count) / (count - 2)
        values[index] = views_of(layout, from_others, scatter) * (1 - 1 / len(visits))
        facts.append((maps.bval, maps.noise))
    columns, cells, known_levels = _columns([traits[who] for who in visits], covariates)
    centres = np.nanmean(cells, axis=0)
    design = np.c_[np.ones(len(visits)), np.nan_to_num(cells - centres)]
    inverse = np.linalg.inv(design.T @ design)

    known = np.isfinite(values)
    filled = np.where(known, values, ratio(np.nansum(values, axis=0), known.sum(0)))
    coefficients = np.tensordot(inverse @ design.T, filled, 1)
    residuals = ((filled - np.tensordot(design, coefficients, 1)) * known).astype(np.float32)
    squares, freedom = (residuals**2).sum(0), np.maximum(known.sum(0) - design.shape[1], 2.0)
    squares = np.where((known.mean(0) >= USUAL_SHARE) & (squares > 0), squares, np.nan)
    for pools in layout.families.values():
        own = (squares / freedom)[..., pools]
        typical = np.nanmedian(np.where(np.isfinite(own).any(-1, keepdims=True), own, 0), axis=-1)
        squares[..., pools] += BORROWED * typical[..., None]
        freedom[..., pools] += BORROWED

    left_out = {}
    for who, row, residual, has in zip(visits, design, residuals, known, strict=True):
        free = max(1 - row @ inverse @ row, 1e-6)
        variance = np.maximum(squares - residual**2 / free, 1e-6 * squares) / (freedom - 1)
        left_out[who] = np.stack([np.where(has, residual / free, np.nan), np.sqrt(variance / free)]).astype(np.float32)
    scores = np.sort([standings(layout, one, freedom - 1)[1].max((1, 2)) for one in left_out.values()], axis=0).T
    names, levels = np.array(columns, str).reshape(-1, 2).T
    fitted = centres, inverse, coefficients, squares / freedom, freedom, scores, np.median(facts, 0)
    scatter = (at_sites / (count - 1)).astype(np.float32)
    return Norms(usual, scatter, names, levels, np.array(known_levels, str), *fitted), left_out


def standings(layout: Layout, measured: FloatArray, freedom: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """One person's t in each pool, the same as a share of its family's threshold, and the difference that makes 1.

    `measured` stacks the differences on their SDs. A head that is unlike the controls' everywhere, or a noisy scan, has
    wide t at all places. Its t is divided by that width, so that only what stands out within the person counts.
    """
    from scipy import special

    difference, error = measured
    t, unit = difference / error, np.full(error.shape, np.nan)
    tested = [
        [*layout.families.values(), np.array([len(layout) - 1])],
        [layout.families[k] for k in ("tube", "pathway")],
    ]
    for view, measure in np.ndindex(2, 2):
        if not np.isfinite(balls := t[view, measure, layout.families["ball"]]).any():
            continue
        width = max(1.4826 * float(np.nanmedian(np.abs(balls))), 1)
        for pools in tested[view]:
            tail = 0.025 / (2 * len(tested[view]) * len(pools))
            threshold = -special.stdtrit(np.median(freedom[view, measure, pools]), tail)
            unit[view, measure, pools] = error[view, measure, pools] * threshold * (width if len(pools) > 1 else 1)
    return np.nan_to_num(t), np.nan_to_num(np.abs(difference) / unit), unit


def p_of(score: FloatArray, controls: FloatArray, view: int) -> FloatArray:
    """The chance that a healthy person's largest standing reaches `score`, from those of the `controls`, sorted.

    The plain view is not clipped, so one badly aligned gyrus gives it a long tail.
    """
    logs = (np.log(np.maximum(one, 1e-6)) for one in (score, controls))
    return (beyond_wild if view == PLAIN else beyond_tame)(*logs)


def trait(traits: Traits, name: str) -> str:
    """In one spelling, since a reference may serve another study than its own."""
    text = traits.get(name, "").strip().lower()
    return SEXES.get(text, text) if name == "sex" else text


def _cell(traits: Traits, name: str, level: str) -> float:
    text = trait(traits, name)
    if text in ABSENT:
        return math.nan
    number = _number(text)
    return float(text == level) if level else math.nan if number is None else number


def _columns(
    traits: Sequence[Traits], covariates: Sequence[str]
) -> tuple[list[tuple[str, str]], FloatArray, list[str]]:
    """The columns that these controls can carry, their cells, and the levels that the controls cover."""
    columns: list[tuple[str, str]] = []
    cells, known = np.empty((len(traits), 0)), []
    for name in dict.fromkeys((*(one.lower() for one in covariates), *USUAL_COVARIATES)):
        texts = [text for one in traits if (text := trait(one, name)) not in ABSENT]
        if len(texts) < USUAL_SHARE * len(traits):
            continue
        levels = [""]
        if name in SCANNER_COLUMNS or 2 * sum(_number(text) is None for text in texts) >= len(texts):
            common = [text for text, count in Counter(sorted(texts)).most_common() if count >= FEWEST_A_LEVEL]
            known += [f"{name}={text}" for text in common]
            levels = common[1:]
        for level in levels:
            wider = np.c_[cells, [_cell(one, name, level) for one in traits]]
            design = np.c_[np.ones(len(wider)), np.nan_to_num(wider - np.nanmean(wider, axis=0))]
            if rank(design) == design.shape[1] <= len(traits) - FEWEST_FREEDOM:
                cells, columns = wider, [*columns, (name, level)]
    return columns, cells, known
