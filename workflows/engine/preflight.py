"""What headers alone can tell, before any long step."""

import math
from dataclasses import dataclass, replace

from tractlapse.io.scans import inspect_scan
from tractlapse.quality.check import failures
from tractlapse.quality.protocol import Protocol, compare_protocols
from tractlapse.settings import Settings
from tractlapse.study import Skipped, Subject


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
        pair = self.protocols[self.subject.baseline], self.protocols[followup]
        recipe = settings.differential.recipe
        return failures(compare_protocols(*pair, recipe, matching=recipe != "paper"))


def plan_subject(subject: Subject, settings: Settings) -> Plan:
    headers = {visit.label: inspect_scan(visit.runs, settings.reading) for visit in subject.visits}
    if not subject.followups and "differential" in settings.analyses:
        note = Skipped("differential", "There is no follow-up to compare with the baseline.")
        subject = replace(subject, skipped=(*subject.skipped, note))
    return Plan(subject, {label: Protocol(one.grid, one.gradients, one.runs) for label, one in headers.items()})
