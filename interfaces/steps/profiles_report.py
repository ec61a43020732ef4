"""The report sections of the profiles analysis."""

from dataclasses import replace

from tractlapse.interfaces.steps.base import step
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.centreline import Tract
from tractlapse.profiles.controls_report import person_blocks
from tractlapse.profiles.files import BrainFiles
from tractlapse.profiles.group_report import group_section
from tractlapse.profiles.inference import Comparison, Departures, collect
from tractlapse.profiles.report import subject_section
from tractlapse.profiles.sampling import SubjectProfiles
from tractlapse.report.blocks import Section, Text
from tractlapse.settings.profiles import Profiles
from tractlapse.stats.cohort import Design


@step(base_gb=0.3)
def report_readiness() -> Section:
    """Where to find the profiles. The group level's section of the same title takes its place."""
    text = "Profiles rest on an atlas of all subjects, so the group level makes them, and adds them to this report."
    return Section("Profiles", [Text(text, "note")])


@step(base_gb=0.4)
def report_subject_profiles(
    tracts: list[Tract],
    subject: SubjectProfiles,
    template: BrainFiles,
    matching: bool,
    departures: Departures | None = None,
    label: str = "",
) -> Section:
    """A subject's profiles, and its centres before and after matching."""
    section = subject_section(tracts, subject, template.read().field, matching=matching)
    against = person_blocks(collect({}, tracts).courses, departures or {}, label)
    return replace(section, blocks=[*section.blocks, *against])


@step(base_gb=0.4)
def report_group_profiles(
    atlas: Brain,
    tracts: list[Tract],
    subjects: dict[str, SubjectProfiles],
    comparisons: list[Comparison],
    design: Design,
    settings: Profiles,
    departures: Departures | None = None,
    atlas_note: str = "",
) -> Section:
    """Profiles by group and visit, and where they differ."""
    section = group_section(atlas, tracts, subjects, comparisons, design, settings, departures)
    return replace(section, blocks=[*section.blocks, Text(atlas_note, "note")]) if atlas_note else section
