"""Speed of the Bingham-NODDI fit beside AMICO's Watson fit, and how well they agree, on real white matter."""

import tempfile
import time
from pathlib import Path

import numpy as np

from tractlapse.models.noddi import fit_noddi
from tractlapse.simulate.neurites import noisy_scan
from validation.common.amico_oracle import amico_maps, real_white_matter
from validation.common.measuring import DATA

REPEATS = 10  # of the voxels, so that setting up weighs as little as on a whole brain


def main():
    scan = real_white_matter(DATA)
    fit, voxels = fit_noddi(scan), int(scan.mask.sum())
    with tempfile.TemporaryDirectory() as folder:
        amico = amico_maps(scan, Path(folder))
    many = noisy_scan(np.tile(scan.signal(), (REPEATS, 1)), scan.gradients, np.inf)
    print("| NODDI fit, 103 volumes | Threads | Voxels a second |\n|---|---|---|")
    for crossings, threads in ((True, 1), (True, 2), (False, 1)):
        start = time.perf_counter()
        fit_noddi(many, threads=threads, crossings=crossings)
        rate = REPEATS * voxels / (time.perf_counter() - start)
        print(f"| tractlapse, Bingham{' and crossings' * crossings} | {threads} | {rate:,.0f} |")
    print(f"| AMICO, Watson | 1 | {voxels / amico['seconds']:,.0f} |")
    print(f"\n| Against AMICO, {voxels} voxels | r | Median difference |\n|---|---|---|")
    for name in ("ndi", "fwf", "odi"):
        ours = getattr(fit, name)
        print(f"| {name} | {np.corrcoef(ours, amico[name])[0, 1]:.3f} | {np.median(ours - amico[name]):+.3f} |")


if __name__ == "__main__":
    main()
