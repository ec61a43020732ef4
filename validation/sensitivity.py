"""The mildest injury of each length that is found, by protocol. Give a file name to draw the curves."""

import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np

from tractlapse.differential.change import fibre_change
from tractlapse.differential.verdict import judge
from tractlapse.report.drawing import COLOURS, panels
from validation.common.injuries import REAL, SIMULATED, injuries_for, score
from validation.common.measuring import print_table
from validation.common.rescans import RECIPES, SETTINGS

LOSSES, LENGTHS = (10, 20, 30, 40, 50, 60), (10, 20, 40, 60, 80)
TARGET = (30, 60)
LOW_B = "default, b ≤ 3000"
LEAST_PRECISION = 0.9


def up_to_3000(scan):
    kept = scan.gradients.bvals <= 3000
    return replace(scan, packed=scan.packed[:, kept], gradients=scan.gradients.select(kept))


def outcomes(protocol):
    """(protocol, recipe, setting, loss, length) to (found, findings, precision) at each site."""
    cases, results = injuries_for(protocol), defaultdict(list)
    for site, loss, length, recipe in product(cases.sites, LOSSES, LENGTHS, RECIPES):
        planted = cases.plant(site, loss / 100, length)
        sides = ((cases.baseline, None), (cases.followup, planted.data))
        pair = [cases.visits.side(label, recipe, cases.baseline, data).scan for label, data in sides]
        changes = {recipe: fibre_change(*pair, recipe)}
        if protocol.startswith("grid") and recipe == "default":
            changes[LOW_B] = fibre_change(*map(up_to_3000, pair), recipe)
        placement = cases.visits.space(recipe, cases.baseline).placements[cases.followup]
        for (name, change), setting in product(changes.items(), SETTINGS):
            count, precision, _ = score(change, placement, planted, setting)
            found = precision >= LEAST_PRECISION and judge(change, None, *setting).answer == "change"
            results[protocol, name, setting, loss, length].append((found, count, precision))
    return results


def mildest(results, row, length):
    """At each site, the least loss from which on every injury is found."""
    found = np.array([[site[0] for site in results[*row, loss, length]] for loss in LOSSES])
    onwards = np.logical_and.accumulate(found[::-1])[::-1]
    return [LOSSES[site.argmax()] if site.any() else np.nan for site in onwards.T]


def draw(results, protocols, path):
    figure, axes = panels(1, len(protocols), 2.9)
    for panel, protocol in zip(axes[0], protocols, strict=True):
        for setting, colour in zip(SETTINGS, COLOURS, strict=False):
            curves = np.array([mildest(results, (protocol, "default", setting), length) for length in LENGTHS])
            offset = SETTINGS.index(setting) - 1.5
            panel.plot(LENGTHS, curves.max(1) + offset / 2, "o-", color=colour, label="{} %, {} mm".format(*setting))
        panel.set(title=protocol, xlabel="Length of the injury (mm)", xlim=(5, 85), ylim=(10, 65))
    axes[0, 0].set_ylabel("Mildest loss found at every site (%)")
    axes[0, -1].legend(title="Thresholds", fontsize=8, frameon=False, loc="upper right")
    figure.savefig(path)


def main():
    protocols = [*REAL, *SIMULATED]
    with ProcessPoolExecutor(2) as pool:
        results = {key: value for part in pool.map(outcomes, protocols[::-1]) for key, value in part.items()}
    rows = [
        [*row[:2], "{} %, {} mm".format(*row[2])]
        + [
            " / ".join("–" if np.isnan(loss) else str(loss) for loss in mildest(results, row, length))
            for length in LENGTHS
        ]
        + [
            " / ".join(
                f"{count:,} ({precision:.2f})" if count else "0" for _, count, precision in results[*row, *TARGET]
            )
        ]
        for row in sorted(
            {key[:3] for key in results}, key=lambda row: (protocols.index(row[0]), row[1], SETTINGS.index(row[2]))
        )
    ]
    head = [
        "Protocol",
        "Recipe",
        "Thresholds",
        *(f"{mm} mm" for mm in LENGTHS),
        "30 % over 60 mm: findings (precision)",
    ]
    print_table(head, *rows)
    if sys.argv[1:]:
        draw(results, protocols, sys.argv[1])


if __name__ == "__main__":
    main()
