"""Step 6: from findings to regions, so that one injury is one region, and two pathways that touch are two."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy

from tractlapse.anatomy._naming import matches
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change._finding import Finding, Survey
from tractlapse.change._null import ALPHA, kind_of, p_of
from tractlapse.change._sites import Sites
from tractlapse.core.arrays import BoolArray, FloatArray

LEAST_EXPLAINED, FURTHER_FIT, FURTHER_CHANGED = 0.06, 0.25, 0.25  # see `Match`
LONG = 6.0  # voxels, as an SD; a shorter region is one injury, however many pathways it takes in
MOST_PARTS, MOSTLY = 10, 0.5
LESION = 0.25  # a relative change of diffusivity at which tissue is destroyed, and fibres through it are cut
FEWEST_LINKS = 2  # fibres
INSIDE = 0.5  # of a finding, for it to be at another's place


def joined(findings: Sequence[Finding], sites: Sites) -> list[Finding]:
    """Findings of one measure and sign that touch, across the margin that was set aside, are one."""
    result: list[Finding] = []
    for one in findings:
        touches = [other.z * one.z > 0 and _touch(one, other, sites) for other in result]
        parts = [*(other for other, touch in zip(result, touches, strict=True) if touch), one]
        sizes = np.max([part.sizes for part in parts], axis=0)
        whole = replace(min(parts, key=lambda part: (part.p, -part.standing)), sizes=sizes)
        result = [*(other for other, touch in zip(result, touches, strict=True) if not touch), whole]
    return result


def _touch(one: Finding, other: Finding, sites: Sites) -> bool:
    """Within two voxels of each other. For anisotropy, the fibres there must also run the same way."""
    if one.measure == "diffusivity":
        return bool((sites.around(one.members, 2) & other.members).any())
    return bool(sites.alongside(one.members, other.members, 2).sum() >= FEWEST_LINKS)


def in_anatomy(sizes: FloatArray, sites: Sites, anatomy: Anatomy) -> FloatArray:
    """A finding's sizes as the anatomy's changed fibres (3 × voxels,): 1 from its median size up."""
    changed = np.zeros(anatomy.peaks.amounts.size, np.float32)
    changed[sites.sources] = np.minimum(sizes / np.median(sizes[sizes > 0]), 1)
    return changed


def parted(finding: Finding, survey: Survey, anatomy: Anatomy) -> list[Finding]:
    """One finding for each pathway that it takes to explain this one.

    The best pathway's fibres are taken out, and what is left is matched again. A further pathway counts if much of it
    changed, and it is significant by itself. A change that takes all tissue in
    its way, and so is mostly not in the pathways that were chosen, stays whole.
    """
    sites = survey.sites
    if "pathway" not in survey.families or sites.length_of(finding.members) < LONG:
        return [finding]
    changed, amounts = in_anatomy(finding.sizes, sites, anatomy), anatomy.peaks.amounts.ravel()
    left, numbers, parts = changed.copy(), list[int](), list[Finding]()
    while (found := matches(anatomy, left, LEAST_EXPLAINED)) and len(numbers) < MOST_PARTS:
        best = found[0]
        number = next(index for index, one in enumerate(anatomy.pathways) if one is best.pathway)
        twin = any(anatomy.pathways[other].family == best.pathway.family for other in numbers)
        own = _own_test(finding, survey, number, twin)
        if not numbers or (own.p < ALPHA and best.fit >= FURTHER_FIT and best.changed >= FURTHER_CHANGED):
            parts.append(own if numbers else finding)
            numbers.append(number)
        left[best.pathway.fibres] = 0
    held = anatomy.shares[numbers].sum(0) > 0
    if len(numbers) < 2 or (changed * held) @ amounts < MOSTLY * (changed @ amounts):
        return [finding]

    # A site goes to the pathway that has the largest share of it, or else to that of the nearest site that has one.
    members = np.flatnonzero(finding.members)
    shares = anatomy.shares[numbers].toarray()[:, sites.sources[members]]
    voxels, claimed = sites.lattice.voxels[sites.homes[members]], shares.max(0) > 0
    owners = shares.argmax(0)[claimed][scipy.spatial.cKDTree(voxels[claimed]).query(voxels)[1]]
    owners[claimed] = shares.argmax(0)[claimed]
    result = []
    for index in np.unique(owners):
        sizes = np.zeros_like(finding.sizes)
        sizes[members[owners == index]] = finding.sizes[members[owners == index]]
        result.append(replace(parts[index], sizes=sizes))
    return result


def _own_test(finding: Finding, survey: Survey, number: int, twin: bool) -> Finding:
    """The finding with the Z and the p of one pathway's strongest pool.

    The `twin` of a pathway that changed is a hypothesis of its own, so if need be its p allows for it alone.
    """
    expected = "expected" in survey.families and (number,) in survey.families["expected"].pathways
    key, null, rise = "expected" if expected else "pathway", survey.null, finding.z > 0
    pools = [pool for pool, owners in enumerate(survey.families[key].pathways) if owners == (number,)]
    z = null.z(key, survey.pooled[key])[pools]
    peak = z.max(initial=0) if rise else z.min(initial=0)
    count, standing = null.expected_count(key, peak).item(), abs(peak) / null.critical(key, rise)
    own = replace(finding, z=float(peak), standing=float(standing), p=p_of(count))
    if twin and own.p >= ALPHA:
        return replace(own, p=p_of(count * kind_of(key).independent * len(pools) / null.tests[key]), among="twin")
    return replace(own, among="expected" if expected else "brain")


def one_a_place(findings: Sequence[Finding], surveys: Mapping[str, Survey]) -> list[Finding]:
    """Most injuries change both measures. The finding of the one that leads there stands, with the smaller p."""
    kept = dict(enumerate(findings))
    for index, one in enumerate(findings):
        measure, sites = surveys[one.measure].measure, surveys[one.measure].sites
        evidence = one.sizes**2 * measure.weight * measure.level**2
        others = {key: sites.around(other.members, 1) for key, other in kept.items() if other.measure != one.measure}
        shares = {key: evidence[near].sum() / evidence.sum() for key, near in others.items()}
        if sum(shares.values()) >= INSIDE:
            key = max(shares, key=shares.__getitem__)
            if _leader(others[key] & sites.around(one.members, 1), [one, kept[key]], surveys) != one.measure:
                kept[key] = replace(kept[key], p=min(one.p, kept[key].p))
                del kept[index]
    return list(kept.values())


def _leader(place: BoolArray, findings: Sequence[Finding], surveys: Mapping[str, Survey]) -> str:
    """The measure that changed more at a place, but diffusivity wherever it marks a lesion.

    Slower diffusion in every direction, as in a stroke, flattens the signal in proportion. So a fall of diffusivity
    also leads unless anisotropy changed half as much again.
    """
    sizes = {}
    for one in findings:
        measure, inside = surveys[one.measure].measure, place & one.members
        sizes[one.measure] = measure.change[inside].sum() / max(measure.level[inside].sum(), 1e-30)
    diffusivity = abs(sizes["diffusivity"]) * (1.5 if sizes["diffusivity"] < 0 else 1)
    return "diffusivity" if diffusivity > min(LESION, abs(sizes["anisotropy"])) else "anisotropy"
