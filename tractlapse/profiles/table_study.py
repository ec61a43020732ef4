"""All the statistics of a table of measures: the group level's tests, tables and page, without any scan."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tractlapse.bundles.change_report import Findings, change_blocks, headlines
from tractlapse.bundles.summary import CHANGE_COLUMNS, RELIABILITY_COLUMNS, reliability_rows
from tractlapse.bundles.tables import BUNDLE, measure_label
from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.profiles import tables
from tractlapse.profiles.collection import Collection
from tractlapse.profiles.controls_report import controls_blocks, controls_methods, flagged_blocks
from tractlapse.profiles.inference import LEVEL, compare_collection, find_departures
from tractlapse.profiles.tests_report import along_blocks, along_methods
from tractlapse.report.blocks import Block, Heading, Section, Table, Text
from tractlapse.report.effects import MODEL, SANDWICH, design_blocks
from tractlapse.settings import Settings
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import change_rows
from tractlapse.stats.trials import TRIAL_COLUMNS, trial_rows

MOST_LISTED = 60


@dataclass(frozen=True)
class Results:
    tables: dict[str, tuple[Mapping[str, Column], Iterable[Row]]] = field(default_factory=dict)  # by file name
    sections: list[Section] = field(default_factory=list)


def analyse_table(profiles: Collection, design: Design, settings: Settings, threads: int = 1) -> Results:
    results, seed = Results(), settings.general.random_seed
    along = any(len(course.nodes) > 1 for course in profiles.courses.values())
    stretches = []
    if along:
        permutations = settings.profiles.permutations
        comparisons = compare_collection(profiles, design, permutations, seed, threads)
        rows = tables.node_test_rows(profiles.courses, comparisons, design)
        results.tables["profiles_tests.tsv"] = tables.TEST_COLUMNS, rows
        if count := sum(bool((one.p_bundles < LEVEL).any()) for one in comparisons if one.tests):
            stretches = [Text(f"{count} of the tests along a bundle found a stretch that differs or changes.")]
        blocks = along_blocks(profiles, comparisons, design, lead=False)
        results.sections.append(Section("Along the bundles", blocks, *along_methods(comparisons, permutations)))
    effects = _add_bundles(results, profiles, design, settings, along=along)
    departures = find_departures(profiles, design, seed, threads, settings.differential.expect)
    rows = tables.departure_rows(profiles.courses, departures, design)
    results.tables["profiles_controls.tsv"] = tables.DEPARTURE_COLUMNS, rows
    blocks = controls_blocks(profiles.courses, departures, design)
    results.sections.append(Section("Each person against the controls", blocks, *controls_methods(departures)))
    summary = [*headlines(effects, {}), *stretches, *flagged_blocks(departures, design)]
    summary = summary or [Text("No test of a whole bundle found a difference or a change.")]
    results.sections[:] = [replace(section, layout="open") for section in results.sections]
    results.sections.insert(0, Section("Summary", [*_cohort(profiles, design), *summary]))
    return results


def _add_bundles(
    results: Results, profiles: Collection, design: Design, settings: Settings, *, along: bool
) -> list[Row]:
    means = profiles.means()
    effects, reliability = (
        change_rows(means, design, profiles.measures, ["bundle"]),
        reliability_rows(means, profiles.measures),
    )
    trials = trial_rows(means, effects, design, settings.grouping, ["bundle"])
    results.tables["bundles_change.tsv"] = CHANGE_COLUMNS, effects
    results.tables["bundles_trial.tsv"] = BUNDLE | TRIAL_COLUMNS, trials
    results.tables["bundles_reliability.tsv"] = (
        {k: v for k, v in RELIABILITY_COLUMNS.items() if k != "method"},
        reliability,
    )
    blocks = change_blocks(Findings(means, effects, trials, "group/bundles_change.tsv"), design, {}, lead=False)
    names = ("subjects", "cv", "cv_low", "cv_high", "icc", "icc_low", "icc_high")
    cells = [
        [row["bundle"], measure_label(str(row["measure"])), *map(row.get, names)] for row in reliability if "cv" in row
    ]
    if cells:
        columns = ["Bundle", "Measure", "Subjects", "CV (%)", "95 % from", "to", "ICC", "95 % from", "to"]
        caption = "Variation within subjects, true change included; all are in group/bundles_reliability.tsv"
        blocks += [Heading("Reliability"), Table(caption, columns, cells[:MOST_LISTED])]
    methods = "Whole bundles were tested by their profiles' means" if along else f"{MODEL} Each bundle was tested alone"
    methods = f"{methods}, with Bonferroni's correction." * any(row["p"] is not None for row in effects)
    results.sections.append(Section("Whole bundles", blocks, methods, (SANDWICH,)))
    return effects


def _cohort(profiles: Collection, design: Design) -> list[Block]:
    rows: list[list[Cell]] = []
    for group in design.compared:
        times = [list(own.values()) for who, own in design.times.items() if design.group(who) == group]
        spans = [max(own) - min(own) for own in times if len(own) > 1]
        followed: list[Cell] = [*np.percentile(spans, [50, 0, 100]).tolist()] if spans else [None] * 3
        rows.append([group or "all", len(times), sum(map(len, times)), len(spans), *followed])
    columns = [
        "Group",
        "Subjects",
        "Visits",
        "Followed up",
        f"Median follow-up ({design.time_unit}s)",
        "Shortest",
        "Longest",
    ]
    covariates, count = ", ".join(next(iter(design.covariates.values()), {})), len(profiles.courses)
    text = (
        f"{', '.join(map(measure_label, profiles.measures))} in {count} bundle{'s' * (count > 1)}. "
        f"The models are {f'adjusted for {covariates}' if covariates else 'not adjusted for any covariate'}."
    )
    return [Text(text), Table("Who was studied", columns, rows), *design_blocks(design)]
