"""Regions named by the nearest of some streamlines."""

from collections import Counter
from dataclasses import replace

import numpy as np

from tractlapse.change.evidence import Evidence
from tractlapse.change.names import Names as Names
from tractlapse.change.names import region_streamlines as region_streamlines
from tractlapse.change.regions import Region
from tractlapse.core.geometry import transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.pathways import MOST_OF_A_BUNDLE, UNNAMED, Bundles, nearest_bundle
from tractlapse.registration.space import SubjectSpace
from tractlapse.tracking.fibres import Fibres

LEAST_NAMED, LEAST_MENTIONED = 0.1, 0.05  # shares of a region's streamlines
ONE_SIDED = 0.8  # of its voxels


def name_regions(evidence: Evidence, space: SubjectSpace, known: Bundles) -> Names:
    """`known` holds named bundles in the subject space."""
    bundles = {name: lines.keep(lines.spread(MOST_OF_A_BUNDLE)) for name, lines in known}
    limit, limits = evidence.volume(evidence.limit), {}
    for name, lines in bundles.items():
        along = limit.sample(lines.points[::3], order=0)
        if along.any():
            # Where a pathway leaves the tested white matter, nothing would be seen.
            limits[name] = float(np.median(np.where(along > 0, along, 100)))
    regions = (_named(*one, bundles, space) for one in zip(evidence.regions, evidence.fibres, strict=True))
    return Names(tuple(regions), limits)


def _named(region: Region, fibres: Fibres, bundles: dict[str, Streamlines], space: SubjectSpace) -> Region:
    if not region.centre_mni:
        return region
    left = float(np.mean(transform(space.space_to_mni, fibres.grid.points(fibres.mask))[:, 0] < 0))
    region = replace(region, side="left" if left >= ONE_SIDED else "right" if left <= 1 - ONE_SIDED else "both")
    lines = region_streamlines(fibres)
    if not len(lines) or not bundles:
        return region
    votes = Counter(nearest_bundle(lines, list(bundles.values()), space.scale).tolist())
    shares = {list(bundles)[index]: count / len(lines) for index, count in votes.most_common() if index >= 0}
    names = [name for name, share in shares.items() if share >= LEAST_MENTIONED]
    if not names or sum(shares.values()) < LEAST_NAMED:
        names.insert(0, UNNAMED)
    return replace(region, pathway=names[0], other_pathways=tuple(names[1:]))
