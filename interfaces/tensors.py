"""Steps of the tensor fit, the subject template and its place in MNI space."""

import numpy as np

from tractlapse.arrays import BoolArray
from tractlapse.interfaces.base import step
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField, mean_field
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import Target, resample_to
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.standard import MniMap, register_to_mni
from tractlapse.scan import AlignedScan, Head, Scan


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
    return head.grid.contains(space.placements[label].to_scan(space.grid.points()), 0).reshape(space.grid.shape)


@step(base_gb=0.5)
def build_template(fields: list[TensorField], objections: list[str]) -> TensorField:
    """The mean tensor of the visits that passed quality control."""
    return mean_field(fields[index] for index in _usable(objections))


@step(base_gb=0.3)
def join_fields_of_view(seen: list[BoolArray], objections: list[str]) -> BoolArray:
    """The voxels that any visit of the template covers."""
    return np.asarray(np.any([seen[index] for index in _usable(objections)], 0))


@step(base_gb=0.6)
def map_to_mni(field: TensorField, seen: BoolArray, space: SubjectSpace, threads: int) -> MniMap:
    """Register tensors to MNI space, nonlinearly."""
    return register_to_mni(field, seen, space.space_to_mni, threads)


def _usable(objections: list[str]) -> list[int]:
    """When every visit is stopped nothing is measured, and a template of all of them still shows why."""
    return [index for index, objection in enumerate(objections) if not objection] or list(range(len(objections)))
