"""The graphs of the profiles analysis. Subjects may run apart, so all that needs the atlas is at the group level."""

from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps import profiles as steps
from tractlapse.interfaces.steps import profiles_report as report
from tractlapse.interfaces.steps.bundles import export_visit_table
from tractlapse.interfaces.steps.flow import compare_tract_tests
from tractlapse.interfaces.steps.own import OWN_TRACTS, export_excluded
from tractlapse.io.results.naming import Naming
from tractlapse.io.studies.layout import name_keys
from tractlapse.own._profiles import EXCLUDED
from tractlapse.profiles.atlas_subjects import choose_founders, kept_note
from tractlapse.profiles.files import NODDI, VISITS, BrainFiles, SubjectFiles, find_atlas, map_file
from tractlapse.registration.tensor_files import FIELD_OF_VIEW, MNI_MAP, SUBJECT_SPACE, TEMPLATE, map_ending
from tractlapse.workflows._flow import add_both
from tractlapse.workflows.atlas import init_atlas_wf
from tractlapse.workflows.bundles import noddi, protocols, shells
from tractlapse.workflows.design import bundle_choice, study_design, visit_rows, warned_visits
from tractlapse.workflows.engine._stage import Stage
from tractlapse.workflows.engine.graph import GroupGraph, Member, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.maps import export_maps
from tractlapse.workflows.space import excluded, objection, space
from tractlapse.workflows.tensors import export_tensor_files, tensors
from tractlapse.workflows.visit import quality

MOST_LENDERS = 12  # subjects whose own bundles together give a tract its course in the atlas


@Stage
def init_profiles_wf(graph: SubjectGraph) -> None:
    protocols(graph)  # a mistake in them should not wait for the group level
    export_tensor_files(graph)
    if tissue := excluded(graph):
        graph.add(export_excluded, excluded=tissue, space=space(graph), naming=graph.naming())
    visits = {}
    for visit in graph.subject.visits:
        known = {"field": tensors(graph, visit), "quality": quality(graph, visit), "objection": objection(graph, visit)}
        visits[visit.label] = graph.add(steps.record_visit, visit.label, **known, shells=shells(graph, visit))
        export_maps(graph, visit)
        if maps := noddi(graph, visit):
            graph.add(steps.export_noddi_in_space, visit.label, maps=maps, naming=graph.naming(visit))
    graph.add(steps.export_visits, visits=visits, naming=graph.naming())
    graph.report(graph.add(report.report_readiness))


@Stage
def init_profiles_group_wf(graph: GroupGraph) -> None:
    settings, general = graph.settings.profiles, graph.settings.general
    files = {member.label: found for member in graph.members if (found := _files(member))}
    if not files:
        return
    design = study_design(graph)
    atlas, founders, note = _atlas(graph, files, design.groups.of)
    tracts = graph.add(steps.track_atlas, atlas=atlas, protocols=protocols(graph))
    if brought := {one.label: lines for one in graph.members if (lines := one.find(f"*_{OWN_TRACTS}.t??"))}:
        lenders = [label for label in brought if label in files and files[label].tensors][:MOST_LENDERS]
        warps = [_warp(graph, label, files[label], atlas) for label in lenders]
        tracts = graph.add(
            steps.add_own_tracts, tracts=tracts, files=[brought[label] for label in lenders], warps=warps
        )
    subjects = {label: _subject(graph, label, own, atlas, tracts) for label, own in files.items()}
    testing = {"permutations": settings.permutations, "random_seed": general.random_seed}
    comparisons = graph.add(steps.compare_along_tracts, subjects=subjects, design=design, **testing)
    attributes = {member.label: member.attributes for member in graph.members}
    graph.add(steps.export_atlas, atlas=atlas, tracts=tracts, formats=general.tract_format, founders=founders)
    graph.add(steps.export_profiles, tracts=tracts, subjects=subjects, attributes=attributes, design=design)
    graph.add(export_visit_table, "profiles", name="profiles", rows=visit_rows(graph))
    results = {"tracts": tracts, "comparisons": comparisons, "design": design}
    graph.add(steps.export_profile_tests, **results)
    departures = graph.add(
        steps.compare_each_with_controls,
        subjects=subjects,
        design=design,
        random_seed=general.random_seed,
        expect=graph.settings.differential.expect,
    )
    graph.add(steps.export_departures, tracts=tracts, departures=departures, design=design)
    shown = {"tracts": tracts, "departures": departures, "matching": not settings.no_kernel_matching}
    for label, profiles in subjects.items():
        own = {"subject": profiles, "template": files[label].template, "label": label}
        graph.report(graph.add(report.report_subject_profiles, label, **own, **shown), Naming(label))
    whole = {"atlas": atlas, "subjects": subjects, "settings": settings, "departures": departures}
    graph.report(graph.add(report.report_group_profiles, **whole, **results, atlas_note=note))
    if warned := warned_visits(graph):
        fewer = {"subjects": subjects, "design": design.without(warned)}
        stricter = graph.add(steps.compare_along_tracts, "unwarned", **fewer, **testing)
        add_both(graph, "profiles", graph.add(compare_tract_tests, every=comparisons, fewer=stricter))


