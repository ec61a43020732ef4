"""Bundles tracked once, in the subject's template, and sampled at the same places at every visit.

Streamlines tracked anew avoid the voxels that got worse, which hides damage. These cannot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.anatomy._peaks import Peaks
from tractlapse.bundles._crossing import expected_lines, peaks_within
from tractlapse.bundles.gates import Gating
from tractlapse.bundles.measures import (
    FEWEST_STREAMLINES,
    MOST_MASKED,
    TENSOR_MEASURES,
    Coverage,
    Measured,
    Sampler,
    VisitView,
    bundle_volume,
    joined,
    masked_note,
    measure_selections,
    unmeasured,
)
from tractlapse.bundles.tracking import Selection, Tracker
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.tabular.tables import Cell
from tractlapse.models.tensor import TensorField

METHOD = "template"
# σ of the weights, which are the streamlines' density. Sharper ones make a slight misalignment look like change, and
# wider ones dilute an injury.
BLUR_MM = 2.5
EXPECTED = "could not be tracked, so it is measured at its expected place"
MAY_BE_CUT = "the tumour or the cavity may cut it"
FAINTEST = 0.005  # of the largest weight
LEAST_COVERED = 0.97  # of the weight: a mean over less is one over another part of the bundle


@dataclass(frozen=True)
class TemplateBundle:
    gating: Gating
    found: Measured  # in the template itself
    points: FloatArray
    weights: FloatArray
    voxels: IntArray  # (n, 3): those that the streamlines pass
    masked: float = 0.0  # the share of its weight that a tumour or a cavity took


def bridged(template: TensorField, visits: Sequence[TensorField], excluded: BoolArray | None) -> TensorField:
    """The template to track in. A cavity in its mean would stop the very bundles whose rest is wanted.

    So each excluded voxel takes the tensor of the visit with the highest FA there, which is the one before surgery.
    """
    if excluded is None:
        return template
    components, best = template.components.copy(), np.zeros(template.grid.shape, np.float32)
    for visit in visits:
        better = excluded & template.mask & visit.mask & (visit.fa.data > best)
        components[better[template.mask]], best[better] = visit.components[better[visit.mask]], visit.fa.data[better]
    return TensorField(template.grid, template.mask, components, template.bval)


def template_bundles(
    template: TensorField, coverage: Coverage, gatings: Sequence[Gating], threads: int = 1, peaks: Peaks | None = None
) -> list[TemplateBundle]:
    field = template.within(coverage.shared)
    tracker = replace(Tracker.of_tensors(field), peaks=peaks and peaks_within(peaks, coverage.shared, field.grid))
    tracked, no_seeds = tracker.select(gatings, threads), np.empty(0, np.int32)
    selections = [
        Selection(expected_lines(one.course), no_seeds) if one.course and not one.gates and not len(own.lines) else own
        for one, own in zip(gatings, tracked, strict=True)
    ]
    view = VisitView(field, coverage.seen, Coverage(field.mask, coverage.seen), lambda points: points)
    measured = measure_selections(view, [(METHOD, one) for one in gatings], selections)
    bundles = []
    for gating, own, selection in zip(gatings, measured, selections, strict=True):
        found = own
        if "fa" in found.values and not len(selection.seeds):
            found = replace(found, values=found.values | {"streamlines": 0}, note=joined(EXPECTED, found.note))
        if (
            coverage.excluded is not None
            and len(selection.lines) < FEWEST_STREAMLINES
            and found.values["streamlines"] is not None
        ):
            found = replace(found, note=joined(found.note, MAY_BE_CUT))
        density = selection.lines.density(field.grid)
        weights = Volume(density.data.astype(np.float32), density.affine).smoothed(BLUR_MM * field.grid.scale).data
        sampled = field.mask & (weights > FAINTEST * weights.max())
        points, voxels = field.grid.points(sampled).astype(np.float32), np.argwhere(density.data).astype(np.int16)
        bundles.append(
            without_masks(TemplateBundle(gating, found, points, weights[sampled], voxels), coverage, field.grid)
        )
    return bundles


def without_masks(bundle: TemplateBundle, coverage: Coverage, grid: Grid) -> TemplateBundle:
    """The bundle's part outside every visit's tumour or cavity, so that all visits are measured in the same tissue."""
    if not (masked := coverage.masked(bundle.points, grid)).any():
        return bundle
    share, found = float(bundle.weights @ masked / bundle.weights.sum()), bundle.found
    if share > MOST_MASKED:
        found = unmeasured(bundle.gating, METHOD, masked_note(share))
    elif "fa" in found.values:
        found = replace(found, note=joined(found.note, masked_note(share)))
    return replace(bundle, found=found, points=bundle.points[~masked], weights=bundle.weights[~masked], masked=share)


def sample_template(view: VisitView, bundles: Sequence[TemplateBundle]) -> list[Measured]:
    sampler, grid, results = Sampler(view.field, TENSOR_MEASURES, view.noddi, view.others), view.field.grid, []
    for one in bundles:
        if "fa" not in one.found.values:
            results.append(one.found)
            continue
        means, covered = sampler.means(one.points, one.weights[None])
        if covered[0] < LEAST_COVERED:
            results.append(
                unmeasured(one.gating, METHOD, "cut by a field of view that is smaller than at other visits")
            )
            continue
        centres = Streamlines.from_list([transform(grid.affine, one.voxels.astype(float))])
        values: dict[str, Cell] = {name: float(mean[0]) for name, mean in means.items()}
        values |= {
            "streamlines": one.found.values["streamlines"],
            "volume_mm3": bundle_volume(centres, grid, view.to_scan),
        }
        blank = unmeasured(one.gating, METHOD, joined(view.caveat, one.found.note))
        results.append(replace(blank, values=values))
    return results
