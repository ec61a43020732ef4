"""What the methods template and alisa make of an injury that is planted in a real rescan."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.measures import Coverage, Measured, Sampler, VisitView, measure_bundles
from tractlapse.bundles.protocols import load_protocols
from tractlapse.bundles.template import sample_template, template_bundles
from tractlapse.bundles.tracking import Tracker
from tractlapse.core.arrays import FloatArray
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField, mean_field
from tractlapse.registration.standard import register_to_mni
from validation.common.rescans import Rescans
from validation.common.simulated import rescan


def injury_shares(data: Path) -> Iterator[list[object]]:
    """The truth is the change along the streamlines of the same scan before the injury."""
    import disease
    import scans

    visits, raw = Rescans.real("prisma", ("1", "3")), scans.read(rescan(data, "prisma", 3))
    first, healthy = (fit_restore(visits.side(label, "default", "1").scan) for label in "13")
    coverage, space = Coverage.of(*[[first.mask, healthy.mask]] * 2), visits.space("default", "1")
    mni = register_to_mni(mean_field([first, healthy]), np.ones(space.grid.shape, bool), space.space_to_mni)
    gatings = place_protocols(load_protocols(None), space.grid, mni.to_mni)
    courses = [one.lines.points for one in Tracker.of_tensors(healthy.within(coverage.shared)).select(gatings)]

    def view(field: TensorField) -> VisitView:
        return VisitView(field, coverage.seen, coverage, lambda points: points)

    def along(field: TensorField) -> FloatArray:
        sampler = Sampler(field, ["fa"])
        return np.array([sampler.means(one, np.ones((1, len(one))))[0]["fa"][0] if len(one) else 1 for one in courses])

    def alisa(field: TensorField) -> FloatArray:
        return _fa(
            measure_bundles(view(field), Tracker.of_tensors(field.within(coverage.shared)), {"": gatings}).bundles
        )

    for axis, loss in product((1, 2), (0.3, 0.5, 0.7)):
        injured = np.moveaxis(scans.injured(raw, disease.stretch(raw, axis, 40), loss).data, -1, 0)
        hurt = fit_restore(visits.side("3", "default", "1", np.ascontiguousarray(injured)).scan)
        fixed = template_bundles(mean_field([first, hurt]), coverage, gatings)
        sampled = [_fa(sample_template(view(field), fixed)) for field in (hurt, healthy)]
        changes = np.array([along(hurt) / along(healthy), sampled[0] / sampled[1], alisa(hurt) / alisa(healthy)]) - 1
        worst = int(changes[0].argmin())
        yield [
            gatings[worst].title,
            f"{loss:.0%}",
            *(f"{one:.1%}" if one == one else "lost" for one in changes[:, worst]),
        ]


def _fa(bundles: Sequence[Measured]) -> FloatArray:
    return np.array([one.values.get("fa") for one in bundles], float)
