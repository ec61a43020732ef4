"""The study's design, which the group level of every analysis shares."""

from collections.abc import Iterable
from dataclasses import replace

from tractlapse.io.studies._exclusions import Choice
from tractlapse.io.tabular._identifying import shareable
from tractlapse.stats.cohort import Design, resolve_design
from tractlapse.stats.scanners import scanner_columns
from tractlapse.workflows.engine.graph import GroupGraph, Member

NOMINAL = "Times are nominal, from the visits' labels and not from dates, for"


def study_design(graph: GroupGraph) -> Design:
    members = {member.label: member for member in graph.members}
    design = resolve_design(
        {label: member.attributes for label, member in members.items()},
        {label: member.days for label, member in members.items()},
        graph.settings.grouping,
        {label: {visit: _columns(member, visit) for visit in member.days} for label, member in members.items()},
    )
    nominal = [label for label, member in members.items() if member.nominal_days and design.time_unit == "year"]
    who = "all subjects" if len(nominal) == len(members) else ", ".join(nominal)
    return replace(design, notes=(*design.notes, f"{NOMINAL} {who}.")) if nominal else design


def visit_rows(graph: GroupGraph) -> list[dict[str, str | float | None]]:
    """All that is known of each visit, and identifies nobody."""
    return [
        {
            **shareable(member.attributes | _columns(member, visit)),
            "participant_id": member.label,
            "session_id": visit,
            "days": day,
            "warning": member.warnings.get(visit),
        }
        for member in graph.members
        for visit, day in member.days.items()
    ]


def warned_visits(graph: GroupGraph) -> dict[str, dict[str, str]]:
    """Subject to visit to what its page warns of, for those visits that have a warning."""
    return {member.label: member.warnings for member in graph.members if member.warnings}


def bundle_choice(graph: GroupGraph, wanted: Iterable[str] = ()) -> Choice:
    """The rows of the subjects' tables that the group level keeps. With `wanted`, only those of these bundles."""
    visits = {member.label: tuple(member.days) for member in graph.members}
    return Choice(visits, tuple(one for one in graph.left_out if one.bundle), tuple(name.lower() for name in wanted))


def _columns(member: Member, visit: str) -> dict[str, str]:
    """A column of the user's named scanner, coil or software wins over the sidecars."""
    found = scanner_columns(member.scanners.get(visit, {}))
    own = {name: text for name, text in found.items() if name not in member.attributes}
    return own | member.visit_attributes.get(visit, {})
