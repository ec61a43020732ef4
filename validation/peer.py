"""The mildest loss that we find in each pathway, beside a pipeline of MRtrix that is tuned on the very same cases.

The peer (`common/mrtrix_peer.py`) gets whichever measure, smoothing and threshold find the mildest losses, with the
smallest clusters that raise no false alarm in the real pairs of `NULLS`. It looks only for falls. A pair has no order,
so a cluster of either sign in an unchanged pair counts. Our side is not tuned.

Disease is planted in one of those pairs. If that pair's own noise set the size of cluster, the slightest loss within
it tips it over, and is "found". So the peer is also tuned with a margin: clusters half as large again as any of noise.

Arguments: `mrtrix` or `ours` for one side alone; the volunteers to plant in, by default `prisma`; families of
pathways, such as `Arcuate`, for our side; and a folder, as an absolute path, in which MRtrix's files are kept for
the next run. Empty it when the peer or our correction changes.
"""

import math
import shutil
import sys
import tempfile
from bisect import bisect_left
from collections.abc import Callable
from functools import cache, partial
from itertools import combinations, product
from pathlib import Path

import anatomy as atlas
import disease
import numpy as np
from scipy.spatial import cKDTree

from validation.common import diseases
from validation.common.measuring import print_table
from validation.common.mrtrix_peer import Analysis, Midway, Visit
from validation.common.volunteers import PAIRS, plain_of, scans_of, volumes_first
from validation.diseases import LEAST_VOXELS, NEAR_MM, UNPARTED, planted
from validation.pathways import IN_ATLAS

NULLS = ("prisma", "uih")
LOSSES, MISSED = (3, 5, 7, 10, 15, 20, 30, 40, 60, 80), 100  # percent
THRESHOLDS = (1, 1.5, 2, 2.5, 3, 4, 5, 6)  # robust SDs
MARGINS = {"MRtrix": 1.0, "MRtrix with a margin": 1.5}
TUNED = ["FWHM (mm)", "Divided by", "Threshold (SD)", "Least cluster", "Largest before planting"]
SUMMARY = ["Found", "Median loss (%)", "Geometric mean (%)"]
Setting = tuple[Analysis, float]  # with a threshold
Case = tuple[str, str]  # a volunteer, and a pathway's files in the atlas


@cache
def followup_of(volunteer: str):
    return plain_of(scans_of(volunteer)[PAIRS.get(volunteer, ("1", "2"))[1]])


@cache
def sites_of(volunteer: str) -> dict[str, diseases.Site]:
    """Every pathway that the scan holds, on the left and the right in turn, whether or not we would test it."""
    scan, sites = followup_of(volunteer), {}
    for number, (family, files) in enumerate(IN_ATLAS.items()):
        pattern = files.format("LR"[number % 2])
        try:
            bundle = None if family in UNPARTED else atlas.bundle(scan, pattern)
        except IndexError:  # none of it lies in the scan
            continue
        if bundle and bundle.mask.sum() >= LEAST_VOXELS:
            sites[pattern] = diseases.Site.fitted(scan, bundle.mask, bundle.tangents)
    return sites


def mildest(found: Callable[[int], bool]) -> int:
    """By bisection, which takes it that a greater loss is never harder to find."""
    return (*LOSSES, MISSED)[bisect_left(LOSSES, True, key=found)]


def lies_on(points: np.ndarray, site: cKDTree) -> bool:
    """The rule of `diseases.finds`: the cluster lies mostly on the site, or covers most of it."""
    on_site = site.query(points, distance_upper_bound=2 * NEAR_MM)[0] <= NEAR_MM
    if on_site.mean() >= 0.5 or not on_site.any():
        return bool(on_site.any())
    return bool(np.mean(cKDTree(points).query(site.data)[0] <= NEAR_MM) >= 0.5)


def quiet_sizes(folder: Path) -> tuple[dict[Setting, int], dict[str, Midway]]:
    """For each setting the least cluster that no unchanged pair holds; and the pairs in which disease is planted."""
    least, kept = {}, {}
    for volunteer in NULLS:
        visits = {label: Visit(scan, folder / volunteer / label) for label, scan in scans_of(volunteer).items()}
        for labels in combinations(visits, 2):
            pair = Midway(*(visits[label] for label in labels))
            for analysis, z in pair.z().items():
                for threshold in THRESHOLDS:
                    largest = max(pair.sites(analysis.measure).largest(sign * z > threshold) for sign in (1, -1))
                    least[analysis, threshold] = max(least.get((analysis, threshold), 0), largest + 1)
            if labels == PAIRS.get(volunteer, ("1", "2")):
                kept[volunteer] = pair
            print("unchanged:", volunteer, *labels, file=sys.stderr, flush=True)
    return least, kept


