"""Interfaces of differential tractography."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import TraitedSpec

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import Source, Subject, Visit
from tractlapse.interfaces import _visits as visits
from tractlapse.interfaces._graph_interface import LOG, GraphInterface, exports
from tractlapse.interfaces._visits import Given, Scans
from tractlapse.interfaces.ports import AnyFile, JsonFile, TsvFile, gives, settings_of, takes, with_settings
from tractlapse.interfaces.steps import differential as steps
from tractlapse.interfaces.steps.correction import average_corrected, fit_correction, resample_scan
from tractlapse.interfaces.steps.exchange import blank_head, export_sweep, load_reconstructed, load_shared_space
from tractlapse.interfaces.steps.quality import check_scan
from tractlapse.interfaces.steps.space import build_space
from tractlapse.io.imaging._own import with_surgery
from tractlapse.io.storage.files import read_record
from tractlapse.io.studies.pairs import ROLES
from tractlapse.workflows.differential import init_differential_wf
from tractlapse.workflows.engine.graph import Folders, Graph, SubjectGraph
from tractlapse.workflows.engine.node import StepNode

SURGERY = ("in_t1ws", "baseline_mask", "followup_mask")
TRACKING = ("recipe", "change_threshold", "length_threshold", "seeds", "registration", "random_seed")


def pair_graph(given: Given, folders: Folders) -> SubjectGraph:
    if given.get("in_reconstructions"):
        return _reconstructed_graph(given, folders)
    if given.get("sham_reconstruction"):
        raise InputError("sham_reconstruction goes with in_reconstructions. Beside in_files, give sham_file.")
    if len(given["in_files"]) != 2:
        raise InputError(f"in_files holds {len(given['in_files'])} scans. Give the baseline, and then one follow-up.")
    found = visits.with_maps(visits.several_visits(given, ("baseline", "followup")), given)
    if sham := any(given.get(f"sham_{part}") for part in visits.PARTS):
        found.append(visits.one_visit(given, "sham", "sham"))
    subject = Subject("", tuple(found), "baseline", "sham" if sham else None)
    masks = [Path(given[name]) if given.get(name) else None for name in SURGERY[1:]]
    subject = with_surgery(subject, [Path(one) for one in given.get("in_t1ws", ())], masks)
    return visits.subject_graph(subject, given, folders, "differential")


def _reconstructed_graph(given: Given, folders: Folders) -> SubjectGraph:
    """A graph in which QSDR's files stand in for all the steps up to the resampled scans."""
    if (count := len(given["in_reconstructions"])) != 2:
        raise InputError(f"in_reconstructions holds {count} files. Give the baseline's, and then one follow-up's.")
    if given.get("sham_file"):
        raise InputError("sham_file goes with in_files. Beside in_reconstructions, give sham_reconstruction.")
    if asked := [name for name in (*SURGERY, "regions", "own_bundles", "maps") if given.get(name)]:
        raise InputError(f"{asked[0]} is placed by the scans themselves, so it needs them as in_files.")
    if given["recipe"] == "paper":
        raise InputError("recipe='paper' resamples onto the baseline's own grid, so it needs the scans as in_files.")
    paths = [*given["in_reconstructions"], given.get("sham_reconstruction")]
    files = {label: Source(Path(path)) for label, path in zip(ROLES, paths, strict=True) if path}
    subject = Subject("", tuple(Visit(label, ()) for label in files), "baseline", "sham" if "sham" in files else None)
    graph = SubjectGraph(subject, settings_of({**given, "analyses": "differential", "preprocessed": False}), folders)
    space = graph.add(load_shared_space, files=files)
    graph.provide(build_space, "", space)
    for label, file in files.items():
        for part, replaced in {"scan": resample_scan, "quality": check_scan, "correction": fit_correction}.items():
            loaded = graph.add(load_reconstructed, f"{label}_{part}", file=file, part=part, space=space)
            graph.provide(replaced, label, loaded)
            if part == "quality":
                graph.provide(average_corrected, label, graph.add(blank_head, label, quality=loaded))
    return graph


def _unless_reconstructed(desc: str) -> Any:
    return takes(list[AnyFile], desc, mandatory=True, xor=["in_reconstructions"])


class ShamFDRInputSpec(with_settings(Scans, *TRACKING)):  # type: ignore[misc]
    in_files = _unless_reconstructed("the baseline's diffusion series (NIfTI), and then the follow-up's")
    in_bvals = _unless_reconstructed("the b-values of each")
    in_bvecs = _unless_reconstructed("the b-vectors of each, in FSL's convention")
    in_reconstructions = takes(list[AnyFile], "in place of the scans, the out_reconstruction of QSDR for each")
    sham_reconstruction = takes(AnyFile, "likewise, in place of sham_file")
    sham_file = takes(AnyFile, "a rescan with no change expected", requires=["sham_bval", "sham_bvec"])
    sham_bval = takes(AnyFile, "its b-values")
    sham_bvec = takes(AnyFile, "its b-vectors")
    sham_json = takes(JsonFile, f"its {visits.SIDECAR}")
    sham_mask = takes(AnyFile, "its brain mask")
    space_files = visits.space_files()


