"""Steps that draw a comparison's sections. They stand apart so that a change of style reruns no tracking."""

from tractlapse.change.conclusion import with_test
from tractlapse.change.evidence import Evidence
from tractlapse.change.names import Names, region_streamlines
from tractlapse.change.report import _pathways, answer_section
from tractlapse.core.scan import AlignedScan
from tractlapse.differential._overview import overview_section
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.outputs import PairIdentity
from tractlapse.differential.pathways import Pathway
from tractlapse.differential.report import checks_section, findings_section, verdict_section
from tractlapse.differential.result import Result
from tractlapse.differential.sweep import Cell
from tractlapse.interfaces.steps.base import step
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Section


@step()
def report_verdict(
    result: Result,
    pathways: list[Pathway],
    identity: PairIdentity,
    evidence: Evidence | None = None,
    names: Names | None = None,
    space: SubjectSpace | None = None,
) -> Section:
    test = with_test(result, evidence, names, (identity.baseline, identity.followup))
    if test and space:
        return answer_section(test, result, pathways, space, identity)
    return verdict_section(result, pathways, identity)


@step()
def report_overview(evidence: Evidence | None, names: Names, space: SubjectSpace) -> Section:
    found = zip(names.regions, evidence.fibres if evidence else (), strict=False)
    # The table's name for each region, without what it adds in brackets.
    regions = [(f"{one.label}: {_pathways(one).partition(' (')[0]}", region_streamlines(own)) for one, own in found]
    return overview_section(regions, space)


@step(base_gb=0.6)
def report_findings(
    comparison: Comparison, result: Result, cells: list[Cell], space: SubjectSpace, identity: PairIdentity
) -> Section:
    return findings_section(comparison, result, cells, space, identity)


@step(copies=0.5)
def report_checks(
    comparison: Comparison, sham: Comparison | None, scans: list[AlignedScan], identity: PairIdentity
) -> Section:
    return checks_section(comparison, sham, scans, identity)
