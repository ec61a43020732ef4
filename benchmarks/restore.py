"""Speed of RESTORE beside dipy's, on a real scan of 33 volumes, and how well they agree."""

import time

import numpy as np

from tractlapse.models.restore import fit_restore
from tractlapse.simulate.neurites import degrees_between
from validation.common.measuring import DATA
from validation.common.tensor_cases import dipy_restore, on_own_grid, thinned


def main():
    scan = on_own_grid(DATA / "awkward/philips_32dir.nii.gz")
    few = thinned(scan, 15)
    fit_restore(few)
    start = time.perf_counter()
    theirs = dipy_restore(few)
    peer = len(few.packed) / (time.perf_counter() - start)
    print("| RESTORE, 33 volumes | Threads | Voxels a second | Times dipy |\n|---|---|---|---|")
    print(f"| dipy | 1 | {peer:,.0f} | 1 |")
    for threads in (1, 2):
        start = time.perf_counter()
        field = fit_restore(scan, threads)
        speed = len(scan.packed) / (time.perf_counter() - start)
        print(f"| tractlapse | {threads} | {speed:,.0f} | {speed / peer:.0f} |")
    fa, md = np.abs(field.fa.data[few.mask] - theirs.fa), np.abs(field.md.data[few.mask] - 1000 * theirs.md)
    angle = degrees_between(field.v1.data[few.mask], theirs.evecs[..., 0])[theirs.fa > 0.3]
    print("\n| Difference from dipy | Median | 95th percentile |\n|---|---|---|")
    for name, values in (("FA", fa), ("MD (µm²/ms)", md), ("V1 where FA > 0.3 (degrees)", angle)):
        print(f"| {name} | {np.median(values):.4f} | {np.percentile(values, 95):.4f} |")


if __name__ == "__main__":
    main()
