"""The test of a user's regions: its false alarms between real rescans, and its power against a planted loss."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from tractlapse.anatomy._own import Place
from tractlapse.own._reading import Reader, own_rows
from validation.common.measuring import print_table
from validation.common.rescans import Rescans
from validation.common.volunteers import scans_of

VOLUNTEERS = ("prisma", "canon", "uih", "sherbrooke", "philips")
RADII_MM, REGIONS, LOSS = (4, 8, 16), 20, 0.3


def balls(reader, radius, random):
    """Anywhere in the brain: white matter, grey matter and the borders of fluid alike."""
    voxels, points = np.argwhere(reader.brain), reader.grid.points(reader.brain)
    inside = [np.linalg.norm(points - centre, axis=1) < radius for centre in random.choice(points, REGIONS)]
    return [Place(str(n), "", voxels[own], np.ones(own.sum())) for n, own in enumerate(inside)]


def weakened(scan, place):
    """With less anisotropy in that place: the log signal is drawn towards its mean."""
    region, signal, weighted = np.zeros(scan.grid.shape, bool), scan.packed.copy(), scan.gradients.weighted
    region[tuple(place.voxels.T)] = True
    part = np.ix_(region[scan.mask], weighted)
    logs = np.log(np.maximum(signal[part], 1.0))
    signal[part] = np.exp(logs - LOSS * (logs - logs.mean(1, keepdims=True)))
    return replace(scan, packed=signal)


def outcomes(scans):
    """For each pair and size of region: the share of intervals that hold zero, any false alarm, and a planted loss."""
    random, rows = np.random.default_rng(0), []
    for before, after in combinations(scans, 2):
        reader = Reader([before, after])
        sets = {radius: balls(reader, radius, random) for radius in RADII_MM}
        for radius, places in sets.items():
            table = pd.DataFrame(own_rows(reader, places))
            white = places[int(table.query("measure == 'fa'").baseline.argmax())]
            hurt = pd.DataFrame(own_rows(Reader([before, weakened(after, white)]), places))
            found = hurt[hurt.name == white.name].p_corrected.min() < 0.05
            rows.append((radius, (table.low * table.high <= 0).mean(), table.p_corrected.min() < 0.05, found))
    return pd.DataFrame(rows, columns=["radius", "covered", "alarm", "found"])


def summary(name, table):
    cells = [f"{own.covered.mean():.0%}, {own.alarm.sum()}, {own.found.sum()}" for _, own in table.groupby("radius")]
    return [name, len(table) // len(RADII_MM), *cells]


def main():
    rows = []
    for name in VOLUNTEERS:
        visits = Rescans(scans_of(name))
        rows.append(summary(name, outcomes([visits.side(label, "default", None).scan for label in visits.scans])))
    print_table(
        ["Intervals that hold zero, false alarms, losses found", "Pairs", *(f"{one} mm" for one in RADII_MM)], *rows
    )


if __name__ == "__main__":
    main()
