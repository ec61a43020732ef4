"""Interfaces that check, correct, align and reconstruct scans."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from nipype.interfaces.base import TraitedSpec

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import FieldMapFiles, RunFiles, Source, Subject
from tractlapse.interfaces import _visits as visits
from tractlapse.interfaces._graph_interface import LOG, GraphInterface, exports
from tractlapse.interfaces._visits import Given, OneScan, Scans
from tractlapse.interfaces.comparisons import pair_graph
from tractlapse.interfaces.ports import AnyFile, JsonFile, TsvFile, gives, takes, with_settings
from tractlapse.interfaces.steps import exchange
from tractlapse.interfaces.steps.differential import export_checks
from tractlapse.io.imaging._field_maps import describe_field_map
from tractlapse.io.imaging.images import image_stem
from tractlapse.io.imaging.sidecars import describe_run
from tractlapse.io.storage.files import read_record
from tractlapse.io.storage.text import read_json
from tractlapse.workflows import visit as steps
from tractlapse.workflows.differential import init_differential_wf
from tractlapse.workflows.engine.graph import Folders, Graph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.space import aligned, space
from tractlapse.workflows.tensors import mni

Plan = tuple[Graph, Sequence[StepNode]]


class QualityControlInputSpec(with_settings(Scans, "recipe", "registration")):  # type: ignore[misc]
    space_files = visits.space_files()


class QualityControlOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_checks = gives(JsonFile, "each check's name, status, value and message", "qc.json")
    passed = gives(bool, "whether no check failed")


class QualityControl(GraphInterface):
    """Check one scan, or a baseline and a follow-up and whether they can be compared. A failed check is no error."""

    input_spec, output_spec = QualityControlInputSpec, QualityControlOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        if len(given["in_files"]) == 1:
            graph = visits.subject_graph(_alone(visits.several_visits(given)), given, folders)
            return graph, [graph.add(exchange.export_scan_checks, quality=steps.quality(graph, *graph.subject.visits))]
        graph = pair_graph(given, folders)
        init_differential_wf.add_to(graph)
        return graph, [node for node in exports(graph) if isinstance(node.interface, export_checks)]

    def _values(self, files: dict[str, Any]) -> dict[str, Any]:
        return {"passed": all(check["status"] != "fail" for check in read_record(Path(files["out_checks"]))["checks"])}


class EddyCorrectInputSpec(with_settings(OneScan, "reading", "ignore", "denoise", "unring", "fix_bvecs")):  # type: ignore[misc]
    in_reversed = takes(AnyFile, "images of opposite phase encoding, to correct susceptibility distortion")
    in_reversed_bval = takes(AnyFile, "their b-values, unless all of them are b = 0 volumes", requires=["in_reversed"])
    in_field_map = takes(AnyFile, "instead, a phase difference or a field", requires=["in_magnitude", "in_field_json"])
    in_magnitude = takes(AnyFile, "its magnitude image")
    in_field_json = takes(JsonFile, "its sidecar, with EchoTime1 and EchoTime2, or with Units")
    in_t1w = takes(AnyFile, "instead, a T1w image to estimate the distortion from")
    in_grad_dev = takes(AnyFile, "gradient nonlinearity, as the Human Connectome Project's grad_dev")


class EddyCorrectOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_file = gives(AnyFile, "the corrected series, on its own grid", "*desc-preproc_dwi.nii.gz")
    out_bval = gives(AnyFile, "its b-values", "*desc-preproc_dwi.bval")
    out_bvec = gives(AnyFile, "its rotated b-vectors", "*desc-preproc_dwi.bvec")
    out_json = gives(JsonFile, "which corrections were made, and what had to be assumed", "*desc-preproc_dwi.json")
    out_mask = gives(AnyFile, "the brain that every volume covers", "*desc-brain_mask.nii.gz")
    out_confounds = gives(TsvFile, "each volume's motion, eddy currents and repairs", "*desc-confounds_timeseries.tsv")


class EddyCorrect(GraphInterface):
    """Correct motion, eddy currents, dropout, drift and distortion, in one interpolation."""

    input_spec, output_spec = EddyCorrectInputSpec, EddyCorrectOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        visit = replace(visits.one_visit(given, _stem(given)), reversed_runs=_reversed_runs(given))
        t1w, grad_dev = (
            Source(Path(given[name]).absolute()) if given.get(name) else None for name in ("in_t1w", "in_grad_dev")
        )
        visit = replace(visit, t1w=t1w, grad_dev=grad_dev, field_map=None if visit.reversed_runs else _field_map(given))
        fixed = {"write_corrected": True, "undistort_t1w": bool(t1w)}
        graph = visits.subject_graph(_alone([visit]), {**given, **fixed}, folders)
        steps.init_visit_wf.add_to(graph, *graph.subject.visits)
        return graph, exports(graph)


class RegisterVisitsInputSpec(with_settings(Scans, "registration")):  # type: ignore[misc]
    pass


class RegisterVisitsOutputSpec(TraitedSpec):  # type: ignore[misc]
    out_b0 = gives(AnyFile, "the visits' mean b = 0 image in the subject space", "space_b0.nii.gz")
    out_dwi = gives(AnyFile, "their mean weighted image", "space_dwi.nii.gz")
    out_mask = gives(AnyFile, "the brain at any visit", "space_mask.nii.gz")
    out_transforms = gives(list[AnyFile], "4 × 4 matrices from the space to each scan, in RAS mm", "*_to-scan_*.txt")
    out_warps = gives(list[AnyFile], "mm to add to a point before its matrix; none if rigid", "*-displacement_xfm.*")
    out_to_mni = gives(AnyFile, "the affine from the space to MNI space", "*_to-MNI*.txt")
    space_files = gives(list[AnyFile], "the whole space, for the other interfaces", "space[._]*")


class RegisterVisits(GraphInterface):
    """Build the space that favours none of a subject's visits, oriented like MNI space, and the way to each scan."""

    input_spec, output_spec = RegisterVisitsInputSpec, RegisterVisitsOutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        graph = visits.subject_graph(_alone(visits.several_visits(given)), given, folders)
        graph.add(exchange.export_space, space=space(graph), scans=visits.scan_keys(graph))
        for visit in graph.subject.visits:
            graph.add(exchange.export_placement, visit.label, space=space(graph), label=visit.label)
        return graph, exports(graph)


