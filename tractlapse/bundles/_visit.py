"""One visit's bundles by every method, and their streamlines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from tractlapse.anatomy._peaks import Peaks
from tractlapse.bundles._crossing import peaks_within
from tractlapse.bundles.gates import Gating
from tractlapse.bundles.measures import (
    LEAST_MASKED,
    Coverage,
    Measured,
    VisitBundles,
    VisitView,
    joined,
    measure_bundles,
)
from tractlapse.bundles.template import TemplateBundle, sample_template
from tractlapse.bundles.tracking import Tracker
from tractlapse.core.streamlines import Streamlines
from tractlapse.models.tensor import TensorField
from tractlapse.tracking.ndtrack import BinghamField

Gatings = Mapping[str, Sequence[Gating]]  # by method
MEETS_MASK = "a tumour or a cavity can change which streamlines are found, so compare visits by the method template"


def tracker_for(
    field: TensorField,
    coverage: Coverage,
    dispersion: BinghamField | None = None,
    random_seed: int = 0,
    peaks: Peaks | None = None,
) -> Tracker:
    if dispersion is None:
        tracker = Tracker.of_tensors(field.within(coverage.shared))
    else:
        tracker = Tracker.of_dispersion(dispersion, coverage.shared, random_seed)
    return replace(tracker, peaks=peaks_within(peaks, coverage.shared, field.grid)) if peaks else tracker


def measure_visit(
    view: VisitView, tracker: Tracker, gatings: Gatings, fixed: Sequence[TemplateBundle], shells: str, threads: int
) -> VisitBundles:
    """Track the whole brain and measure what passes each method's gates, and sample the template's bundles."""
    tracked = measure_bundles(view, tracker, gatings, threads)
    # Streamlines that a cavity cuts are not found at all, so only the template's tell which bundles it meets.
    met = {one.gating.name for one in fixed if one.masked >= LEAST_MASKED}
    bundles = [replace(one, note=joined(one.note, MEETS_MASK)) if one.bundle in met else one for one in tracked.bundles]
    return VisitBundles(tracked.bval, bundles + sample_template(view, fixed), shells)


def visit_streamlines(tracker: Tracker, gatings: Gatings, found: VisitBundles) -> list[tuple[Measured, Streamlines]]:
    """Tracked again from their seeds, in the subject space. Those of the atlas's gates serve only for comparison."""
    gates = {(method, one.name): one for method, some in gatings.items() for one in some}
    if not (wanted := [one for one in found.bundles if len(one.seeds) and one.method != "atlas"]):
        return []
    selections = tracker.only([one.seeds for one in wanted]).select([gates[one.method, one.bundle] for one in wanted])
    return [(one, selection.lines) for one, selection in zip(wanted, selections, strict=True)]


def template_streamlines(
    template: TensorField, coverage: Coverage, fixed: Sequence[TemplateBundle], peaks: Peaks | None = None
) -> dict[str, Streamlines]:
    """Likewise, those of the template."""
    if not (wanted := [one for one in fixed if len(one.found.seeds)]):
        return {}
    tracker = tracker_for(template, coverage, peaks=peaks).only([one.found.seeds for one in wanted])
    selections = tracker.select([one.gating for one in wanted])
    return {one.gating.name: selection.lines for one, selection in zip(wanted, selections, strict=True)}
