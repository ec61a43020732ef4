"""Interfaces of the bundles, profiles, lesions and dispersion analyses."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from nipype.interfaces.base import TraitedSpec

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import Source
from tractlapse.interfaces import _visits as visits
from tractlapse.interfaces._graph_interface import GraphInterface, exports, link
from tractlapse.interfaces._visits import Given, NamedScans
from tractlapse.interfaces.ports import (
    AnyFile,
    PublicInputs,
    TsvFile,
    gives,
    settings_of,
    takes,
    with_settings,
)
from tractlapse.interfaces.steps import bundles, exchange
from tractlapse.io.storage.text import read_json
from tractlapse.io.tabular.sheets import read_sheet
from tractlapse.workflows.bundles import init_bundles_wf
from tractlapse.workflows.dispersion import init_dispersion_wf
from tractlapse.workflows.engine.graph import Folders, Graph, GroupGraph, Member, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.lesions import init_lesions_wf
from tractlapse.workflows.profiles import init_profiles_group_wf, init_profiles_wf
from tractlapse.workflows.space import space
from tractlapse.workflows.tensors import SHARED
from tractlapse.workflows.visit import corrected_head

Plan = tuple[Graph, Sequence[StepNode]]
BIDS_NAME = re.compile(r"(sub-[^_]+)_(ses-[^_]+)?")
IMAGE_NAME = re.compile(r"(.*?)(\.nii|\.nii\.gz|\.mgz)", re.IGNORECASE)


class SubjectInputs(with_settings(NamedScans, "registration", "random_seed")):  # type: ignore[misc]
    space_files = visits.space_files()


class _MapInputs(with_settings(SubjectInputs, "maps")):  # type: ignore[misc]
    in_maps = visits.in_maps()
    in_cavities = takes(list[list[AnyFile]], "for each visit, any masks of a tumour or a cavity, in its scan's world")


class AlisaTemplateInputSpec(with_settings(_MapInputs, "protocols", "own_bundles")):  # type: ignore[misc]
    bundles = takes(list[str], "the bundles to place, as Cingulum, or all; by default the main 19")


class AlisaTemplateOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_template = gives(AnyFile, "the visits' mean tensor: xx, xy, xz, yy, yz, zz", "*-tensor_desc-template_*.nii.gz")
    out_fa = gives(AnyFile, "its FA", "*_param-fa_desc-template_*.nii.gz")
    out_colour_fa = gives(AnyFile, "its colour FA, to draw gates on", "*_param-colorfa_desc-template_*.nii.gz")
    out_tensors = gives(list[AnyFile], "each visit's tensors in the subject space", "*_param-tensor_dwimap.nii.gz")
    out_gates = gives(list[AnyFile], "the protocols' gates on the template", "*_tract-*_mask.nii.gz")
    space_files = gives(list[AnyFile], "the subject space, for PropagateROIs", "space[._]*")
    profile_files = gives(list[AnyFile], "all of the subject's files, for TractProfiles", "sub-*")


class AlisaTemplate(GraphInterface):
    """Average a subject's tensors into a template, register it to MNI space, and place the bundles' gates on it."""

    input_spec, output_spec = AlisaTemplateInputSpec, AlisaTemplateOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        graph = _bundles_graph(given, folders)
        graph.analysis = "profiles"
        init_profiles_wf.add_to(graph)
        graph.add(exchange.export_space, space=space(graph), scans=visits.scan_keys(graph))
        days = {visit.label: visit.days for visit in graph.subject.visits}
        graph.add(exchange.export_timeline, days=days, naming=graph.naming())
        own = [node for node in exports(graph) if node.analysis != "bundles"]
        return graph, [*visits.quality_gates(graph), *own, graph.nodes[bundles.export_gates.__name__]]


class PropagateROIsInputSpec(with_settings(_MapInputs, "bundles", "regions", "own_bundles")):  # type: ignore[misc]
    in_gates = takes(list[AnyFile], "gates that you edited or added, named like the out_gates of AlisaTemplate")


class PropagateROIsOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_measures = gives(TsvFile, "each bundle's measures at each visit", f"*_{bundles.TABLE}")
    out_change = gives(TsvFile, "each bundle's change over the visits, with intervals", f"*_{bundles.CHANGES}")
    out_bundles = gives(list[AnyFile], "each visit's bundles, in the subject space", "*_tractogram.t[rc][xk]")
    out_gates = gives(list[AnyFile], "the gates on each visit's own grid", "*_ses-*_tract-*_mask.nii.gz")
    out_files = gives(list[AnyFile], "all of the analysis's files", "*")


class PropagateROIs(GraphInterface):
    """Carry the template's gates to each visit, and track and measure the bundles that pass them."""

    input_spec, output_spec = PropagateROIsInputSpec, PropagateROIsOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        label, drawn = visits.bids_label(given["subject_id"], "sub"), folders.work / "gates"
        for gate in given.get("in_gates", ()):
            if not Path(gate).name.startswith(f"{label}_"):
                raise bad_file(gate, f"is not named as a gate of {label}", "Check subject_id, or rename the file")
            link(drawn / Path(gate).name, gate)
        graph = _bundles_graph({**given, "rois": drawn if drawn.exists() else None}, folders)
        gates = graph.nodes.get(bundles.redraw_gates.__name__) or graph.nodes[bundles.place_gates.__name__]
        for visit in graph.subject.visits:
            where = {"space": space(graph), "head": corrected_head(graph, visit), "naming": graph.naming(visit)}
            graph.add(exchange.export_carried_gates, visit.label, gatings=gates, **where)
        return graph, [*visits.quality_gates(graph), *(node for node in exports(graph) if node.analysis != SHARED)]


