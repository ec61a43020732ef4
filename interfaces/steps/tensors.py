"""Steps of the tensor fit, the subject template and its place in MNI space."""

from pathlib import Path

import numpy as np

from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan, Head, Scan
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.results.dataset import describe_subject_space
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_text
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField, mean_field
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import Target, resample_to
from tractlapse.registration.space import SubjectSpace, _field_of_view
from tractlapse.registration.standard import MniMap, register_to_mni
from tractlapse.registration.tensor_files import (
    FIELD_OF_VIEW,
    MAPS,
    MNI_MAP,
    SUBJECT_SPACE,
    TEMPLATE,
    map_ending,
    write_maps,
    write_mni_map,
    write_tensors,
)


@step(base_gb=0.4, copies=0.5)
def fit_tensors(scan: AlignedScan, threads: int) -> TensorField:
    """RESTORE in the subject space."""
    return fit_restore(scan, threads)


@step(base_gb=0.4, copies=1.6)
def fit_native_tensors(scan: Scan, correction: Correction, head: Head, threads: int) -> TensorField:
    """RESTORE on the visit's own grid."""
    return fit_restore(resample_to(scan, correction, Target.own(head.grid, head.mask), threads), threads)


@step(base_gb=0.4)
def find_field_of_view(space: SubjectSpace, head: Head, label: str) -> BoolArray:
    """The voxels of the subject space that a visit's scan covers."""
    return _field_of_view(space, head.grid, label)


@step(base_gb=0.5)
def build_template(fields: list[TensorField], objections: list[str]) -> TensorField:
    """The mean tensor of the visits that passed quality control."""
    return mean_field(fields[index] for index in usable(objections))


@step(base_gb=0.3)
def join_fields_of_view(seen: list[BoolArray], objections: list[str]) -> BoolArray:
    """The voxels that any visit of the template covers."""
    return np.asarray(np.any([seen[index] for index in usable(objections)], 0))


@step(base_gb=0.6)
def map_to_mni(field: TensorField, seen: BoolArray, space: SubjectSpace, threads: int) -> MniMap:
    """Register tensors to MNI space, nonlinearly."""
    return register_to_mni(field, seen, space.space_to_mni, threads)


def usable(objections: list[str]) -> list[int]:
    """When every visit is stopped nothing is measured, and a template of all of them still shows why."""
    return [index for index, objection in enumerate(objections) if not objection] or list(range(len(objections)))


@export
def export_native_maps(folder: Path, field: TensorField, objection: str, naming: Naming) -> None:
    if not objection:
        write_maps(folder, naming, "", field, list(MAPS))


@export
def export_tensors(folder: Path, field: TensorField, objection: str, space: SubjectSpace, naming: Naming) -> None:
    """A visit in the subject space, and the way from there to its scan."""
    if objection:
        return
    write_maps(folder, naming, SUBJECT_SPACE, field, ("fa", "colorfa"))
    write_tensors(naming.path(folder, map_ending(SUBJECT_SPACE, "tensor")), field)
    placement = space.placements[naming.session]
    rows = "".join(" ".join(f"{value:.8f}" for value in row) + "\n" for row in placement.linear)
    write_text(naming.path(folder, "from-subject_to-scan_mode-points_xfm.txt"), rows)
    if placement.warp:
        write_volume(
            naming.path(folder, "from-subject_to-scan_desc-displacement_xfm.nii.gz"), placement.warp.forward(space.grid)
        )


@export
def export_template(folder: Path, template: TensorField, seen: BoolArray, mni: MniMap, naming: Naming) -> None:
    write_maps(folder, naming, TEMPLATE, template, ("fa", "md", "colorfa"))
    write_tensors(naming.path(folder, map_ending(TEMPLATE, "tensor")), template)
    write_volume(naming.path(folder, FIELD_OF_VIEW), Volume(seen, template.grid.affine))
    describe_subject_space(folder, naming, map_ending(TEMPLATE, "fa"))
    write_mni_map(naming.path(folder, MNI_MAP), mni)
