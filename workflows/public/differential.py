"""Interfaces of differential tractography."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import TraitedSpec

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import Subject
from tractlapse.interfaces.ports import AnyFile, JsonFile, TsvFile, gives, takes, with_settings
from tractlapse.interfaces.steps import differential as steps
from tractlapse.interfaces.steps.exchange import export_sweep
from tractlapse.io.storage.files import read_record
from tractlapse.workflows.differential import init_differential_wf
from tractlapse.workflows.engine.graph import Folders, Graph, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.public import visits
from tractlapse.workflows.public.base import LOG, GraphInterface, exports
from tractlapse.workflows.public.visits import Given, Scans

TRACKING = ("recipe", "change_threshold", "length_threshold", "seeds", "registration", "random_seed")


def pair_graph(given: Given, folders: Folders) -> SubjectGraph:
    if len(given["in_files"]) != 2:
        raise InputError(f"in_files holds {len(given['in_files'])} scans. Give the baseline, and then one follow-up.")
    found = visits.several_visits(given, ("baseline", "followup"))
    if sham := any(given.get(f"sham_{part}") for part in visits.PARTS):
        found.append(visits.one_visit(given, "sham", "sham"))
    subject = Subject("", tuple(found), "baseline", "sham" if sham else None)
    return visits.subject_graph(subject, given, folders, "differential")


class ShamFDRInputSpec(with_settings(Scans, *TRACKING)):  # type: ignore[misc]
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
        init_differential_wf(graph := pair_graph(given, folders))
        cells, result = (
            graph.nodes[f"followup_{one.__name__}"] for one in (steps.sweep_thresholds, steps.track_difference)
        )
        return graph, [graph.add(export_sweep, cells=cells, result=result)]

    def _values(self, files: dict[str, Any]) -> dict[str, Any]:
        chosen = read_record(Path(files["out_fdr"]))
        return {name: chosen[name] for name in ("fdr", "fdr_is_upper_bound")}


class TrackDifferenceInputSpec(with_settings(ShamFDRInputSpec, "differential")):  # type: ignore[misc]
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
    out_files = gives(list[AnyFile], "all of the comparison's files", "*")


class TrackDifference(GraphInterface):
    """Test for change along the fibres between a baseline and a follow-up, and track the difference.

    Images and streamlines are in the baseline's world, as from `tractlapse pair`.
    """

    input_spec, output_spec = TrackDifferenceInputSpec, TrackDifferenceOutputSpec

    def _plan(self, given: Given, folders: Folders) -> tuple[Graph, Sequence[StepNode]]:
        init_differential_wf(graph := pair_graph(given, folders))
        return graph, exports(graph)

    def _values(self, files: dict[str, Any]) -> dict[str, Any]:
        summary = read_record(Path(files["out_summary"]))
        for warning in summary["warnings"]:
            LOG.warning(warning)
        return {"verdict": summary["verdict"], "p_value": summary["test"]["p"]}