class ShamFDROutputSpec(TraitedSpec):  # type: ignore[misc]
    out_sweep = gives(TsvFile, "findings and FDR at each pair of thresholds", "sweep.tsv")
    out_fdr = gives(JsonFile, "the same at the chosen thresholds", "fdr.json")
    fdr = gives(float, "the FDR there; undefined without findings")
    fdr_is_upper_bound = gives(bool, "true without a sham, for which the increases then stand in")


class ShamFDR(GraphInterface):
    """Track the difference between a baseline and a follow-up at every threshold, and estimate the FDR from a sham."""

    input_spec, output_spec = ShamFDRInputSpec, ShamFDROutputSpec

    def _plan(self, given: Given, folders: Folders) -> tuple[Graph, Sequence[StepNode]]:
        init_differential_wf.add_to(graph := pair_graph(given, folders))
        cells, result = (
            graph.nodes[f"followup_{one.__name__}"] for one in (steps.sweep_thresholds, steps.track_difference)
        )
        return graph, [graph.add(export_sweep, cells=cells, result=result)]

    def _values(self, files: dict[str, Any]) -> dict[str, Any]:
        chosen = read_record(Path(files["out_fdr"]))
        return {name: chosen[name] for name in ("fdr", "fdr_is_upper_bound")}


class TrackDifferenceInputSpec(with_settings(ShamFDRInputSpec, "differential", "regions", "own_bundles", "maps")):  # type: ignore[misc]
    in_maps = visits.in_maps()
    in_t1ws = takes(list[AnyFile], "a T1w, or one for each of the two scans, to write the findings on")
    baseline_mask = takes(AnyFile, "a tumour or a cavity to leave out, drawn on the baseline's scan or T1w")
    followup_mask = takes(AnyFile, "likewise, on the follow-up's")
    tract_format = visits.tract_format()


class TrackDifferenceOutputSpec(TraitedSpec):  # type: ignore[misc]
    verdict = gives(str, "change, no-change or inconclusive")
    p_value = gives(float, "the family-wise p of the test of change; undefined if nothing could be tested")
    out_summary = gives(JsonFile, "the verdict, its reason and every headline figure", "summary.json")
    out_checks = gives(JsonFile, "the quality checks", "qc.json")
    out_regions = gives(AnyFile, "labels of the regions that the test found", "regions.nii.gz")
    out_region_table = gives(TsvFile, "each region's change, interval, p and pathway", "regions.tsv")
    out_region_tracts = gives(AnyFile, "streamlines through the regions", "regions.t[rc][xk]")
    out_z_anisotropy = gives(AnyFile, "the test's Z for anisotropy", "z_anisotropy.nii.gz")
    out_z_diffusivity = gives(AnyFile, "the test's Z for diffusivity", "z_diffusivity.nii.gz")
    out_detectable_loss = gives(AnyFile, "the loss that the test could detect, in percent", "detectable_loss.nii.gz")
    out_decrease = gives(AnyFile, "streamlines that lost anisotropy beyond the thresholds", "decrease.t[rc][xk]")
    out_increase = gives(AnyFile, "streamlines that gained it", "increase.t[rc][xk]")
    out_change = gives(AnyFile, "the change of each voxel's first fibre, in percent", "change.nii.gz")
    out_pathways = gives(TsvFile, "those streamlines by pathway, with artefact flags", "pathways.tsv")
    out_sweep = gives(TsvFile, "findings and FDR at each pair of thresholds", "sweep.tsv")
    out_anatomy = gives(TsvFile, "the subject's pathways, and how each was found", "anatomy.tsv")
    out_to_mni = gives(AnyFile, "the ITK field that takes the baseline's images to MNI space", "baseline_to_mni_warp.*")
    out_own = gives(TsvFile, "the change in your regions and bundles", "own.tsv")
    out_near_mask = gives(
        TsvFile, "each pathway's distance from the masks, and the change in its rest", "near_mask.tsv"
    )
    out_on_t1w = gives(list[AnyFile], "the regions and the pathways on the T1w's grid", "t1w_*")
    out_files = gives(list[AnyFile], "all of the comparison's files", "*")


class TrackDifference(GraphInterface):
    """Test for change along the fibres between a baseline and a follow-up, and track the difference.

    Images and streamlines are in the baseline's world, as from `tractlapse pair`.
    """

    input_spec, output_spec = TrackDifferenceInputSpec, TrackDifferenceOutputSpec

    def _plan(self, given: Given, folders: Folders) -> tuple[Graph, Sequence[StepNode]]:
        init_differential_wf.add_to(graph := pair_graph(given, folders))
        return graph, exports(graph)

    def _values(self, files: dict[str, Any]) -> dict[str, Any]:
        summary = read_record(Path(files["out_summary"]))
        for warning in summary["warnings"]:
            LOG.warning(warning)
        return {"verdict": summary["verdict"], "p_value": summary["test"]["p"]}
