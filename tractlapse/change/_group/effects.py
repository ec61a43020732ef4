"""Where over the whole brain groups differ, change, or follow a score. The models are those of the tract tests."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tractlapse.change._group.places import Place, find_places, without_spared
from tractlapse.change._group.pooling import USUAL_SHARE, Layout, Pooled, Reader
from tractlapse.core.arrays import FloatArray, IntArray, even_choice, ratio
from tractlapse.stats._fields import family_wise, moderated_maxima, signs_of
from tractlapse.stats.cohort import Design
from tractlapse.stats.panel import Panel
from tractlapse.stats.questions import CONSTANT, INSEPARABLE, Question, questions, too_few_to_flip

OF_LEVELS = ("group", "score")  # the other terms are about change
POOLS_AT_ONCE, POOLS_FOR_WEIGHTS = 1000, 100


@dataclass(frozen=True)
class Asked:
    term: str
    group: str = ""
    score: str = ""

    @property
    def of_change(self) -> bool:
        return self.term not in OF_LEVELS


@dataclass(frozen=True)
class Effect:
    """One region's mean, in percent. The region was chosen for its effect, so a weak one reads too large."""

    place: Place
    estimate: float
    low: float
    high: float
    curves: dict[str, dict[str, float]]  # subject to visit to its mean there


@dataclass(frozen=True)
class Answer:
    """Arrays are (2, pools), and absent when `note` says why there is no test."""

    asked: Asked
    subjects: int
    note: str = ""
    estimate: FloatArray | None = None
    t: FloatArray | None = None
    p: FloatArray | None = None
    effects: list[Effect] = field(default_factory=list)


def all_asked(design: Design) -> list[Asked]:
    """The trial's own question comes first."""
    others = design.compared[1:]
    return [
        *(Asked("group:time", name) for name in others),
        *(Asked("group", name) for name in others),
        *(Asked("time", name) for name in design.compared),
        *(Asked(term, score=name) for name in design.scores for term in ("score", "score:time", "score:change")),
    ]


def answer(
    layout: Layout,
    pooled: Pooled,
    design: Design,
    asked: Asked,
    flips: int,
    random_seed: int = 0,
    expect: Sequence[str] = (),
    read: Reader | None = None,
) -> Answer:
    """Test every pool of both measures, with one family-wise p. With `read`, also find and measure the regions.

    The pathways in `expect` have half of the error to themselves.
    """
    values = pooled.changes if asked.of_change else pooled.levels
    question = _question(layout, values, pooled, design, asked)
    result = Answer(asked, question.subjects, question.note or too_few_to_flip(question))
    if result.note or question.panel is None or question.columns is None:
        return result
    panel, signs = question.panel, signs_of(len(question.panel.subjects), flips, random_seed)
    rows = np.full(panel.times.shape, -1)
    for index, (who, visits) in enumerate(zip(panel.subjects, panel.visits, strict=True)):
        rows[index, : len(visits)] = [pooled.rows[who][visit] for visit in visits]
    estimate, t = np.full((2, len(layout)), np.nan, np.float32), np.zeros((2, len(layout)), np.float32)

    def tested(measure: int, pools: IntArray) -> tuple[FloatArray, FloatArray]:
        own_t, largest = np.zeros(len(pools), np.float32), np.zeros(len(signs), np.float32)
        parts = -(-len(pools) // POOLS_AT_ONCE)
        for part in (slice(start, None, parts) for start in range(parts)):
            own = np.where(rows[..., None] >= 0, values[:, measure, pools[part]][rows].astype(float), np.nan)
            own[..., replace(panel, values=own).informs.mean(0) < USUAL_SHARE] = np.nan
            fit = replace(panel, values=own).fit(columns, question.slope_ratio)
            estimate[measure, pools[part]] = fit.estimate
            own_t[part], maxima = moderated_maxima(fit, variances[measure, pools[part]], signs)
            largest = np.maximum(largest, maxima)
        return own_t, largest

    columns, variances = question.columns, pooled.variances[int(asked.of_change)]
    named = layout.expected(expect)
    tiers = [[*layout.families.values(), np.array([len(layout) - 1])], *([[named]] if len(named) else [])]
    p: FloatArray = np.ones((2, len(layout)))
    for families in tiers:
        keys = [(measure, pools) for measure in range(2) for pools in families]
        statistics, maxima = zip(*(tested(*key) for key in keys), strict=True)
        for key, own_t, own_p in zip(keys, statistics, family_wise(list(statistics), list(maxima)), strict=True):
            t[key], p[key] = own_t, np.minimum(p[key], len(tiers) * own_p)
    if not t.any():
        return replace(result, note=CONSTANT if np.isfinite(estimate).any() else INSEPARABLE)
    p = without_spared(p, estimate)
    effects = _effects(layout, find_places(layout, t, p), question, pooled, read) if read else []
    estimate[:, :-1] += estimate[:, -1:]
    return replace(result, estimate=estimate, t=t, p=p, effects=effects)


def _question(layout: Layout, values: FloatArray, pooled: Pooled, design: Design, asked: Asked) -> Question:
    """Who takes part, and how visits are weighted, is settled on a sample of the balls and the whole."""
    sample = values[:, 0, np.r_[even_choice(layout.families["ball"], POOLS_FOR_WEIGHTS), -1]].astype(float)
    # A subject whose scans cover less than the others' still informs the pools that it has.
    sample = np.where(np.isfinite(sample), sample, 0 * sample[:, -1:])
    curves = {who: {visit: sample[row] for visit, row in own.items()} for who, own in pooled.rows.items()}
    found = (one for one in questions(curves, design) if Asked(one.term, one.group, one.score) == asked)
    return next(found, Question(asked.term, note="not computed: the score does not change within any subject"))


def _effects(layout: Layout, places: list[Place], question: Question, pooled: Pooled, read: Reader) -> list[Effect]:
    """The same model, fitted to each visit's mean in each region."""
    panel, columns = question.panel, question.columns
    assert panel and columns is not None
    if not places:
        return []
    means = np.full((*panel.times.shape, len(places)), np.nan)
    for row, (who, visits) in enumerate(zip(panel.subjects, panel.visits, strict=True)):
        for column, visit in enumerate(visits):
            maps = read(who, visit)
            percent, weights = layout.change(maps) if panel.within else layout.level(maps, pooled.usual)
            means[row, column] = [region_mean(one, percent, weights) for one in places]
    fit = Panel(panel.subjects, panel.visits, panel.times, means, panel.within).fit(columns, question.slope_ratio)
    effects = []
    for index, place in enumerate(places):
        own = zip(panel.subjects, panel.visits, means[..., index].tolist(), strict=True)
        curves = {who: dict(zip(visits, values, strict=False)) for who, visits, values in own}
        middle, margin = float(fit.estimate[index]), float(fit.margin[index])
        effects.append(Effect(place, middle, middle - margin, middle + margin, curves))
    return effects


def region_mean(place: Place, percent: FloatArray, weights: FloatArray) -> float:
    values, own = percent[place.measure, place.sites], weights[place.measure, place.sites]
    known = np.isfinite(values * own)
    return float(ratio(values[known] @ own[known], own[known].sum())) if known.any() else np.nan
