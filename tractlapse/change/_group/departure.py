"""One scan against the controls: one p for the whole brain, the regions, and what could have been missed."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import scipy

from tractlapse.change._families import VARIANTS
from tractlapse.change._group.maps import FibreMaps
from tractlapse.change._group.norms import CONTRAST, PLAIN, Norms, Traits, p_of, standings, trait, views_of
from tractlapse.change._group.places import LEVEL, Place, find_places, without_spared
from tractlapse.change._group.pooling import MEASURES, SAME_BVAL, Layout
from tractlapse.change._limits import BLIND_PERCENT, FOUR_IN_FIVE, STRETCH_FILLS
from tractlapse.change._wording import format_p
from tractlapse.change.regions import Region
from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.stats.cohort import ABSENT, _number

PATHWAY_FILLS, LOOSE_FILLS = 0.2, 0.1  # of a pathway's pool on the common fibres, by its true ones
CONTRAST_KEEPS = 0.4  # of a loss in one tube or pathway; the rest goes to its surroundings, or is clipped
BLIND_RISE = 20.0  # percent of diffusivity, about that of a plaque
NOISIER = 1.5  # times the controls' median
LEAST_SHOWN = 0.5  # of the balls in which the controls are known


@dataclass(frozen=True)
class Departure:
    visit: str
    verdict: str
    reason: str
    p: float
    controls: int
    covariates: tuple[str, ...]
    places: tuple[Place, ...]
    regions: tuple[Region, ...]  # of each place; their change is from what the controls predict, in percent
    z: FloatArray  # (2, sites)
    limit: FloatArray  # (sites,): the detectable loss of anisotropy, in percent; 0 where nothing was tested
    detectable: tuple[float, float]  # a loss of anisotropy and a rise of diffusivity, the white matter's median
    pathway_limits: dict[str, float]
    diffuse: tuple[float, float]
    expect: tuple[str, ...]
    warnings: tuple[str, ...]


def whole_brain_p(
    layout: Layout, norms: Norms, measured: FloatArray, expect: Sequence[str], *, is_control: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """t, p and the difference that would be found four times in five, each (2, pools). See `from_norms`.

    Each view has half of the error. Pathways named beforehand have half of each view's, and are few, so Student's t
    with Bonferroni's bound serves for them.
    """
    (difference, error), freedom = measured, norms.freedom - is_control
    t, standing, critical = standings(layout, measured, freedom)
    named, candidates = layout.expected(expect), np.geomspace(0.1, 100, 1000)
    parts, p = 4 if len(named) else 2, np.ones(t.shape)
    for view, scores in enumerate(norms.scores):
        others = np.delete(scores, np.abs(scores - standing[view].max()).argmin()) if is_control else scores
        p[view] = np.minimum(parts * p_of(standing[view], others, view), 1)
        critical[view] *= candidates[np.argmax(parts * p_of(candidates, others, view) < LEVEL) or -1]
    if len(named):
        tests, own = 2 * 2 * parts * len(named), freedom[..., named]  # two signs and two measures
        p[..., named] = np.minimum(p[..., named], tests * scipy.special.stdtr(own, -np.abs(t[..., named])))
        least = -scipy.special.stdtrit(own, LEVEL / tests) * error[..., named]
        critical[..., named] = np.fmin(critical[..., named], least)
    # The surroundings of an injury stand out from it the other way, though nothing is wrong with them.
    real = difference[PLAIN] * np.sign(difference[CONTRAST]) > np.abs(difference[CONTRAST]) / 2
    p = np.stack([without_spared(p[PLAIN], difference[PLAIN]), np.where(real, p[CONTRAST], 1)])
    needed = np.where(np.isfinite(difference), critical + FOUR_IN_FIVE * error, np.nan)
    shown = np.where(real & (np.abs(t[CONTRAST]) > np.abs(t[PLAIN])), t[CONTRAST], t[PLAIN])
    return shown, p.min(0), np.fmin(needed[PLAIN], needed[CONTRAST] / CONTRAST_KEEPS)


def from_norms(layout: Layout, norms: Norms, maps: FibreMaps, traits: Traits) -> FloatArray:
    """A person's differences from what the controls predict, stacked on their SDs √(s² (1 + xᵀ(XᵀX)⁻¹x))."""
    row, values = norms.row(traits), views_of(layout, layout.level(maps, norms.usual)[0], norms.scatter)
    error = np.sqrt(norms.variance * (1 + row @ norms.inverse @ row))
    return np.stack([values - np.tensordot(row, norms.coefficients, 1), error])


