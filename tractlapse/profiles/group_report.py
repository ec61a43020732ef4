"""The cohort's profiles by group and visit, and the stretches where they differ."""

from collections.abc import Sequence

from tractlapse.bundles.group_report import design_notes
from tractlapse.bundles.report import colour_views
from tractlapse.io.tabular.tables import Cell
from tractlapse.profiles._painted import painted_blocks
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.centreline import Tract
from tractlapse.profiles.controls_report import controls_blocks, controls_methods
from tractlapse.profiles.inference import Comparison, Departures, collect
from tractlapse.profiles.report import _tracts_methods
from tractlapse.profiles.tables import Subjects, spread_rows
from tractlapse.profiles.tests_report import along_blocks, along_methods
from tractlapse.report.blocks import Block, Heading, Section, Table, with_notes
from tractlapse.settings.profiles import Profiles
from tractlapse.stats.cohort import Design


def group_section(
    atlas: Brain,
    tracts: Sequence[Tract],
    subjects: Subjects,
    comparisons: Sequence[Comparison],
    design: Design,
    settings: Profiles,
    departures: Departures | None = None,
) -> Section:
    profiles, departures = collect(subjects, tracts), departures or {}
    bvals = [visit.bval for subject in subjects.values() for visit in subject.visits.values() if visit.bval]
    blocks: list[Block] = [*design_notes(design, bvals), *along_blocks(profiles, comparisons, design)]
    blocks += painted_blocks(atlas, tracts, comparisons)
    blocks += [Heading("Each person against the controls"), *controls_blocks(profiles.courses, departures, design)]
    blocks += [
        Heading("Atlas and tracts"),
        colour_views(atlas.field, "The population atlas's FA", ["group/atlas/colorfa.nii.gz"]),
    ]
    (tests, cited), (norms, also) = along_methods(comparisons, settings.permutations), controls_methods(departures)
    methods = " ".join(filter(None, (_methods(settings), tests, norms)))
    return Section("Profiles", [*blocks, *_tracts(tracts, subjects)], methods, (*cited, *also))


def _methods(settings: Profiles) -> str:
    origin = "a fixed tensor atlas" if settings.population_atlas else "a log-Euclidean tensor atlas of the subjects"
    return _tracts_methods(origin, matching=not settings.no_kernel_matching)


def _tracts(tracts: Sequence[Tract], subjects: Subjects) -> list[Block]:
    spreads = {row["bundle"]: row for row in spread_rows(subjects) if row["measure"] == "fa"}
    rows: list[list[Cell]] = [
        [tract.title, tract.start, float(tract.arc_mm[-1]) if len(tract.centres) else None]
        + [spreads.get(tract.name, {}).get(name) for name in ("subjects", "shift_mm", "sd_before", "sd_after")]
        for tract in tracts
    ]
    columns = ["Bundle", "Node 0", "Length (mm)", "Subjects", "Median shift (mm)", "SD of FA before", "SD after"]
    caption = "The tracts, and the variation between subjects before and after kernel matching"
    return with_notes(Table(caption, columns, rows), [tract.note for tract in tracts])
