"""The report sections of the bundles analysis."""

from collections.abc import Sequence

from tractlapse.bundles.deformation import Deformation
from tractlapse.bundles.gates import Gating
from tractlapse.bundles.group_report import group_section
from tractlapse.bundles.measures import VisitBundles
from tractlapse.bundles.report import bundles_section, template_section
from tractlapse.bundles.summary import Summary
from tractlapse.interfaces.steps.base import step
from tractlapse.io.tabular.tables import Row
from tractlapse.models.tensor import TensorField
from tractlapse.registration.standard import MniMap
from tractlapse.report.blocks import Section
from tractlapse.stats.cohort import Design


@step(base_gb=0.4)
def report_bundles(
    template: TensorField,
    visits: dict[str, VisitBundles],
    days: dict[str, float | None],
    tracker: str,
    changes: Sequence[Row] = (),
) -> Section:
    """The bundles at each visit, and their measures over time."""
    return bundles_section(template, visits, days, tracker, changes)


@step(base_gb=0.4)
def report_template(
    template: TensorField, mni: MniMap, gatings: list[Gating], deformations: dict[str, Deformation | None]
) -> Section:
    """The template, the gates on it, and how well the visits align."""
    return template_section(template, mni, gatings, deformations)


@step(base_gb=0.4)
def report_group_bundles(rows: list[Row], summary: Summary, design: Design, titles: dict[str, str]) -> Section:
    """Trajectories and statistics."""
    return group_section(rows, summary, design, titles)
