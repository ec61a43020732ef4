"""Verdicts on scans between which nothing changed: every ordered real pair, and 100 simulated ones."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, permutations

import numpy as np

from tractlapse.differential.verdict import decide, judge
from tractlapse.quality.check import failures
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose
from tractlapse.simulate.artefacts import Artefacts, eddy_currents, head_motion, simulate_artefacts
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import multi_shell, single_shell
from validation.common.measuring import print_table
from validation.common.rescans import RECIPES, SETTINGS, Rescans

HEADS, SCANS_A_HEAD = 10, 5  # ten pairs a head
SCHEMES = (single_shell(12, 1500), single_shell(20, 2000), multi_shell({1000: 12, 2500: 18}))


def simulated(head):
    random, gradients, grid, scans = np.random.default_rng(head), SCHEMES[head % len(SCHEMES)], head_grid(3.0), {}
    snr = random.uniform(20, 40)
    for seed in range(100 * head, 100 * head + SCANS_A_HEAD):
        lying = pose(random.uniform(-10, 10, 3), random.uniform(-4, 4, 3))
        acquisition = Acquisition(
            gradients, grid, snr * random.uniform(0.9, 1.1), lying, random.uniform(0.7, 1.4), 0.2, seed
        )
        moving = head_motion(len(gradients), *random.uniform(0.3, 2, 2), seed)
        artefacts = Artefacts(moving, eddy_currents(gradients, grid, 1.0, seed))
        scans[str(seed)] = simulate_artefacts(Phantom(anatomy=head), acquisition, artefacts)
    return Rescans(scans)


def verdicts(subject):
    real, counts = isinstance(subject, str), Counter()
    visits = Rescans.real(subject) if real else simulated(subject)
    for recipe in RECIPES:
        # The default recipe is symmetric, so one order gives the other's verdict too.
        mirrored = real and recipe == "default"
        for baseline, followup in (permutations if real and not mirrored else combinations)(visits.scans, 2):
            comparison = visits.compare(baseline, followup, recipe)
            for setting in SETTINGS:
                verdict = judge(comparison.change, None, *setting)
                backwards = decide(
                    verdict.increase, verdict.decrease, true_sham=False, shifted=comparison.change.shifted
                )
                answers = [verdict.answer] + [backwards[0]] * mirrored
                if "change" in answers and recipe == "default":
                    print("False alarm:", subject, baseline, followup, setting, file=sys.stderr)
                for answer in answers:
                    counts[real, recipe, setting, "stopped" if failures(comparison.checks) else answer] += 1
    return counts


def main():
    subjects = ["canon", "prisma", *range(HEADS)]
    with ProcessPoolExecutor(2) as pool:
        counts = sum(pool.map(verdicts, subjects), Counter())
    answers = ("change", "inconclusive", "no-change", "stopped")
    rows = [
        [
            kind,
            recipe,
            "{} %, {} mm".format(*setting),
            *(counts[kind == "real", recipe, setting, one] for one in answers),
        ]
        for kind in ("real", "simulated")
        for recipe in RECIPES
        for setting in SETTINGS
    ]
    print_table(["Pairs", "Recipe", "Thresholds", *answers], *rows)


if __name__ == "__main__":
    main()
