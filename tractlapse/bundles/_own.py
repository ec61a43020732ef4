"""A user's own regions and bundles, sampled at every visit like the template's."""

from collections.abc import Sequence

import numpy as np

from tractlapse.anatomy._own import Place
from tractlapse.bundles.gates import Gating
from tractlapse.bundles.measures import TENSOR_MEASURES, Coverage, Measured, Sampler, unmeasured
from tractlapse.bundles.template import METHOD, TemplateBundle, without_masks
from tractlapse.core.geometry import transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.tabular.tables import Cell
from tractlapse.models.tensor import TensorField


def as_template_bundles(places: Sequence[Place], template: TensorField, coverage: Coverage) -> list[TemplateBundle]:
    field, bundles = template.within(coverage.shared), []
    sampler, grid = Sampler(field, TENSOR_MEASURES), field.grid
    for one in places:
        gating, shared = Gating(one.name, one.title, ()), field.mask[tuple(one.voxels.T)]
        points, weights = transform(grid.affine, one.voxels[shared]).astype(np.float32), one.weights[shared]
        voxels = np.argwhere(one.lines.density(grid).data) if one.lines else one.voxels[one.weights >= 0.5]
        if not shared.any():
            found = unmeasured(gating, METHOD, one.note or "lies outside the brain that all visits show")
        else:
            values: dict[str, Cell] = {
                name: float(mean[0]) for name, mean in sampler.means(points, weights[None])[0].items()
            }
            values["streamlines"] = len(one.lines) if one.lines else None
            found = Measured(one.name, one.title, METHOD, values, "", np.empty(0, np.int32), Streamlines.joined([]))
        whole = TemplateBundle(gating, found, points, weights.astype(np.float32), voxels.astype(np.int16))
        bundles.append(without_masks(whole, coverage, grid))
    return bundles
