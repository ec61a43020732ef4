"""Disease at its true place: whether each pathway's stated limit holds, and other kinds of disease.

The places come from an outside atlas (HCP1065; Yeh 2022), and the diseases from `common/diseases.py`.
Arguments: `limits` or `kinds`, and volunteers.
"""

import sys
from functools import cache

import anatomy as atlas
import numpy as np
from scipy.spatial import cKDTree

from tractlapse.change.conclusion import Conclusion
from validation.common import diseases
from validation.common.measuring import print_table
from validation.common.rescans import Rescans
from validation.common.volunteers import Pair, aligned, plain_of, scans_of, tested, volumes_first
from validation.pathways import IN_ATLAS, pattern_of

VOLUNTEERS = ("prisma", "philips", "uih")
NEAR_MM, LEAST_VOXELS = 6, 20
# The atlas does not part these as we do, so no site stands for one of them alone.
UNPARTED = {family for family in IN_ATLAS if family.startswith("Callosum")}
KINDS = {
    "Axon loss of 20 %": diseases.axon_loss(0.2),
    "Demyelination of 30 %": diseases.demyelination(0.3),
    "Wallerian degeneration of 30 %": diseases.wallerian(0.3),
}
SITES = ("ArcuateFasciculusL", "CorticospinalTractR", "OpticRadiationL", "CorpusCallosum_ForcepsMinor")
MASSES = ((-28, 10, 30), (32, -50, 25))  # MNI mm


@cache
def pair_of(volunteer: str) -> Pair:
    return Pair.of(volunteer)


@cache
def site_of(volunteer: str, pattern: str) -> diseases.Site:
    bundle = atlas.bundle(scan := pair_of(volunteer).plain, pattern)
    return diseases.Site.fitted(scan, bundle.mask, bundle.tangents)


def finds(found: Conclusion, truth: np.ndarray) -> bool:
    """The verdict is a change, and one of its regions lies mostly on the site, or covers most of it."""
    evidence = found.evidence
    for fibres in evidence.fibres if evidence and found.answer == "change" else ():
        points = evidence.grid.points(fibres.mask)
        on_site, covered = (np.mean(cKDTree(a).query(b)[0] <= NEAR_MM) for a, b in ((truth, points), (points, truth)))
        if max(on_site, covered) >= 0.5:
            return True
    return False


def planted(volunteer: str, patterns: tuple[str, ...], fibre: diseases.Fibre) -> list[bool]:
    pair, sites = pair_of(volunteer), [site_of(volunteer, pattern) for pattern in patterns]
    scan = pair.plain
    for site in sites:
        scan = site.diseased(scan, fibre)
    found = tested(pair.visits, pair.scans(volumes_first(scan)))
    return [finds(found, pair.in_space(site.mask)) for site in sites]


def stated_limits(volunteer: str) -> dict[str, tuple[str, float]]:
    """By title, the site and the limit of each pathway that was tested: on the left and the right in turn."""
    pair = pair_of(volunteer)
    limits = {one.pathway: one.detectable_loss for one in tested(pair.visits, pair.scans()).evidence.pathways}
    sides = {family: ("left", "right")[number % 2] for number, family in enumerate(IN_ATLAS)}
    return {
        one.title: (pattern_of(one), limits[one.title])
        for one in pair.visits.anatomy(pair.scans()).pathways
        if limits[one.title] and one.family not in UNPARTED and one.side in ("both", sides[one.family])
        if site_of(volunteer, pattern_of(one)).mask.sum() >= LEAST_VOXELS
    }


def limits(volunteers: list[str]) -> None:
    rows = []
    for volunteer in volunteers:
        stated = stated_limits(volunteer)
        missed = [
            title
            for title, (pattern, limit) in stated.items()
            if not planted(volunteer, (pattern,), diseases.fibre_loss(limit / 100))[0]
        ]
        typical = np.median([limit for _, limit in stated.values()])
        rows.append([volunteer, f"{typical:.0f}", f"{len(stated) - len(missed)} of {len(stated)}", "; ".join(missed)])
        print(*rows[-1], file=sys.stderr, flush=True)
    print_table(["Volunteer", "Median limit (%)", "Found at the limit", "Missed"], *rows)


def kinds(volunteers: list[str]) -> None:
    """Each kind at four sites at once; a mass; and a loss that grows over five visits."""
    rows = []
    for volunteer in volunteers:
        pair, told = pair_of(volunteer), []
        for centre in atlas.from_mni(pair.plain, np.array(MASSES, float)):
            scan, ball = diseases.with_mass(pair.plain, centre, 12)
            found = tested(pair.visits, pair.scans(volumes_first(scan)))
            told.append(found.names.regions[0].kind if finds(found, pair.in_space(ball)) else "missed")
        rows.append(
            [volunteer, *(f"{sum(planted(volunteer, SITES, one))} of 4" for one in KINDS.values()), ", ".join(told)]
        )
    print_table(["Volunteer", *KINDS, "Two masses of 24 mm"], *rows)

    visits, scans = Rescans(scans_of("prisma")), []
    for number, (label, scan) in enumerate(visits.scans.items()):
        bundle = atlas.bundle(own := plain_of(scan), SITES[0])
        site = diseases.Site.fitted(own, bundle.mask, bundle.tangents)
        scans.append(aligned(visits, label, volumes_first(site.diseased(own, diseases.axon_loss(0.025 * number)))))
    found = tested(visits, scans)
    print("A loss of 10 % of the axons over five visits:", found.answer, found.reason)


if __name__ == "__main__":
    parts = [one for one in (limits, kinds) if one.__name__ in sys.argv[1:]] or [limits, kinds]
    named = [word for word in sys.argv[1:] if word not in ("limits", "kinds")]
    for part in parts:
        part(named or list(VOLUNTEERS))
