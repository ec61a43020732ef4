"""The one place where the verdict is decided, from the test, the checks and the fixed thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass

from tractlapse.change._limits import typical_limit
from tractlapse.change._null import HEALTHY_SHIFT
from tractlapse.change._sentences import displacement_sentence, expectation_sentence, limits_sentence, regions_sentence
from tractlapse.change.evidence import Evidence
from tractlapse.change.names import Names
from tractlapse.change.regions import Region
from tractlapse.differential.pathways import UNNAMED
from tractlapse.differential.result import Result
from tractlapse.differential.verdict import Answer, Verdict
from tractlapse.differential.wording import percent
from tractlapse.quality.check import Check, failures
from tractlapse.quality.registration import poorly_aligned

HEALTHY_PERCENT = 100 * HEALTHY_SHIFT
BLIND_PERCENT = 60.0  # scans that could miss this loss support no statement that nothing changed
MOVED_MM = 2.0  # in an adult
CLEAR = 1.5  # times the Z that must be beaten
NOISIER = 1.5
FEWEST_VISITS = 3  # for a trend
_TOO_FEW = f"Fewer than {FEWEST_VISITS} visits passed quality control, so there is no trend to test."
UNTESTED = "The scans have too little white matter in common for the test of change, so a change cannot be ruled out."


@dataclass(frozen=True)
class Conclusion:
    """The test as a reader gets it. There is no `evidence` when the scans share too little white matter."""

    answer: Answer
    reason: str
    warnings: tuple[str, ...]
    evidence: Evidence | None
    names: Names


def conclude(
    evidence: Evidence | None,
    names: Names,
    checks: Sequence[Check],
    labels: Sequence[str],
    thresholds: Verdict | None = None,
) -> Conclusion:
    """`labels` names the visits, and `thresholds` is the verdict of the published method, if that was run."""
    if evidence is None:
        return Conclusion("inconclusive", UNTESTED, (), None, names)
    answer, reason = _found(evidence, names.regions, checks) if names.regions else _quiet(evidence, thresholds)
    if failures(checks):
        answer, reason = "inconclusive", f"Quality control failed, so do not rely on this: {reason}"
    return Conclusion(answer, reason, tuple(_warnings(evidence, labels)), evidence, names)


def with_test(
    result: Result, evidence: Evidence | None, names: Names | None, labels: Sequence[str]
) -> Conclusion | None:
    """What the test concludes beside this result; None when it was not asked for, which leaves no `names`."""
    return conclude(evidence, names, result.checks, labels, result.verdict) if names else None


def _test_decides(recipe: str) -> bool:
    return recipe != "paper"


def _final_verdict(test: Conclusion | None, thresholds: Verdict, recipe: str) -> Conclusion | Verdict:
    """The answer and reason that a comparison reports: the test's, or in the paper's recipe the fixed thresholds'."""
    return test if test and _test_decides(recipe) else thresholds


def _conclude_trend(
    evidence: Evidence | None, names: Names, checks: Sequence[Check], labels: Sequence[str]
) -> Conclusion:
    if len(labels) < FEWEST_VISITS:
        return Conclusion("inconclusive", _TOO_FEW, (), None, names)
    return conclude(evidence, names, checks, labels)


def diffuse_changes(evidence: Evidence) -> list[str]:
    return [f"{name} by {percent(size)}" for name, size in evidence.diffuse.items() if abs(size) > HEALTHY_PERCENT]


def has_moved(region: Region, evidence: Evidence) -> bool:
    return bool(region.moved_mm - evidence.moved_mm["median"] > MOVED_MM * evidence.scale)


def _found(evidence: Evidence, regions: Sequence[Region], checks: Sequence[Check]) -> tuple[Answer, str]:
    told = regions_sentence(regions)
    if any(map(poorly_aligned, checks)):
        return "inconclusive", f"{told} But the scans line up poorly, which gives such findings too."
    critical, sham = evidence.critical_z, evidence.sham_z

    def is_clear(region: Region) -> bool:
        return region.kind != "tissue" or abs(region.z) > CLEAR * critical[region.measure]

    # A region that was tested only because of another cannot vouch for it.
    still = [
        one for one in regions if one.among in ("brain", "expected") and (is_clear(one) or not has_moved(one, evidence))
    ]
    if not still:
        return "inconclusive", f"{told} But the tissue there has also moved or is distorted, which may explain it."
    if evidence.pathways and all(
        one.measure == "anisotropy" and one.pathway == UNNAMED and not is_clear(one) for one in still
    ):
        return "inconclusive", f"{told} But it lies on no pathway, where a scanner's vibration gives such findings."
    if sham and all(
        abs(one.z) <= CLEAR * sham[one.measure] and sham[one.measure] > critical[one.measure] for one in still
    ):
        return "inconclusive", f"{told} But the sham scan, in which nothing can have changed, shows about as much."
    if diffuse := diffuse_changes(evidence):
        told += f" The rest of the white matter changed too: {' and '.join(diffuse)}."
    return "change", " ".join(filter(None, (told, displacement_sentence(evidence), expectation_sentence(evidence))))


def _quiet(evidence: Evidence, thresholds: Verdict | None) -> tuple[Answer, str]:
    limits = " ".join(filter(None, (limits_sentence(evidence), expectation_sentence(evidence))))
    if diffuse := diffuse_changes(evidence):
        return "inconclusive", (
            f"No one pathway stands out, but the white matter as a whole changed: {' and '.join(diffuse)}, where "
            f"healthy rescans stay within ±{HEALTHY_PERCENT:g} %. Diffuse disease, growth and a change of scanner all "
            "do that, and these scans cannot tell them apart."
        )
    if moved := displacement_sentence(evidence):
        return "inconclusive", (
            f"{moved} A mass, swelling, atrophy or another distortion does that, so look at the slices. No pathway "
            f"itself changed beyond the noise. {limits}"
        )
    named = [one for one in evidence.pathways if one.expected]
    if evidence.detectable_loss > BLIND_PERCENT or (named and all(one.untested for one in named)):
        return "inconclusive", f"No region stands out, but these scans cannot show that none changed. {limits}"
    if thresholds and thresholds.answer == "change":
        return "inconclusive", f"No region stands out from the noise, but the fixed thresholds find a change. {limits}"
    what = "tested pathway" if any(one.untested for one in evidence.pathways) else "pathway"
    what = what if typical_limit(evidence.pathways) else "stretch of white matter"
    return "no-change", f"No {what} changed by more than the noise of these scans explains. {limits}"


def _warnings(evidence: Evidence, labels: Sequence[str]) -> list[str]:
    warnings, quietest = [], min(evidence.noise)
    for label, noise in zip(labels, evidence.noise, strict=True):
        if quietest > 0 and noise > NOISIER * quietest:
            warnings.append(
                f"Noise ({label}): {noise / quietest:.1f} times that of {labels[evidence.noise.index(quietest)]}. "
                "The test allows for it, and the detection limit is wider for it."
            )
    if evidence.moved_mm["largest"] > 2 * MOVED_MM * evidence.scale:
        warnings.append(
            f"Displacement: with the heads aligned, tissue lay up to {evidence.moved_mm['largest']:.2g} mm apart, as "
            "with atrophy, growth or another distortion. The test followed the tissue; the fixed thresholds do not."
        )
    return warnings
