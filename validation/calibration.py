"""The reported false discovery rate against the true share of findings outside a planted injury."""

from collections import defaultdict
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from tractlapse.differential.change import fibre_change
from tractlapse.differential.intervals import fdr_interval
from tractlapse.differential.sweep import sweep
from validation.common.injuries import injuries_for, score
from validation.common.measuring import print_table
from validation.common.rescans import RECIPES

PROTOCOLS = ("two shells, 90 directions", "real, 12 directions", "real, 20 directions")
LOSSES = (0.2, 0.3, 0.5)
THRESHOLDS = ((5.0, 10.0, 15.0, 20.0, 30.0), (10.0, 20.0, 30.0, 40.0))
SEEDS, FEWEST = 500_000, 50
BANDS = (0, 0.05, 0.2, 0.5, 1.01)


def rates(protocol):
    """(recipe, sham) to sweeps: rows of reported, true, findings, low and high for the cells with enough findings."""
    cases, sweeps = injuries_for(protocol), defaultdict(list)
    for site, loss, recipe in product(cases.sites, LOSSES, RECIPES):
        planted = cases.plant(site, loss, 60)
        baseline = cases.visits.side(cases.baseline, recipe, cases.baseline).scan
        change = fibre_change(
            baseline, cases.visits.side(cases.followup, recipe, cases.baseline, planted.data).scan, recipe
        )
        sham = cases.visits.compare(cases.baseline, cases.sham, recipe).change if cases.sham else None
        cells = [cell for cell in sweep(change, sham, SEEDS, 0, 1, THRESHOLDS) if cell.decrease.count >= FEWEST]
        placement = cases.visits.space(recipe, cases.baseline).placements[cases.followup]
        truth = [
            score(change, placement, planted, (one.change_threshold, one.length_threshold), SEEDS)[2] for one in cells
        ]
        for name, field in {"substitute": "increase", **({"true": "sham"} if sham else {})}.items():
            reported = [min(1, getattr(cell, field).count / cell.decrease.count) for cell in cells]
            bounds = [fdr_interval(cell if name == "true" else replace(cell, sham=None), recipe) for cell in cells]
            counts = [cell.decrease.count for cell in cells]
            sweeps[recipe, name].append(np.c_[reported, truth, counts, np.reshape(bounds, (-1, 2))])
    return sweeps


def summary(cells):
    return f"{cells[:, 0].mean():.2f} → {cells[:, 1].mean():.2f} ({len(cells)})" if len(cells) else "–"


def coverage(cells):
    below, above = np.mean(cells[:, 1] > cells[:, 4]), np.mean(cells[:, 1] < cells[:, 3])
    return f"{1 - below - above:.0%} ({below:.0%}, {above:.0%}); {np.median(cells[:, 4] - cells[:, 3]):.2f}"


def main():
    parts = [rates(protocol) for protocol in PROTOCOLS]
    rows = []
    for key in product(RECIPES, ("substitute", "true")):
        sweeps = [cells for part in parts for cells in part.get(key, []) if len(cells)]
        every = np.concatenate(sweeps)
        # What a hopeful reader picks: the cell with the most findings among those that pass for 0.05.
        picked = [passing[passing[:, 2].argmax()] for cells in sweeps if len(passing := cells[cells[:, 0] <= 0.05])]
        bands = [every[(every[:, 0] >= low) & (every[:, 0] < high)] for low, high in pairwise(BANDS)]
        rows.append([*key, *map(summary, bands), summary(np.array(picked)), coverage(every)])
    head = [f"Reported {low} to {min(high, 1)}" for low, high in pairwise(BANDS)]
    print_table(["Recipe", "Sham", *head, "The best cell of each sweep", "Covered (too low, too high); width"], *rows)


if __name__ == "__main__":
    main()