class TractProfilesInputSpec(with_settings(PublicInputs, "profiles", "grouping", "protocols", "random_seed")):  # type: ignore[misc]
    profile_files = takes(list[list[AnyFile]], "for each subject, the profile_files of AlisaTemplate", mandatory=True)
    participants_file = takes(TsvFile, "participants.tsv, with the groups and any covariates")
    bundles = takes(list[str], "the bundles to profile, as Cingulum, or all; by default the main 19")
    tract_format = visits.tract_format()


class TractProfilesOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_profiles = gives(TsvFile, "each subject's measures at each node and visit", "profiles.tsv")
    out_tests = gives(TsvFile, "the permutation tests along each tract", "profiles_tests.tsv")
    out_centrelines = gives(AnyFile, "the tracts' centrelines in the atlas", "centrelines.t[rc][xk]")
    out_files = gives(list[AnyFile], "all of the analysis's files, with the atlas", "*")


class TractProfiles(GraphInterface):
    """Build a cohort's atlas, sample each subject along its tracts with kernel matching, and compare the groups."""

    input_spec, output_spec = TractProfilesInputSpec, TractProfilesOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        table = given.get("participants_file")
        rows = read_sheet(Path(table), "participant_id", "sub-") if table else {}
        members = [_member(files, folders.work / "subjects") for files in given["profile_files"]]
        if absent := [one.label for one in members if table and one.label not in rows]:
            raise bad_file(str(table), f"has no row for {absent[0]}", "Add one, or check that subject's subject_id")
        members = [replace(one, attributes=rows.get(one.label, {})) for one in sorted(members, key=lambda m: m.label)]
        init_profiles_group_wf.add_to(
            graph := GroupGraph(members, settings_of({**given, "analyses": "profiles"}), folders)
        )
        if not graph.nodes:
            raise InputError("profile_files holds no subject's template. Give the profile_files of AlisaTemplate.")
        return graph, exports(graph)


class LesionProfilesInputSpec(with_settings(_MapInputs, "lesions", "tissue_masks")):  # type: ignore[misc]
    in_lesions = takes(list[AnyFile], "a lesion mask for each visit", mandatory=True)
    in_t1ws = takes(list[AnyFile], "a T1w image for each visit")
    in_flairs = takes(list[AnyFile], "a FLAIR image for each visit")
    drawn_on = takes(Literal["dwi", "T1w", "FLAIR"], "the image in whose world the masks lie", mandatory=True)


class LesionProfilesOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_patient = gives(list[TsvFile], "for each visit, the damage over all lesions", "*_desc-patient_lesions.tsv")
    out_lesions = gives(list[TsvFile], "for each visit, a row a lesion", "*_desc-each_lesions.tsv")
    out_points = gives(list[TsvFile], "for each visit, the profiles point by point", "*_desc-points_lesions.tsv")
    out_labels = gives(list[AnyFile], "the lesions' numbers, at each visit that has any", "*_desc-lesions_dseg.nii.gz")
    out_files = gives(list[AnyFile], "all of the analysis's files", "*")


class LesionProfiles(GraphInterface):
    """Profile diffusivity along the fibres through each lesion, and follow the lesions over the visits."""

    input_spec, output_spec = LesionProfilesInputSpec, LesionProfilesOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        subject, root, kind = visits.named_subject(given), folders.work / "masks", given["drawn_on"]
        if kind != "dwi" and not given.get(needed := f"in_{kind.lower()}s"):
            raise InputError(f"Masks that were drawn on the {kind} need {needed}, to be brought to the scans.")
        columns = [visits.each_visit(given, name) for name in ("in_lesions", "in_t1ws", "in_flairs")]
        found = []
        for visit, mask, *images in zip(subject.visits, *columns, strict=True):
            if not (name := IMAGE_NAME.fullmatch(Path(mask).name)):
                raise bad_file(mask, "is not a NIfTI image", "Give a .nii or .nii.gz file")
            folder = root / subject.label / visit.label / ("dwi" if kind == "dwi" else "anat")
            link(folder / f"{name[1]}_space-{kind}_label-lesion_mask{name[2]}", mask)
            t1w, flair = (Source(Path(image).absolute()) if image else None for image in images)
            found.append(replace(visit, t1w=t1w, flair=flair))
        given = {**given, "lesion_masks": root}
        init_lesions_wf.add_to(
            graph := visits.subject_graph(replace(subject, visits=tuple(found)), given, folders, "lesions")
        )
        return graph, [*visits.quality_gates(graph), *exports(graph)]


class FibreDispersionInputSpec(with_settings(SubjectInputs, "dispersion")):  # type: ignore[misc]
    pass


class FibreDispersionOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_maps = gives(list[AnyFile], "each visit's Bingham-NODDI maps", "*_param-*_dwimap.nii.gz")
    out_tables = gives(list[TsvFile], "for each visit, their means in the white matter", "*_dispersion.tsv")
    out_tracts = gives(list[AnyFile], "ND-Track's streamlines for each visit and seed", "*_tractogram.t[rc][xk]")
    out_visitation = gives(list[AnyFile], "how many of them pass each voxel", "*_visitation.nii.gz")
    out_files = gives(list[AnyFile], "all of the analysis's files", "*")


class FibreDispersion(GraphInterface):
    """Fit Bingham-NODDI to scans of two or more shells, and track through fanning fibres with ND-Track."""

    input_spec, output_spec = FibreDispersionInputSpec, FibreDispersionOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        init_dispersion_wf.add_to(
            graph := visits.subject_graph(visits.named_subject(given), given, folders, "dispersion")
        )
        checks = [node for node in graph.nodes.values() if node.name.endswith("require_shells")]
        return graph, [*checks, *visits.quality_gates(graph), *exports(graph)]


def _bundles_graph(given: Given, folders: Folders) -> SubjectGraph:
    graph = visits.subject_graph(visits.named_subject(given), given, folders)
    graph.analysis = "bundles"
    init_bundles_wf.add_to(graph)
    return graph


def _member(files: Sequence[str], root: Path) -> Member:
    """Files are known by their names, since an engine may have moved them."""
    timelines = [Path(file) for file in files if file.endswith("_timeline.json")]
    if len(timelines) != 1:
        raise InputError("Each entry of profile_files must be one subject's whole profile_files from AlisaTemplate.")
    record, names = read_json(timelines[0]), []
    for file in files:
        if found := BIDS_NAME.match(Path(file).name):
            names.append(Path(found[1], found[2] or "", Path(file).name).as_posix())
            link(root / names[-1], file)
    return Member(record["participant_id"], record["days"], {}, root, tuple(names))