def by_setting(volunteer: str, pattern: str, pair: Midway, least: dict[Setting, int]) -> dict[tuple[Setting, str], int]:
    """The mildest loss that the peer finds at one site, with each setting and margin."""
    scan, site = followup_of(volunteer), sites_of(volunteer)[pattern]
    truth = cKDTree(disease.world(scan)[site.mask])
    scores = cache(lambda loss: pair.z(volumes_first(site.diseased(scan, diseases.fibre_loss(loss / 100)))))

    @cache
    def largest_on_site(setting: Setting, loss: int) -> int:
        (analysis, threshold), sites = setting, pair.sites(setting[0].measure)
        clusters = sites.clusters(scores(loss)[analysis] < -threshold, least[setting])
        return max((len(members) for members in clusters if lies_on(sites.points[members], truth)), default=0)

    def found(setting: Setting, name: str, loss: int) -> bool:
        return largest_on_site(setting, loss) >= MARGINS[name] * least[setting]

    losses = {key: mildest(partial(found, *key)) for key in product(least, MARGINS)}
    largest_on_site.cache_clear()
    scores.cache_clear()
    print("planted:", volunteer, pattern, file=sys.stderr, flush=True)
    return losses


def peer(cases: list[Case], folder: Path) -> dict[str, dict[Case, int]]:
    """Prints the best setting of each measure, by the geometric mean of its losses. Returns the best one's losses."""
    least, pairs = quiet_sizes(folder)
    each = [by_setting(volunteer, pattern, pairs[volunteer], least) for volunteer, pattern in cases]
    best, healthy = {}, {volunteer: pairs[volunteer].z() for volunteer in {who for who, _ in cases}}
    for name, margin in MARGINS.items():
        losses = {setting: [one[setting, name] for one in each] for setting in least}
        typical = {setting: np.log(own).mean() for setting, own in losses.items()}
        ranked = sorted(typical, key=typical.get)
        rows = {}
        for setting in ranked:
            analysis, threshold = setting
            if analysis.measure not in rows:
                noise = max(
                    pairs[who].sites(analysis.measure).largest(z[analysis] < -threshold) for who, z in healthy.items()
                )
                tuned = [analysis.fwhm_mm, analysis.over, threshold, math.ceil(margin * least[setting]), noise]
                rows[analysis.measure] = [analysis.measure, *tuned, *summary(losses[setting])]
        print_table([name, *TUNED, *SUMMARY], *rows.values())
        best[name] = dict(zip(cases, losses[ranked[0]], strict=True))
    return best


def ours(volunteer: str, pattern: str) -> int:
    loss = mildest(lambda loss: planted(volunteer, (pattern,), diseases.fibre_loss(loss / 100))[0])
    print("ours:", volunteer, pattern, loss, file=sys.stderr, flush=True)
    return loss


def summary(losses: list[int]) -> list[str]:
    found = sum(loss < MISSED for loss in losses)
    return [f"{found} of {len(losses)}", f"{np.median(losses):g}", f"{np.exp(np.log(losses).mean()):.1f}"]


def main(words: list[str]) -> None:
    volunteers = [word for word in words if word in NULLS] or NULLS[:1]
    cases = [(volunteer, pattern) for volunteer in volunteers for pattern in sites_of(volunteer)]
    named = {IN_ATLAS[word].format(side) for word in words if word in IN_ATLAS for side in "LR"}
    sides: dict[str, dict[Case, int]] = {}
    if "ours" not in words:
        if not shutil.which("mrregister"):
            sys.exit("This script needs MRtrix 3.")
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(next((word for word in words if Path(word).is_absolute()), scratch))
            sides |= peer(cases, folder)
    if "mrtrix" not in words:
        sides["tractlapse"] = {case: ours(*case) for case in cases if case[1] in named or not named}
    report(sides)


def report(sides: dict[str, dict[Case, int]]) -> None:
    cases = dict.fromkeys(case for side in sides.values() for case in side)
    shown = {MISSED: "missed", None: ""}
    rows = [[*case, *(shown.get(side.get(case), side.get(case)) for side in sides.values())] for case in cases]
    print_table(["Volunteer", "Mildest loss found (%)", *sides], *rows)
    print_table(["", *SUMMARY], *([name, *summary(list(side.values()))] for name, side in sides.items()))
    for name in (name for name in MARGINS if name in sides and "tractlapse" in sides):
        ratios = np.array([loss / sides[name][case] for case, loss in sides["tractlapse"].items()])
        print(f"Ours over {name}, with a miss counted as {MISSED} %: median {np.median(ratios):.2f} (target 0.5).")
        print(f"We find a milder loss at {(ratios < 1).sum()} sites, and the peer at {(ratios > 1).sum()}.")


if __name__ == "__main__":
    main(sys.argv[1:])
