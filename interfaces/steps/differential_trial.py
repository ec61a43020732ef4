"""Group steps on the maps in one space: the whole-brain tests, and one scan against the controls."""

from pathlib import Path

from tractlapse.change._group import files as writing
from tractlapse.change._group import report
from tractlapse.change._group.departure import Departure, compare_scan
from tractlapse.change._group.effects import Answer, Asked, answer
from tractlapse.change._group.maps import read_maps
from tractlapse.change._group.people import Controls, gather_controls, person_row
from tractlapse.change._group.pooling import Layout, Pooled, Reader, common_layout, pool_cohort, protocol_notes
from tractlapse.change._group.reference import read_norms, write_norms
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.tabular.tables import Cell, write_table
from tractlapse.report.blocks import Section, Text
from tractlapse.stats.cohort import Design

Files = dict[str, dict[str, Source]]  # subject to visit to its maps
Rows = list[dict[str, Cell]]


def _reader(layout: Layout, files: Files) -> Reader:
    return lambda who, visit: read_maps(files[who][visit].path, layout.template)


@step()
def lay_out_pools() -> Layout:
    """The common fibres, and the pools over them."""
    return common_layout()


@step(base_gb=1.0)
def pool_maps(layout: Layout, files: Files) -> Pooled:
    """Each visit's mean in each pool."""
    return pool_cohort(layout, {who: list(own) for who, own in files.items()}, _reader(layout, files))


@step(base_gb=1.5)
def ask_whole_brain(
    layout: Layout,
    pooled: Pooled,
    design: Design,
    asked: Asked,
    flips: int,
    random_seed: int,
    expect: tuple[str, ...],
    files: Files | None,
) -> Answer:
    """One question of the study. Without `files` its regions are not measured."""
    return answer(layout, pooled, design, asked, flips, random_seed, expect, _reader(layout, files) if files else None)


@step()
def list_effects(layout: Layout, answers: list[Answer], design: Design, without_warned: list[Answer]) -> Rows:
    """A row for each region."""
    return writing.effect_rows(layout, answers, design, without_warned)


@export
def export_effects(folder: Path, layout: Layout, answers: list[Answer], rows: Rows, formats: tuple[str, ...]) -> None:
    writing.write_answers(folder / "group", layout, answers, rows, formats)


@step(base_gb=1.0)
def report_effects(
    layout: Layout, pooled: Pooled, answers: list[Answer], rows: Rows, design: Design, flips: int, notes: list[str]
) -> Section:
    return report.effects_section(layout, answers, rows, design, flips, [*notes, *protocol_notes(pooled)])


@step(base_gb=1.5)
def learn_controls(
    layout: Layout,
    files: Files,
    people: dict[str, dict[str, str]],
    covariates: tuple[str, ...],
    expect: tuple[str, ...],
    singles: list[str],
) -> tuple[Controls, dict[str, Departure]] | None:
    """The norms of the controls' first visits, and each control against the others."""
    first = {who: next(iter(own)) for who, own in files.items()}
    return gather_controls(layout, first, people, covariates, expect, _reader(layout, files), singles)


@step()
def load_controls(layout: Layout, reference: Source) -> tuple[Controls, dict[str, Departure]]:
    """The norms of an earlier run."""
    return Controls(read_norms(reference.path, layout), []), {}


@step(base_gb=1.0)
def judge_scan(
    layout: Layout,
    controls: tuple[Controls, dict[str, Departure]],
    who: str,
    files: dict[str, Source],
    columns: dict[str, str],
    expect: tuple[str, ...],
) -> tuple[Departure, str]:
    """One scan against the controls, and a sentence on their false alarms."""
    (healthy, known), ((visit, source),) = controls, files.items()
    rate = report.false_alarms(healthy.rows)
    if who in known:
        return known[who], rate
    maps = read_maps(source.path, layout.template)
    return compare_scan(layout, healthy.norms, maps, columns, visit, expect), rate


@export
def export_judgement(
    folder: Path, layout: Layout, judged: tuple[Departure, str], who: str, formats: tuple[str, ...]
) -> None:
    writing.write_departure(folder, who, layout, judged[0], formats)


@step()
def report_judgement(layout: Layout, judged: tuple[Departure, str]) -> Section:
    return report.departure_section(layout, *judged)


@step(base_gb=1.0)
def list_people(
    controls: tuple[Controls, dict[str, Departure]], judged: dict[str, tuple[Departure, str]], groups: dict[str, str]
) -> Rows:
    """A row for each control, and for each other subject with one scan."""
    rows = [*controls[0].rows, *(person_row(who, own[0]) for who, own in judged.items())]
    return [row | {"group": groups.get(str(row["participant_id"]))} for row in rows]


@export
def export_people(folder: Path, layout: Layout, controls: tuple[Controls, dict[str, Departure]], rows: Rows) -> None:
    write_table(folder / "group/differential_controls.tsv", writing.PEOPLE_COLUMNS, rows)
    if controls[0].rows:
        write_norms(folder / "group/controls_reference.npz", controls[0].norms, layout)


@step()
def report_people(rows: Rows, why_not: str = "") -> Section:
    return report.people_section(rows, why_not)


@step()
def report_no_maps(why: str) -> Section:
    return Section("Whole-brain tests", [Text(why, "note")])
