"""A pair of the Human Connectome Project's size, 145 × 174 × 145 × 288, within 12 GB. Arguments go to the command."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from tractlapse.compiled import map_threads
from tractlapse.geometry import Grid
from tractlapse.io.files import read_record
from tractlapse.io.scans import write_scan
from tractlapse.simulate.acquisition import Acquisition, pose, simulate
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import ARCUATE
from tractlapse.simulate.schemes import multi_shell
from validation.common.measuring import measured, print_table

GRID = Grid((145, 174, 145), np.array([[-1.25, 0, 0, 90], [0, 1.25, 0, -126], [0, 0, 1.25, -72], [0, 0, 0, 1]]))


def main(folder):
    gradients = multi_shell({1000: 90, 2000: 90, 3000: 90}, baselines=18)

    def write(later):
        acquisition = Acquisition(gradients, GRID, head_to_scanner=pose((2 * later, 0, 3 * later)), seed=later)
        write_scan(folder / f"{later}.nii.gz", simulate(Phantom(injuries=(ARCUATE,) * later), acquisition))

    map_threads(write, (0, 1), 2)
    options = ("--nprocs", 2, "--mem", "12G", *sys.argv[1:])
    usage = measured("pair", folder / "0.nii.gz", folder / "1.nii.gz", "-o", folder / "out", *options)
    verdict = read_record(folder / "out/summary.json")["verdict"]
    print_table(
        ["HCP-sized pair", "Seconds", "GB"],
        [f"Injured; verdict {verdict}", f"{usage.seconds:.0f}", f"{usage.peak_gb:.1f}"],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
