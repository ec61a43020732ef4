"""The changed pathways in three dimensions, beside the verdict."""

from collections.abc import Sequence

import numpy as np

from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.space import SubjectSpace
from tractlapse.report._scene import Layer, scene
from tractlapse.report.blocks import Section

MOST_LINES, FEWEST_A_REGION = 600, 40
INKS = ("#FF7A2F", "#56B4E9", "#F0E442", "#2FD6A0", "#E58FC0")  # the last is for all further regions


def overview_section(regions: Sequence[tuple[str, Streamlines]], space: SubjectSpace) -> Section:
    """`regions` holds each one's name and its streamlines in the subject space, strongest first."""
    share = max(MOST_LINES // max(len(regions), 1), FEWEST_A_REGION)
    parts = [lines.keep(lines.spread(share)) if len(lines) else lines for _, lines in regions]
    if not any(map(len, parts)):
        return Section("", [], layout="beside")
    names = [name for name, _ in regions]
    if len(names) > len(INKS):
        names[len(INKS) - 1 :] = [f"{len(names) - len(INKS) + 1} further regions"]
    inks = np.repeat(np.minimum(np.arange(len(parts)), len(INKS) - 1), [len(part.points) for part in parts])
    layer = Layer(Streamlines.joined(parts), inks, list(zip(names, INKS, strict=False)), stride=3)
    view = scene(Volume(space.mask, space.grid.affine), space.scale, {"Regions": layer}, "The regions' fibres.")
    return Section("", [view], layout="beside")
