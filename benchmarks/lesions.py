"""Speed and accuracy of the lesion profiles, with real MS lesion shapes planted in a real scan."""

import time
from dataclasses import dataclass

from measuring import DATA

import numpy as np

from tractlapse.geometry import Volume, inverse
from tractlapse.io.lesion_masks import MaskFile, read_mask
from tractlapse.io.scans import read_scan
from tractlapse.io.sidecars import run_beside
from tractlapse.lesions.analysis import measure_lesions
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.tables import tabulate
from tractlapse.lesions.visit import InPlace, Masks, View, occupancy
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField
from tractlapse.preprocess.mask import find_head
from tractlapse.registration.heads import Likeness
from tractlapse.registration.mni import affine_to_mni
from tractlapse.scan import AlignedScan, Head, Scan
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.lesions import damaged
from tractlapse.study import Source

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


def main():
    real = fitted_scan(DATA / "awkward/philips_32dir")
    print("| Mask | ml | Lesions used | Fibres used | Core ΔAD, ΔRD | Uncorrected | Seconds, one core |")
    print("|---|---|---|---|---|---|---|")
    for number in range(1, 7):
        mask = shapes_in(real.head, number)
        view, start = view_of(real, mask, DAMAGE), time.process_time()
        found = measure_lesions({"": view})
        core, readings = tabulate(found, "", DamageModel()).patient[0], found[""].readings
        seconds, fibres = time.process_time() - start, sum(sum(reading.fates) for reading in readings)
        values = " | ".join(f"{core[f'delta_ad{end}']:.2f}, {core[f'delta_rd{end}']:.2f}" for end in ("", "_raw"))
        used = f"{core['lesions']} of {len(readings)} | {core['fibres']:,} of {fibres:,}"
        print(f"| {number} | {np.count_nonzero(mask.data) / 1000:.0f} | {used} | {values} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
