"""The test of a user's regions: its false alarms between real rescans, and its power against a planted loss.

Also which bundles are refused as lying in the wrong space.
"""

from dataclasses import replace
from itertools import combinations, cycle

import anatomy as atlas
import names
import numpy as np
import pandas as pd
import scans as plain

from tractlapse.anatomy._own import Place, World, place_bundle
from tractlapse.anatomy._peaks import find_fibre_peaks
from tractlapse.core.errors import InputError
from tractlapse.core.streamlines import Streamlines
from tractlapse.own._reading import Reader, own_rows
from tractlapse.registration.space import _field_of_view
from validation.common.measuring import DATA, print_table
from validation.common.rescans import Rescans
from validation.common.simulated import real_scan, rescan
from validation.common.volunteers import scans_of

VOLUNTEERS = ("prisma", "canon", "uih", "sherbrooke", "philips")
BUNDLES = [key.format(side) for key, side in zip(names.NAMES, cycle("LR"))]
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


def refusals(name):
    """How many of the atlas's bundles are refused: carried into the scan by dipy, and then misplaced in three ways."""
    path = rescan(DATA, name, 1)
    visits, scan = Rescans({"": real_scan(path)}), plain.read(path)
    space, peaks = visits.space("default", None), find_fibre_peaks([visits.side("", "default", None).scan])
    given = (World.of_visit(space.placements[""], "the scan"), space, _field_of_view(space, visits.heads[""].grid, ""))
    refused = np.zeros(4, int)
    for lines in (Streamlines.from_list(atlas._lines(pattern)) for pattern in BUNDLES):
        right = atlas.from_mni(scan, lines.points)
        for way, points in enumerate((right, lines.points, right + 6, right * (-1, -1, 1))):
            try:
                place_bundle("", Streamlines(points, lines.offsets), *given, peaks, "")
            except InputError:
                refused[way] += 1
    return [name, *refused]


def main():
    ways = ["In place", "Left in MNI space", "Shifted by 10 mm", "x and y reversed"]
    print_table([f"Refused, of {len(BUNDLES)} bundles", *ways], *map(refusals, VOLUNTEERS[:2]))
    rows = []
    for name in VOLUNTEERS:
        visits = Rescans(scans_of(name))
        rows.append(summary(name, outcomes([visits.side(label, "default", None).scan for label in visits.scans])))
    print_table(
        ["Intervals that hold zero, false alarms, losses found", "Pairs", *(f"{one} mm" for one in RADII_MM)], *rows
    )


if __name__ == "__main__":
    main()
