"""A pair of the Human Connectome Project's size, 145 × 174 × 145 × 288, beside the last release."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.pair import step_seconds
from benchmarks.versus import HEAD, SIDES, Versus, cells
from tractlapse.core.compiled import map_threads
from tractlapse.core.geometry import Grid
from tractlapse.io.imaging.scans import write_scan
from tractlapse.io.storage.files import read_record
from tractlapse.simulate.acquisition import Acquisition, pose, simulate
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import ARCUATE
from tractlapse.simulate.schemes import multi_shell
from validation.common.measuring import DATA, print_table
from validation.common.simulated import rescan

GRID = Grid((145, 174, 145), np.array([[-1.25, 0, 0, 90], [0, 1.25, 0, -126], [0, 0, 1.25, -72], [0, 0, 0, 1]]))


def main(folder):
    gradients = multi_shell({1000: 90, 2000: 90, 3000: 90}, b0s=18)

    def write(later):
        acquisition = Acquisition(gradients, GRID, head_to_scanner=pose((2 * later, 0, 3 * later)), seed=later)
        write_scan(folder / f"{later}.nii.gz", simulate(Phantom(injuries=(ARCUATE,) * later), acquisition))

    map_threads(write, (0, 1), 2)
    versus = Versus.last_release(folder)
    versus.run("pair", *(rescan(DATA, "prisma", visit) for visit in (1, 3)), "-o", folder / "{side}-compiling")
    run = versus.run("pair", folder / "0.nii.gz", folder / "1.nii.gz", "-o", folder / "{side}", "--mem", "12G")
    verdicts = [read_record(folder / side / "summary.json")["verdict"] for side in SIDES]
    print_table(["HCP-sized pair", *HEAD], [f"Injured; verdicts {' and '.join(verdicts)}", *cells(run)])
    steps = step_seconds(folder / "today").items()
    print_table(["Step", "Seconds"], *([f"`{name}`", f"{seconds:.0f}"] for name, seconds in steps if seconds > 3))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
