"""What headers alone can tell, before any long step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.geometry import Grid
from tractlapse.core.subjects import Matching, Skipped, Subject
from tractlapse.io.imaging.scans import ScanHeader, inspect_scan
from tractlapse.quality.check import Check, failures
from tractlapse.quality.matching import match_visits
from tractlapse.quality.protocol import Protocol, compare_protocols
from tractlapse.settings import Settings


@dataclass(frozen=True)
class Plan:
    subject: Subject
    protocols: dict[str, Protocol]

    @property
    def scan_gb(self) -> float:
        """The largest scan's size as float32, or that of the brain at 2 mm if that is more."""
        sizes = [max(math.prod(one.grid.shape), 250_000) * len(one.gradients) for one in self.protocols.values()]
        return 4 * max(sizes, default=0) / 2**30

    def refusal(self, followup: str, settings: Settings) -> str:
        """Why the headers rule out comparing a visit with the baseline; empty if they do not."""
        return failures(self.checks(followup, settings))

    def checks(self, followup: str, settings: Settings) -> list[Check]:
        pair = self.protocols[self.subject.baseline], self.protocols[followup]
        recipe = settings.differential.recipe
        return compare_protocols(*pair, recipe, matching=recipe != "paper")


def plan_subject(subject: Subject, settings: Settings) -> Plan:
    headers = {visit.label: inspect_scan(visit.runs, settings.reading) for visit in subject.visits}
    as_published = settings.differential.recipe == "paper" and "differential" in settings.analyses
    subject = match_visits(subject, headers, settings.reading, adjust=not as_published)
    others = set(settings.analyses) - {"differential"}
    for visit in subject.visits:
        name = f"{subject.label}/{visit.label}".strip("/")
        notes = [*visit.matching.notes, *([visit.objection] if visit.objection and others else [])]
        subject = replace(subject, skipped=(*subject.skipped, *(Skipped(name, note, informs=True) for note in notes)))
    if not subject.followups and "differential" in settings.analyses:
        note = Skipped("differential", "There is no follow-up to compare with the baseline.")
        subject = replace(subject, skipped=(*subject.skipped, note))
    return Plan(subject, {visit.label: _protocol(headers[visit.label], visit.matching) for visit in subject.visits})


def _protocol(header: ScanHeader, matching: Matching) -> Protocol:
    """Of the scan as it will be read."""
    grid, gradients = header.grid, header.gradients
    if matching.shape:
        grid = Grid(matching.shape, grid.affine @ np.diag([*np.divide(grid.shape, matching.shape), 1]))
    if matching.bvals:
        gradients = gradients.select(np.isin(gradients.bvals, matching.bvals))
    return Protocol(grid, gradients, header.runs)
