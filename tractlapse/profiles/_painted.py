"""The significant nodes of a cohort's profiles, painted on their tracts in three dimensions."""

from collections.abc import Sequence

import numpy as np

from tractlapse.bundles.tables import measure_label
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.centreline import Tract
from tractlapse.profiles.inference import LEVEL, Comparison
from tractlapse.report._scene import Layer, scene
from tractlapse.report.blocks import Block
from tractlapse.report.effects import effect_name

MOST_QUESTIONS = 12
KEY = (("Not significant", "#8E99A8"), ("Below zero", "#FF7A2F"), ("Above zero", "#56B4E9"))


def painted_blocks(atlas: Brain, tracts: Sequence[Tract], comparisons: Sequence[Comparison]) -> list[Block]:
    """A view for each question with a node that holds across bundles, the smallest p first."""
    centres = {tract.name: tract.centres for tract in tracts}
    tested = [one for one in comparisons if one.tests and len(centres.get(one.bundle, ()))]
    held = sorted((one for one in tested if (one.p_bundles < LEVEL).any()), key=lambda one: np.nanmin(one.p_bundles))
    layers = {}
    for question in list(dict.fromkeys(one.question for one in held))[:MOST_QUESTIONS]:
        measure, term, group, score = question
        lines, inks = [], []
        for one in (one for one in tested if one.question == question):
            assert one.tests
            points = centres[one.bundle]
            # A node reaches halfway to each neighbour.
            middles = np.r_[points[:1], (points[1:] + points[:-1]) / 2, points[-1:]]
            signs = np.where(one.p_bundles < LEVEL, 1 + (one.tests.estimate > 0), 0)
            lines.append(middles)
            inks.append(np.r_[signs, signs[-1]])
        name = f"{measure_label(measure)}: {effect_name(term, score)}" + f" in {group}" * bool(group)
        layers[name] = Layer(Streamlines.from_list(lines), np.concatenate(inks), KEY, stride=1, width=9)
    if not layers:
        return []
    grid = atlas.field.grid
    caption = "The tested tracts in the atlas. Coloured nodes are significant after correction across bundles."
    return [scene(Volume(atlas.field.mask, grid.affine), grid.scale, layers, caption)]
