"""What headers alone can tell, before any long step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.geometry import Grid
from tractlapse.core.subjects import Matching, Skipped, Subject
from tractlapse.io.imaging.scans import ScanHeader, inspect_scan
from tractlapse.quality._distortion_plan import plan_distortion, will_be_undistorted
from tractlapse.quality._stored_values import copy_message
from tractlapse.quality.check import Check, failures
from tractlapse.quality.common import common_shells
from tractlapse.quality.matching import match_visits
from tractlapse.quality.protocol import Protocol, compare_phase_encoding, compare_protocols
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
        return _header_checks(self.subject, self.protocols, (self.subject.baseline, followup), settings)


def _header_checks(
    subject: Subject, protocols: Mapping[str, Protocol], pair: tuple[str, str], settings: Settings
) -> list[Check]:
    one, other = (protocols[label] for label in pair)
    recipe = settings.differential.recipe
    checks = compare_protocols(one, other, recipe, matching=recipe != "paper")
    first, second = (will_be_undistorted(subject.visit(label), protocols[label], settings.correcting) for label in pair)
    if first is not None and second is not None:
        checks.append(compare_phase_encoding(one, other, (first, second)))
    return checks


def plan_subject(subject: Subject, settings: Settings) -> Plan:
    headers = {visit.label: inspect_scan(visit.runs, settings.reading) for visit in subject.visits}
    as_published = settings.differential.recipe == "paper" and "differential" in settings.analyses
    as_read = {label: _protocol(header, Matching()) for label, header in headers.items()}
    subject = plan_distortion(subject, as_read, settings.correcting, borrow=not as_published)
    if subject.label and not settings.selection.baseline:
        subject = _past_old_protocol(subject, headers, settings)
    subject = match_visits(subject, headers, settings.reading, adjust=not as_published)
    others = set(settings.analyses) - {"differential"}
    for visit in subject.visits:
        name = f"{subject.label}/{visit.label}".strip("/")
        notes = [*visit.matching.notes, *([visit.objection] if visit.objection and others else [])]
        if visit.matching.copy_of and settings.running.dry_run:
            notes.append(f"Quality control will fail. {copy_message(visit.matching.copy_of)}")
        subject = replace(subject, skipped=(*subject.skipped, *(Skipped(name, note, informs=True) for note in notes)))
    if not subject.followups and "differential" in settings.analyses:
        note = Skipped("differential", "There is no follow-up to compare with the baseline.")
        subject = replace(subject, skipped=(*subject.skipped, note))
    return Plan(subject, {visit.label: _protocol(headers[visit.label], visit.matching) for visit in subject.visits})


def _past_old_protocol(subject: Subject, headers: Mapping[str, ScanHeader], settings: Settings) -> Subject:
    """The baseline becomes the earliest visit with which the most later ones can be compared."""
    points = [visit.label for visit in subject.time_points]
    if len(points) < 3 or subject.baseline != points[0]:
        return subject

    def usable(label: str, matched: Subject | None = None) -> int:
        matched = matched or match_visits(replace(subject, baseline=label), headers, settings.reading, adjust=True)
        own = {visit.label: _protocol(headers[visit.label], visit.matching) for visit in matched.visits}
        later = points[points.index(label) + 1 :]
        return sum(not failures(_header_checks(subject, own, (label, one), settings)) for one in later)

    # Matching reads voxels, which is slow, so the usual case is told from the headers alone.
    if usable(points[0], subject) == len(points) - 1:
        return subject
    if (baseline := max(points[:-1], key=usable)) == subject.baseline:
        return subject
    table, earlier = headers[baseline].gradients, points[: points.index(baseline)]
    apart = [label for label in earlier if not common_shells([table, headers[label].gradients])]
    cause = f"More visits share the protocol of {baseline}, which is therefore the baseline; see --baseline."
    notes = [
        Skipped(f"{subject.label}/{label}", f"{cause} This one has other b-values.")
        if label in apart
        else Skipped(f"{subject.label}/{label}", cause, informs=True)
        for label in earlier
    ]
    kept = (visit for visit in subject.visits if visit.label not in apart)
    visits = tuple(replace(visit, opposite="") if visit.opposite in apart else visit for visit in kept)
    return replace(subject, visits=visits, baseline=baseline, skipped=(*subject.skipped, *notes))


def _copies(fingerprints: Mapping[str, Mapping[str, str]]) -> list[Skipped]:
    """Notes on scans that several subjects have. `fingerprints` holds each subject's, by visit."""
    owners: dict[str, dict[str, str]] = {}
    for subject, visits in fingerprints.items():
        for visit, fingerprint in visits.items():
            owners.setdefault(fingerprint, {}).setdefault(subject, f"{subject}/{visit}".rstrip("/"))
    remedy = "Every group test counts them as different people. Find the right scans, or leave the subjects out."
    return [
        Skipped("Same scan", f"{', '.join(places.values())} hold identical voxels. {remedy}", informs=True)
        for fingerprint, places in owners.items()
        if fingerprint and len(places) > 1
    ]


def _protocol(header: ScanHeader, matching: Matching) -> Protocol:
    """Of the scan as it will be read."""
    grid, gradients = header.grid, header.gradients
    if matching.shape:
        grid = Grid(matching.shape, grid.affine @ np.diag([*np.divide(grid.shape, matching.shape), 1]))
    if matching.bvals:
        gradients = gradients.select(np.isin(gradients.bvals, matching.bvals))
    return Protocol(grid, gradients, header.runs)
