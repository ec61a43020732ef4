"""Is the stated limit found four times in five, and do the intervals cover the planted loss? Arguments: volunteers."""

import sys

import disease
import numpy as np
import scans as plain
from scipy.spatial import cKDTree

from tractlapse.change._units import SCALARS
from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.geometry import inverse, transform
from validation.common.measuring import print_table
from validation.common.volunteers import DEVELOPMENT, HELD_OUT, Pair, region_at, tested, volumes_first

SITES, LENGTH_MM, RADIUS_MM = 12, 40, 8.0
MULTIPLES = (1.0, 2.0)  # of the limit
BALLS = 400


def random_stretch(scan: plain.Scan, fa: FloatArray, direction: FloatArray, random: np.random.Generator) -> BoolArray:
    """White matter around 40 mm of a tensor streamline, which knows nothing of the test's own tubes."""
    starts, to_voxel = disease.world(scan)[fa > 0.35], inverse(scan.affine)
    while True:
        line, heading = [random.choice(starts)], None
        while len(line) <= LENGTH_MM:
            voxel = tuple(np.clip(np.rint(transform(to_voxel, line[-1])), 0, np.array(fa.shape) - 1).astype(int))
            cosine = 1.0 if heading is None else direction[voxel] @ heading
            if fa[voxel] < 0.25 or abs(cosine) < 0.7:
                break
            heading = np.sign(cosine) * direction[voxel]
            line.append(line[-1] + heading)
        else:
            region = fa > 0.15
            # The tube's round ends count toward its length.
            distance = cKDTree(line[5:-5]).query(disease.world(scan)[region], distance_upper_bound=RADIUS_MM)[0]
            region[region] = np.isfinite(distance)
            return region


def trials(volunteer: str) -> list[object]:
    pair, random, outcomes, volumes = Pair.of(volunteer), np.random.default_rng(0), [], []
    quiet, maps = tested(pair.visits, pair.scans()).evidence, plain.tensor_maps(pair.plain)
    while len(outcomes) < SITES * len(MULTIPLES):
        region = random_stretch(pair.plain, *maps, random)
        stated = quiet.volume(quiet.limit).sample(truth := pair.in_space(region), order=0)
        if np.mean(stated > 0) < 0.4 or (limit := float(np.median(stated[stated > 0]))) > 80:
            continue  # the map makes no claim here
        volumes.append(region.sum() * np.prod(pair.plain.voxel_mm) / 1000)
        for loss in (min(limit * multiple, 90) for multiple in MULTIPLES):
            found = tested(pair.visits, pair.scans(volumes_first(plain.injured(pair.plain, region, loss / 100))))
            index = region_at(found, truth)
            one = None if index is None else found.names.regions[index]
            outcomes.append(
                (bool(one), bool(one) and one.low <= -loss <= one.high, -one.change / loss if one else np.nan)
            )
            print(volunteer, loss, one and (one.change, one.low, one.high, one.z), file=sys.stderr, flush=True)
    found, covered, share = np.array(outcomes).reshape(SITES, -1, 3).T
    return [
        *(volunteer, f"{quiet.detectable_loss:.0f}", f"{np.median(volumes):.1f}"),
        *(f"{row.sum():.0f} of {SITES}" for row in found),
        *(f"{covered.sum():.0f} of {found.sum():.0f}", f"{np.nanmedian(share):.2f}"),
    ]


def scalar_coverage(volunteer: str) -> list[object]:
    """How often the intervals of FA, MD, AD and RD hold zero in random balls of unchanged white matter."""
    pair, random, held = Pair.of(volunteer), np.random.default_rng(0), []
    scalars = tested(pair.visits, pair.scans()).evidence.scalars
    voxels, white = scalars.lattice.voxels, scalars.healthy
    for _ in range(BALLS):
        ball = np.linalg.norm(voxels - random.choice(voxels[white]), axis=1) <= random.uniform(1, 5)
        held.append([one.low <= 0 <= one.high for one in scalars.read(ball & white).values()])
    return [volunteer, *(f"{share:.0%}" for share in np.mean(held, 0))]


if __name__ == "__main__":
    head = ["Volunteer", "Median limit (%)", "Injury (mL)", *(f"Found at {one:g} × limit" for one in MULTIPLES)]
    volunteers = sys.argv[1:] or (*DEVELOPMENT, *HELD_OUT)
    print_table([*head, "Covered", "Estimate / planted"], *map(trials, volunteers))
    print_table(["Intervals that hold zero", *SCALARS], *map(scalar_coverage, volunteers))
