"""The profile tables, and their form for AFQ tools."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from tractlapse.bundles.measures import joined
from tractlapse.bundles.summary import CHANGE_COLUMNS
from tractlapse.bundles.tables import (
    _COMPARABLE_COLUMNS,
    BUNDLE,
    DIFFUSIVITY,
    NODDI_COLUMNS,
    NOTE,
    TENSOR_COLUMNS,
    _comparabilities,
    _Comparability,
    _comparability_cells,
    map_column,
)
from tractlapse.core.arrays import FloatArray
from tractlapse.io.storage.files import write_json, write_text
from tractlapse.io.tabular._identifying import shareable
from tractlapse.io.tabular.tables import FORMULA_MARKS, VISIT_COLUMNS, Cell, Column, Row
from tractlapse.profiles.centreline import NODES, Tract
from tractlapse.profiles.collection import Course
from tractlapse.profiles.inference import Comparison, Departures, collect, profiles_present
from tractlapse.profiles.sampling import MEASURES, SubjectProfiles
from tractlapse.registration.standard import MniMap
from tractlapse.stats.cohort import DAYS_A_YEAR, Design

Subjects = Mapping[str, SubjectProfiles]
FEWEST_FOR_SD = 3

PLACE = {"node": Column("From 0, at the protocol's first AND gate"), "arc_mm": Column("Along the atlas's tract", "mm")}
MEASURE_COLUMNS = TENSOR_COLUMNS | {
    "mode": Column("Tensor mode, from -1 for a disc to 1 for a needle"),
    "norm": Column("Frobenius norm of the tensor", DIFFUSIVITY),
}
MATCH_COLUMNS = {
    "shift_mm": Column("How far kernel matching moved the node", "mm"),
    "similarity": Column("Agreement of fibre directions with the atlas there: 0.5 by chance, 1 at best"),
}
TEST_COLUMNS = (
    {name: CHANGE_COLUMNS[name] for name in ("bundle", "measure", "subjects")}
    | {
        **{name: CHANGE_COLUMNS[name] for name in ("term", "group", "reference", "per")},
        **PLACE,
        "estimate": CHANGE_COLUMNS["estimate"],
        "t": Column("t statistic"),
        "df": CHANGE_COLUMNS["df"],
        "p": Column("From the t distribution, uncorrected"),
        "p_permutation": Column("From flips of the subjects' signs, uncorrected"),
        "p_cluster": Column("Of the node's cluster, corrected along this profile; 1 outside any cluster"),
        "p_bundles": Column("p_cluster, Bonferroni-corrected for the bundles tested"),
    }
    | NOTE
    | {"low": Column("Lower end of the node's 95 % confidence interval, uncorrected"), "high": Column("Upper end")}
    | {"score": CHANGE_COLUMNS["score"]}
)
DEPARTURE_COLUMNS = (
    VISIT_COLUMNS
    | {"group": Column("The person's group; a control is compared with the other controls")}
    | BUNDLE
    | {
        "measure": CHANGE_COLUMNS["measure"],
        "controls": Column("Controls that the person is compared with"),
        "first_node": Column("Where the stretch that departs most begins"),
        "last_node": Column("Where it ends"),
        "estimate": Column("The person's mean there, less what the controls predict; in the measure's unit"),
        "low": Column("Lower end of its 95 % interval, which does not allow for the choice of the stretch"),
        "high": Column("Upper end"),
        "z": Column("The same in standard deviations of a new control"),
        "p": Column("Corrected over all nodes and bundles of this measure"),
    }
    | NOTE
)
STUDY_COLUMNS = {"days": Column("Since the subject's first visit"), "group": Column("The subject's group")}
SPREAD_COLUMNS = (
    BUNDLE
    | {name: CHANGE_COLUMNS[name] for name in ("measure", "subjects")}
    | {
        "sd_before": Column("Between-subject SD of the templates' profiles without kernel matching, mean over nodes"),
        "sd_after": Column("The same with it"),
        "shift_mm": Column("Median shift of the nodes", "mm"),
    }
    | NOTE
)
TRACT_COLUMNS = BUNDLE | PLACE | {axis: Column("The node in MNI space", "mm") for axis in ("mni_x", "mni_y", "mni_z")}


def measure_names(subjects: Subjects) -> list[str]:
    present = {measure for _, measure in profiles_present(subjects)}
    others = sorted(present - {*MEASURES, *NODDI_COLUMNS})
    return [*MEASURES, *(name for name in NODDI_COLUMNS if name in present), *others]


def profile_columns(subjects: Subjects) -> dict[str, Column]:
    measures = {
        name: (MEASURE_COLUMNS | NODDI_COLUMNS).get(name) or map_column(name) for name in measure_names(subjects)
    }
    changed = any(not (one.tensor and one.noddi) for subject in subjects.values() for one in _alike(subject).values())
    return VISIT_COLUMNS | BUNDLE | PLACE | measures | MATCH_COLUMNS | NOTE | (_COMPARABLE_COLUMNS if changed else {})


def _alike(subject: SubjectProfiles) -> dict[str, _Comparability]:
    return _comparabilities({label: (visit.bval, visit.shells) for label, visit in subject.visits.items()})


def profile_rows(tracts: Sequence[Tract], subjects: Subjects) -> Iterator[Row]:
    """A row for every node of every bundle and visit."""
    for who, subject in subjects.items():
        alike = _alike(subject)
        for label, visit in subject.visits.items():
            for tract in tracts:
                note = joined(*dict.fromkeys([visit.note, subject.note, tract.note, alike[label].note]))
                row = {"participant_id": who, "session_id": label, "bundle": tract.name}
                yield from (
                    row | _comparability_cells(alike, label) | node for node in _nodes(tract, subject, label, note)
                )


def with_design(rows: Iterable[Row], design: Design) -> Iterator[Row]:
    """The rows with `STUDY_COLUMNS`, which make a table fit for `tractlapse.compare_profiles`."""
    for row in rows:
        who = str(row["participant_id"])
        time = design.times[who].get(str(row["session_id"])) if design.time_unit == "year" else None
        yield {**row, "days": None if time is None else time * DAYS_A_YEAR, "group": design.groups.of.get(who)}


def comparison_rows(tracts: Sequence[Tract], comparisons: Sequence[Comparison], design: Design) -> Iterator[Row]:
    return node_test_rows(collect({}, tracts).courses, comparisons, design)


def node_test_rows(courses: Mapping[str, Course], comparisons: Sequence[Comparison], design: Design) -> Iterator[Row]:
    for one in comparisons:
        names = ("bundle", "measure", "subjects", "term", "group", "note", "score")
        row: dict[str, Cell] = {name: getattr(one, name) for name in names}
        row |= {"reference": design.compared[0] if one.term.startswith("group") else None, "per": design.time_unit}
        if one.tests is None:
            yield row
            continue
        names = ("estimate", "low", "high", "t", "p", "p_permutation", "p_cluster")
        course, columns = courses[one.bundle], {name: getattr(one.tests, name) for name in names}
        columns |= {"p_bundles": one.p_bundles, "df": one.tests.node_df, "node": course.nodes, "arc_mm": course.arc_mm}
        known = {name: column for name, column in columns.items() if column is not None}
        yield from (row | {"df": one.tests.df} | node for node in _by_node(known))


def departure_rows(courses: Mapping[str, Course], departures: Departures, design: Design) -> Iterator[Row]:
    for measure, one in ((measure, one) for measure, found in departures.items() for one in found):
        row: dict[str, Cell] = {"participant_id": one.subject, "session_id": one.visit, "bundle": one.bundle}
        row |= {"group": design.groups.of.get(one.subject), "measure": measure, "controls": one.controls}
        if one.window and one.estimate is not None and one.margin is not None:
            row["first_node"], row["last_node"] = courses[one.bundle].nodes[list(one.window)].tolist()
            row |= {"estimate": one.estimate, "low": one.estimate - one.margin, "high": one.estimate + one.margin}
        yield row | {"z": one.z, "p": one.p, "note": one.note}


def node_rows(tracts: Sequence[Tract], mni: MniMap) -> Iterator[Row]:
    for tract in tracts:
        x, y, z = mni.to_mni(tract.centres).T
        for node in _by_node({"arc_mm": tract.arc_mm, "mni_x": x, "mni_y": y, "mni_z": z}):
            yield {"bundle": tract.name, **node}


def spread_rows(subjects: Subjects) -> list[Row]:
    """What kernel matching does to the variation between subjects."""
    rows: list[Row] = []
    for bundle, measure in (pair for pair in profiles_present(subjects) if pair[1] in MEASURES):
        profiles = [subject.bundles[bundle] for subject in subjects.values() if bundle in subject.bundles]
        values = np.array([[one.unmatched[measure], one.matched[measure]] for one in profiles], float)
        known = np.isfinite(values).all(1)
        row: dict[str, Cell] = {"bundle": bundle, "measure": measure, "subjects": int(known.any(1).sum())}
        row["shift_mm"] = float(np.median([one.shift_mm for one in profiles]))
        nodes = np.flatnonzero(known.sum(0) >= FEWEST_FOR_SD)
        if len(nodes):
            before, after = np.mean([values[known[:, node], :, node].std(0, ddof=1) for node in nodes], 0).tolist()
            rows.append(row | {"sd_before": before, "sd_after": after})
        else:
            rows.append(row | {"note": f"SD not computed: needs {FEWEST_FOR_SD} subjects"})
    return rows


def write_afq(
    folder: Path, tracts: Sequence[Tract], subjects: Subjects, attributes: Mapping[str, Mapping[str, str]]
) -> None:
    """nodes.csv and subjects.csv, as AFQ-Insight and AFQ-Browser read them."""
    measures = measure_names(subjects)
    names = ["noddi_" * (name in NODDI_COLUMNS) + "dti_" * (name in MEASURES) + name for name in measures]
    found = [tract for tract in tracts if len(tract.centres)]
    nodes = (
        [row["participant_id"], row["session_id"] or "ses-1", row["bundle"], row["node"], *map(row.get, measures)]
        for row in profile_rows(found, subjects)
    )
    _write_csv(folder / "nodes.csv", ["subjectID", "sessionID", "tractID", "nodeID", *names], nodes)
    known = profile_columns(subjects)
    units = {name: {"Units": known[own].units} for name, own in zip(names, measures, strict=True) if known[own].units}
    write_json(
        folder / "nodes.json", {"Description": "Diffusivities are 1000 times pyAFQ's, which are in mm^2/s"} | units
    )
    shared = (name for row in attributes.values() for name in shareable(row) if name != "participant_id")
    columns = list(dict.fromkeys(shared))
    people = ([who, *map(attributes[who].get, columns)] for who in subjects)
    _write_csv(folder / "subjects.csv", ["subjectID", *columns], people)


def _nodes(tract: Tract, subject: SubjectProfiles, label: str, note: str) -> Iterator[dict[str, Cell]]:
    profile = subject.bundles.get(tract.name)
    columns = {"arc_mm": tract.arc_mm if len(tract.centres) else np.full(NODES, np.nan)}
    if profile and label in profile.visits:
        columns |= profile.visits[label] | {"shift_mm": profile.shift_mm, "similarity": profile.similarity}
    others = [name for name in columns if name not in (*PLACE, *MEASURES, *NODDI_COLUMNS, *MATCH_COLUMNS)]
    for node in _by_node(columns):
        outside = "fa" in node and not np.isfinite(node["fa"])
        lacking = [name for name in others if not outside and not np.isfinite(node[name])]
        why = joined(
            "outside the field of view or the brain mask" * outside, *(f"no {name} covers it" for name in lacking)
        )
        yield {**node, "note": joined(why, note)}


def _by_node(columns: Mapping[str, FloatArray]) -> Iterator[dict[str, float]]:
    for node, values in enumerate(zip(*(column.tolist() for column in columns.values()), strict=True)):
        yield {"node": node, **dict(zip(columns, values, strict=True))}


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, header))
    writer.writerows(map(_csv_cell, row) for row in rows)
    write_text(path, text.getvalue())


def _csv_cell(value: Cell) -> Cell:
    if isinstance(value, float):
        return f"{value:.6g}" if np.isfinite(value) else None
    if isinstance(value, str) and value.startswith(FORMULA_MARKS) and not value[1:].replace(".", "", 1).isdecimal():
        return f"'{value}"
    return None if value == "n/a" else value