def _atlas(
    graph: GroupGraph, subjects: dict[str, SubjectFiles], groups: dict[str, str]
) -> tuple[StepNode, list[str], str]:
    """The atlas, whom it is built from, and what the report must say of that."""
    if folder := graph.settings.profiles.population_atlas:
        return graph.add(steps.read_population_atlas, files=find_atlas(folder, graph.folders.out)), [], ""
    usable = [label for label, files in subjects.items() if files.tensors] or list(subjects)[:1]
    founders = choose_founders(graph.folders.out, usable, groups)
    atlas = init_atlas_wf.add_to(graph, {label: subjects[label].template for label in founders})
    return atlas, founders, kept_note(founders, usable)


def _subject(graph: GroupGraph, label: str, files: SubjectFiles, atlas: StepNode, tracts: StepNode) -> StepNode:
    warp = _warp(graph, label, files, atlas)
    common = {"tracts": tracts, "matching": not graph.settings.profiles.no_kernel_matching}
    profiles = graph.add(
        steps.profile_subject, label, atlas=atlas, warp=warp, files=files, excluded=_excluded(graph, label), **common
    )
    if not any(one.covers(label, one.visit) for one in graph.left_out):
        return profiles
    return graph.add(steps.keep_profiles, label, subject=profiles, label=label, choice=bundle_choice(graph))


def _warp(graph: GroupGraph, label: str, files: SubjectFiles, atlas: StepNode) -> StepNode | None:
    if not files.tensors:
        return None
    return graph.add(steps.warp_atlas, label, atlas=atlas, template=files.template, excluded=_excluded(graph, label))


def _excluded(graph: GroupGraph, label: str) -> Source | None:
    """The tissue that a subject's tumour or cavity rules out."""
    return next((file for one in graph.members if one.label == label for file in one.find(f"*_{EXCLUDED}")), None)


def _files(member: Member) -> SubjectFiles | None:
    def by_visit(ending: str) -> dict[str, Source]:
        return {label: found[0] for label in member.days if (found := member.find(f"*_{ending}", label))}

    endings = (map_ending(TEMPLATE, "tensor"), FIELD_OF_VIEW, MNI_MAP, MNI_MAP.replace(".nii.gz", ".json"), VISITS)
    found = [member.find(f"*_{ending}") for ending in endings]
    if not all(found):
        return None
    *template, visits = (sources[0] for sources in found)
    names = sorted({name_keys(one.path)["param"] for one in member.find(f"*_{map_file('*')}")})
    others = {name: by_visit(map_file(name)) for name in names}
    tensor_files = by_visit(map_ending(SUBJECT_SPACE, "tensor"))
    return SubjectFiles(BrainFiles(*template), visits, tensor_files, by_visit(NODDI), others)