def compare_scan(
    layout: Layout,
    norms: Norms,
    maps: FibreMaps,
    traits: Traits,
    visit: str = "",
    expect: Sequence[str] = (),
    left_out: FloatArray | None = None,
) -> Departure:
    """`left_out` is given for one of the controls: its differences from the others."""
    measured = from_norms(layout, norms, maps, traits) if left_out is None else left_out
    difference = measured[0, PLAIN]
    t, p, needed = whole_brain_p(layout, norms, measured, expect, is_control=left_out is not None)
    places = find_places(layout, t, p)
    regions = tuple(_region(layout, label, place, measured[:, PLAIN]) for label, place in enumerate(places, 1))

    tubes = layout.families["tube"]
    tested = [own[np.isfinite(own)] for own in needed[:, tubes] / STRETCH_FILLS]
    loss, rise = (min(float(np.median(own)), 100.0) if len(own) else 100.0 for own in tested)
    limits = {}
    for first in range(0, len(layout.owners), VARIANTS):
        if len(layout.owners[first]) == 1:
            pathway = layout.template.anatomy.pathways[layout.owners[first][0]]
            least = np.fmin(*needed[0, layout.families["pathway"][first : first + 2]])
            loss_needed = least / (LOOSE_FILLS if pathway.loose else PATHWAY_FILLS)
            limits[pathway.title] = float(np.fmin(np.ceil(loss_needed), 100))

    balls = layout.families["ball"]
    shown = float(ratio(np.isfinite(needed[0, balls]).sum(), np.isfinite(norms.variance[PLAIN, 0, balls]).sum()))
    void, doubts, notes = _cautions(norms, maps, traits, shown)
    count = norms.scores.shape[1] - (left_out is not None)
    figures = f"{count} controls (p {format_p(float(p.min()))})"
    if void:
        verdict, reason = "inconclusive", void
    elif regions and doubts:
        verdict, reason = "inconclusive", f"The scan departs from {figures}, but that may not be the brain. {doubts[0]}"
    elif regions:
        first_found = regions[0]
        amount = f"{abs(first_found.change):.0f} % {'lower' if first_found.change < 0 else 'higher'}"
        verdict, reason = "change", f"{where(first_found)}: {first_found.measure} is {amount} than in {figures}."
    elif loss >= 100 or (loss > BLIND_PERCENT and rise > BLIND_RISE):
        verdict, reason = "inconclusive", f"These {count} controls differ so much that even a severe loss could hide."
    else:
        verdict = "no-change"
        missed = "Any loss of anisotropy" if loss > BLIND_PERCENT else f"A loss of anisotropy under {loss:.0f} %"
        reason = f"No place departs from {figures}. {missed}, or a rise of diffusivity under {rise:.0f} %, could hide."
    return Departure(
        *(visit, verdict, reason, float(p.min()), count, tuple(dict.fromkeys(norms.names.tolist()))),
        *(tuple(places), regions, np.stack([layout.at_sites(np.where(one != 0, one, np.nan)) for one in t])),
        *(np.minimum(layout.at_sites(needed[0]) / STRETCH_FILLS, 100), (loss, rise), limits),
        *(
            (float(difference[0, -1]), float(difference[1, -1])),
            tuple(expect),
            (*filter(None, [void]), *doubts, *notes),
        ),
    )


def where(region: Region) -> str:
    """Its pathway, or else its place."""
    words = region.place if region.pathway == "Unnamed" and region.place else region.pathway
    return words[:1].upper() + words[1:]


def _region(layout: Layout, label: int, place: Place, measured: FloatArray) -> Region:
    """Its size is the mean of the balls and tubes on it, which blur it, and its SD is theirs."""
    difference, error = measured[:, place.measure]
    change, margin = float(difference[-1]), 2 * float(error[-1])
    if not place.is_whole:
        change += float(layout.at_sites(difference)[place.sites].mean())
        margin = float(np.hypot(margin, 2 * layout.at_sites(error)[place.sites].mean()))
    across = layout.template.points[layout.template.sites.homes[place.sites], 0]
    side = "left" if np.mean(across < 0) > 0.8 else "right" if np.mean(across > 0) > 0.8 else "both"
    return Region(
        *(label, place.measure_name, change, change - margin, change + margin, place.p, place.t, place.volume_mm3),
        *(place.centre, 0.0, (), place.pathway, place.other_pathways, side),
        place=place.words,
        match=place.match,
    )


def _cautions(norms: Norms, maps: FibreMaps, traits: Traits, shown: float) -> tuple[str, list[str], list[str]]:
    """What voids the comparison, what could pass for disease, and what else the reader must know."""
    (bval, noise), void, doubts, notes = norms.protocol, "", list[str](), list[str]()
    if abs(maps.bval / bval - 1) > SAME_BVAL:
        void = (
            f"The scan's b-value is {maps.bval:.0f} s/mm², and the controls' {bval:.0f}, so the values do not compare."
        )
    elif shown < LEAST_SHOWN:
        void = f"The scan shows only {100 * shown:.0f} % of the white matter that the controls' scans show."
    covered: dict[str, list[str]] = {}
    for name, _, level in (one.partition("=") for one in norms.known.tolist()):
        covered.setdefault(name, []).append(level)
    for name in dict.fromkeys([*norms.names.tolist(), *covered]):
        own = trait(traits, name)
        if own in ABSENT or (name not in covered and "" in norms.levels[norms.names == name] and _number(own) is None):
            notes.append(f"This subject's {name} is not known, so it could not be allowed for.")
        elif name in covered and own not in covered[name]:
            (doubts if name == "scanner" else notes).append(f"Too few controls share this subject's {name}, {own}.")
    if (row := norms.row(traits)) @ norms.inverse @ row > 1:
        notes.append("The subject's covariates lie far outside the controls', so the prediction is an extrapolation.")
    if maps.noise > NOISIER * noise:
        notes.append(f"The scan is {maps.noise / noise:.1f} times as noisy as the controls' scans.")
    return void, doubts, notes


def summary_of(departure: Departure) -> dict[str, Any]:
    """With the keys of a comparison's summary, as far as one scan has them."""
    answer = {"verdict": departure.verdict, "reason": departure.reason}
    limits = departure.pathway_limits
    test = {
        "regions": [asdict(one) for one in departure.regions],
        "p": departure.p,
        "detectable_loss": departure.detectable[0],
        "detectable_diffusivity": departure.detectable[1],
        "typical_pathway_limit": float(np.median(list(limits.values()))),
        "pathway_limits": [{"pathway": name, "detectable_loss": size} for name, size in limits.items()],
        "expect": list(departure.expect),
        "diffuse": dict(zip(MEASURES, np.nan_to_num(departure.diffuse).tolist(), strict=True)),
    }
    facts = {"visit": departure.visit, "controls": departure.controls, "covariates": list(departure.covariates)}
    return answer | {"test": answer | test, **facts, "warnings": list(departure.warnings)}
