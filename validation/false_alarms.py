"""Verdicts on scans between which nothing changed. Give `real`, `fixed` or `simulated` to run only those."""

import sys
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from tractlapse.change.conclusion import Conclusion
from tractlapse.differential.verdict import judge
from tractlapse.quality.check import failures
from tractlapse.simulate.brain import TemplateBrain
from validation.common.measuring import print_table
from validation.common.rescans import RECIPES, Rescans
from validation.common.simulated_rescans import rescans_of
from validation.common.volunteers import DEVELOPMENT, HELD_OUT, aligned, scans_of, tested

HEADS, SCANS_A_HEAD = range(1, 13), 4  # six pairs a head; no constant was set on these heads
ANSWERS = ("change", "inconclusive", "no-change")
HEAD = ["Pairs", "p < 0.05", "p < 0.2", "Least p", " / ".join(ANSWERS), "Limit (%)", "Largest diffuse change (%)"]


def summary(found: Sequence[Conclusion]) -> list[object]:
    evidence, answers = [one.evidence for one in found], Counter(one.answer for one in found)
    p, limits = np.array([one.p for one in evidence]), [one.detectable_loss for one in evidence]
    diffuse = np.abs([list(one.diffuse.values()) for one in evidence]).max(0)
    return [
        *(len(found), (p < 0.05).sum(), (p < 0.2).sum(), f"{p.min():.2g}"),
        " / ".join(str(answers[one]) for one in ANSWERS),
        f"{min(limits):.0f} to {max(limits):.0f}",
        "{:.1f}, {:.1f}".format(*diffuse),
    ]


def every_pair(visits: Rescans) -> list[Conclusion]:
    """The test is symmetric, so each pair is run in one order."""
    scans = [aligned(visits, label) for label in visits.scans]
    anatomy = visits.anatomy(scans)
    return [tested(visits, list(pair), anatomy=anatomy) for pair in combinations(scans, 2)]


def real() -> None:
    volunteers = (*DEVELOPMENT, *HELD_OUT)
    print_table(["Volunteer", *HEAD], *([one, *summary(every_pair(Rescans(scans_of(one))))] for one in volunteers))


def fixed() -> None:
    """The fixed thresholds on the same real pairs."""
    thresholds = Counter()
    for volunteer in (*DEVELOPMENT, *HELD_OUT):
        visits = Rescans(scans_of(volunteer))
        for recipe in RECIPES:
            for pair in (permutations if recipe == "paper" else combinations)(visits.scans, 2):
                comparison = visits.compare(*pair, recipe)
                answer = "stopped" if failures(comparison.checks) else judge(comparison.change, None, 30, 40).answer
                thresholds[recipe, answer] += 1
    answers = (*ANSWERS, "stopped")
    print_table(["Thresholds", *answers], *([one, *(thresholds[one, word] for word in answers)] for one in RECIPES))


def simulated() -> None:
    pairs, trends, alarmed = [], [], 0
    for head in HEADS:
        visits = Rescans(rescans_of(head, SCANS_A_HEAD, TemplateBrain))
        own, scans = every_pair(visits), [aligned(visits, label) for label in visits.scans]
        pairs += own
        alarmed += any(one.evidence.p < 0.05 for one in own)
        trends.append(tested(visits, scans))
        print(head, *summary(own), file=sys.stderr, flush=True)
    kinds = {"Pairs": pairs, "Trends of four visits": trends}
    print_table(["Simulated", *HEAD], *([name, *summary(found)] for name, found in kinds.items()))
    print(f"{alarmed} of {len(HEADS)} heads have any pair with p < 0.05.")


if __name__ == "__main__":
    for part in (real, fixed, simulated):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