class QSDRInputSpec(with_settings(OneScan, "reading", "correcting", "quality", "recipe")):  # type: ignore[misc]
    space = takes(Literal["scan", "subject", "MNI"], "where to reconstruct; subject needs space_files", "scan")
    space_files = visits.space_files()


class QSDROutputSpec(TraitedSpec):  # type: ignore[misc]
    out_peaks = gives(AnyFile, "three unit vectors a voxel in world axes, strongest first", "*-peaks_dwimap.nii.gz")
    out_anisotropy = gives(AnyFile, "the anisotropy along each, over the median signal", "*-anisotropy_dwimap.nii.gz")
    out_mask = gives(AnyFile, "the voxels that were reconstructed", "*_mask.nii.gz")
    out_json = gives(JsonFile, "any doubt about the registration to MNI space", "*-peaks_dwimap.json")
    out_reconstruction = gives(AnyFile, "for in_reconstructions, if the space is subject", "*_reconstruction.bin")


class QSDR(GraphInterface):
    """Reconstruct spin distributions in the scan's, the subject's or MNI space, and give their peaks and anisotropy."""

    input_spec, output_spec = QSDRInputSpec, QSDROutputSpec

    def _plan(self, given: Given, folders: Folders) -> Plan:
        if given["space"] == "subject" and not given.get("space_files"):
            raise InputError("space='subject' needs the space_files of RegisterVisits.")
        graph = visits.subject_graph(_alone([visits.one_visit(given, _stem(given))]), given, folders)
        (visit,), to_mni = graph.subject.visits, mni(graph) if given["space"] == "MNI" else None
        if to_mni:
            target = graph.add(exchange.place_in_mni, space=space(graph), mni=to_mni, label=visit.label)
            scan, entity = steps.resampled(graph, visit, "in_mni", target), "_space-MNI152NLin2009aSym"
        elif given["space"] == "subject":
            scan, entity = aligned(graph, visit), "_space-subject"
        else:
            scan, entity = steps.native(graph, visit), ""
        stem = f"{visit.label}{entity}_model-gqi"
        peaks = graph.add(exchange.export_peaks, scan=scan, mni=to_mni, balanced=given["recipe"] != "paper", stem=stem)
        whole = graph.add(
            exchange.export_reconstruction,
            scan=scan,
            quality=steps.quality(graph, visit),
            correction=steps.correction(graph, visit),
            space=space(graph) if given["space"] == "subject" else None,
            stem=stem,
        )
        return graph, [*visits.quality_gates(graph), peaks, whole]

    def _values(self, files: dict[str, Any]) -> dict[str, Any]:
        for note in read_record(Path(files["out_json"]))["Notes"]:
            LOG.warning(note)
        return {}


def _alone(found: Sequence[Any]) -> Subject:
    """Without a label, so that the outputs lie flat."""
    return Subject("", tuple(found), found[0].label)


def _stem(given: Given) -> str:
    parts = image_stem(Path(given["in_file"])).split("_")
    return "_".join(part for part in parts if part != "dwi" and not part.startswith("desc-")) or "scan"


def _field_map(given: Given) -> FieldMapFiles | None:
    if not given.get("in_field_map"):
        return None
    image, magnitude, sidecar = (
        Path(given[f"in_{name}"]).absolute() for name in ("field_map", "magnitude", "field_json")
    )
    return describe_field_map(image, lambda _: read_json(sidecar), magnitude)


def _reversed_runs(given: Given) -> tuple[RunFiles, ...]:
    if not given.get("in_reversed") or "fieldmaps" in given.get("ignore", ()):
        return ()
    image, table = Path(given["in_reversed"]).absolute(), given.get("in_reversed_bval")
    if image.samefile(given["in_file"]):
        raise bad_file(image, "is the scan itself", "Give in_reversed the image of opposite phase encoding")
    if not table and image.with_name(f"{image_stem(image)}.bval").exists():
        raise bad_file(
            image, "has b-values beside it", "Give them as in_reversed_bval, so that only b = 0 volumes are used"
        )
    return (describe_run(image, [Path(table).absolute()] if table else [], {}),)
