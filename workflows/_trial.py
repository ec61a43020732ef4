"""The group level's graphs over the whole brain. Each question and each person is a step, so a cluster shares them."""

from tractlapse.anatomy._atlas import require_pathways
from tractlapse.change._group.effects import all_asked
from tractlapse.change._group.maps import ENDING
from tractlapse.change._group.reference import require_outside
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps import differential_trial as steps
from tractlapse.interfaces.steps.bundles import export_visit_table
from tractlapse.io.results.naming import Naming
from tractlapse.stats.cohort import Design
from tractlapse.stats.norms import FEWEST_CONTROLS, needs_controls
from tractlapse.workflows.design import _columns, study_design, visit_rows, warned_visits
from tractlapse.workflows.engine.graph import GroupGraph

MOST_NAMED = 10
NO_MAPS = (
    "These visits have no maps in MNI space, and are in no whole-brain test: {}. A visit has none if it failed its "
    "checks, if the brain does not match the template, or if an earlier version ran its participant level."
)
NO_SINGLES = "--controls tested nobody, as no subject has a single visit. Choose one with --session-label."
NOT_EXPECTED = "--expect plays no part in the whole-brain tests, whose pathways are not those of --atlas."


def add_whole_brain(graph: GroupGraph) -> None:
    files: steps.Files = {}
    lacking = []
    for member in graph.members:
        for visit in member.days:
            if found := member.find(f"*_{ENDING}", visit):
                files.setdefault(member.label, {})[visit] = found[0]
            else:
                lacking.append(f"{member.label} {visit}".strip())
    named = ", ".join(lacking[:MOST_NAMED]) + f" and {len(lacking) - MOST_NAMED} more" * (len(lacking) > MOST_NAMED)
    design = study_design(graph)
    graph.add(export_visit_table, "differential", name="differential", rows=visit_rows(graph))
    if files:
        settings = graph.settings.differential
        notes = [NO_MAPS.format(named)] * bool(lacking) + [NOT_EXPECTED] * bool(settings.atlas and settings.expect)
        _add_tests(graph, files, design, notes)
        _add_people(graph, files, design)
    else:
        graph.report(graph.add(steps.report_no_maps, why=NO_MAPS.format(named)))


def _expect(graph: GroupGraph) -> tuple[str, ...]:
    """The common fibres know the built-in pathways, and not those of a user's atlas."""
    settings = graph.settings.differential
    require_pathways(() if settings.atlas else settings.expect)
    return () if settings.atlas else settings.expect


def _add_tests(graph: GroupGraph, files: steps.Files, design: Design, notes: list[str]) -> None:
    general, flips, layout = (
        graph.settings.general,
        graph.settings.profiles.permutations,
        graph.add(steps.lay_out_pools),
    )
    pooled, warned = graph.add(steps.pool_maps, layout=layout, files=files), warned_visits(graph)
    given = {"layout": layout, "pooled": pooled, "flips": flips, "random_seed": general.random_seed}
    answers, stricter = [], []
    for number, asked in enumerate(all_asked(design)):
        own = {**given, "asked": asked, "expect": _expect(graph)}
        answers.append(graph.add(steps.ask_whole_brain, f"q{number}", **own, design=design, files=files))
        if warned:
            fewer = design.without(warned)
            stricter.append(graph.add(steps.ask_whole_brain, f"q{number}_unwarned", **own, design=fewer, files=None))
    found = {"layout": layout, "answers": answers}
    rows = graph.add(steps.list_effects, **found, design=design, without_warned=stricter)
    graph.add(steps.export_effects, **found, rows=rows, formats=general.tract_format)
    shown = {"pooled": pooled, "rows": rows, "design": design, "flips": flips, "notes": notes}
    graph.report(graph.add(steps.report_effects, **found, **shown))


def _add_people(graph: GroupGraph, files: steps.Files, design: Design) -> None:
    """Every control's first visit makes the norms. Subjects with a single visit get a verdict against them."""
    members = {member.label: member for member in graph.members if member.label in files}
    traits = {who: member.attributes | _columns(member, next(iter(files[who]))) for who, member in members.items()}
    singles, groups = [who for who, member in members.items() if len(member.days) == 1], design.groups
    healthy = [who for who in members if groups.healthy and groups.of.get(who) == groups.healthy]
    layout, expect = graph.add(steps.lay_out_pools), _expect(graph)
    if reference := graph.settings.differential.controls:
        require_outside(reference, graph.folders.out)
        if not singles:
            graph.report(graph.add(steps.report_people, rows=[], why_not=NO_SINGLES))
            return
        controls, healthy = graph.add(steps.load_controls, layout=layout, reference=Source(reference)), []
    elif len(healthy) >= FEWEST_CONTROLS:
        own = {"files": {who: files[who] for who in healthy}, "people": {who: traits[who] for who in healthy}}
        asked = {"covariates": graph.settings.grouping.covariates, "expect": expect, "singles": singles}
        controls = graph.add(steps.learn_controls, layout=layout, **own, **asked)
    else:
        if singles:
            why = f"Subjects with one scan were not tested. That needs {needs_controls(groups)}, or --controls."
            graph.report(graph.add(steps.report_people, rows=[], why_not=why))
        return
    judged, formats = {}, graph.settings.general.tract_format
    for who in singles:
        person = {"who": who, "files": files[who], "columns": traits[who], "expect": expect}
        judged[who] = graph.add(steps.judge_scan, who, layout=layout, controls=controls, **person)
        graph.add(steps.export_judgement, who, layout=layout, judged=judged[who], who=who, formats=formats)
        graph.report(graph.add(steps.report_judgement, who, layout=layout, judged=judged[who]), Naming(who))
    others = {who: node for who, node in judged.items() if who not in healthy}
    rows = graph.add(steps.list_people, controls=controls, judged=others, groups=groups.of)
    graph.add(steps.export_people, layout=layout, controls=controls, rows=rows)
    graph.report(graph.add(steps.report_people, rows=rows))
