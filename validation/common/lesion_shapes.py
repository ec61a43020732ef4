"""Real MS lesion shapes, planted in a real scan."""

from dataclasses import dataclass

from tractlapse.geometry import Volume, inverse
from tractlapse.io.masks import MaskFile, read_mask
from tractlapse.io.scans import read_scan
from tractlapse.io.sidecars import run_beside
from tractlapse.lesions.visit import InPlace, Masks, View, occupancy
from tractlapse.masking import find_head
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField
from tractlapse.registration.heads import Likeness
from tractlapse.registration.mni import affine_to_mni
from tractlapse.scan import AlignedScan, Head, Scan
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.lesions import damaged
from tractlapse.study import Source
from validation.common.measuring import DATA

DAMAGE = (0.30, 0.38)


@dataclass(frozen=True)
class Real:
    scan: Scan
    head: Head
    tensors: TensorField


def fitted(scan, mask):
    return fit_restore(AlignedScan.from_signal(scan.grid, mask, scan.data[:, mask].T, scan.gradients), 2)


def fitted_scan(stem):
    scan = read_scan([run_beside(stem.with_suffix(".nii.gz"))], Reading())
    head = find_head(scan)
    return Real(scan, head, fitted(scan, head.mask))


def shapes_in(head, number):
    mask = read_mask(MaskFile(Source(DATA / f"lesions/patient0{number}_lesions.nii.gz"), "lesion", None))
    return Volume(mask.data, inverse(affine_to_mni(Likeness.of(head)).fixed_to_moving) @ mask.affine)


def view_of(real, mask, damage):
    tensors, touched = real.tensors, (occupancy(mask, real.scan.grid) > 0) & real.head.mask
    components = tensors.components.copy()
    components[touched[tensors.mask]] = fitted(damaged(real.scan, mask, tensors.v1.data, *damage), touched).components
    return View.of(TensorField(tensors.grid, tensors.mask, components, tensors.bval), Masks(mask), InPlace())
