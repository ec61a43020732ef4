"""Each stage of a pair of the paper's size beside the least that it could cost, on one thread."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from isal import igzip

from tractlapse.anatomy._peaks import find_fibre_peaks
from tractlapse.change.evidence import examine
from tractlapse.core.masking import find_head
from tractlapse.differential.change import fibre_change
from tractlapse.io.imaging.scans import read_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.models.gqi import SpinModel
from tractlapse.models.sphere import half_sphere
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import Target, resample_to
from tractlapse.settings.inputs import Reading
from validation.common.measuring import SHARED, print_table, seconds


def row(stage: str, work: Callable[[], object], floor: str, least: Callable[[], object]) -> list[object]:
    ours, bare = seconds(work), seconds(least)
    return [stage, f"{ours:.2f}", floor, f"{bare:.2f}", f"{ours / bare:.1f}"]


def main(folder: Path) -> None:
    subprocess.run([sys.executable, SHARED / "checks/paper_size.py", folder], check=True)
    paths = [folder / "baseline.nii.gz", folder / "followup.nii.gz"]
    scans = [read_scan([run_beside(path)], Reading()) for path in paths]
    scan, head = scans[0], find_head(scans[0], None)
    unmoved, target = Correction.none(scan.gradients), Target.own(scan.grid, head.mask)
    pair = [resample_to(one, unmoved, target) for one in scans]
    signal, matrix = pair[0].signal(), SpinModel.of(pair[0], half_sphere(), balanced=False).matrix
    one_pass = "One pass over the scan", lambda: scan.data.sum(0, dtype=np.float32)
    both_passes = "One pass over both scans", lambda: [one.data.sum(0, dtype=np.float32) for one in scans]
    product = "Two bare matrix products", lambda: [signal @ matrix.T for _ in pair]
    print_table(
        ["Stage", "Seconds", "Floor", "Seconds", "Ratio"],
        row(
            "Reading a scan",
            lambda: read_scan([run_beside(paths[0])], Reading()),
            "Decompressing it once",
            lambda: igzip.decompress(paths[0].read_bytes()),
        ),
        row("Its mean images and mask", lambda: find_head(scan, None), *one_pass),
        row("Estimating its correction", lambda: estimate_correction(scan, scan.gradients, head.mask), *one_pass),
        row("Resampling it by cubic splines", lambda: resample_to(scan, unmoved, target), *one_pass),
        row("Spin distributions and peaks of both", lambda: fibre_change(*pair, "default"), *product),
        row("The anatomy's fibres", lambda: find_fibre_peaks(pair), *both_passes),
        row("The test of change, with those", lambda: examine(pair, range(2)), *both_passes),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
