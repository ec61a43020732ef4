"""Steps a second beside MRtrix's tckgen: the same scan, seeds, limits and threads, each writing a .tck file."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import unmask
from tractlapse.core.geometry import Volume, transform
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.derivatives import write_tracts, write_volume
from tractlapse.models.restore import fit_restore
from tractlapse.tracking.core import Walk
from tractlapse.tracking.fact import track_fact
from tractlapse.tracking.tensor import Limits, track_tensors
from validation.common.measuring import DATA
from validation.common.tensor_cases import on_own_grid

THREADS = 2
# MRtrix's name, our tracker, the angle limit, and seeds along each side of a voxel.
CASES = (("FACT", track_fact, 45, 2), ("Tensor_Det", track_tensors, 30, 1))


def timed(work):
    """Wall and processor seconds, with those of child processes; the least of three runs."""
    clocks = [(time.perf_counter(), sum(os.times()[:4]))]
    for _ in range(3):
        work()
        clocks.append((time.perf_counter(), sum(os.times()[:4])))
    return np.diff(clocks, axis=0).min(0)


def write_inputs(folder, scan, field):
    """Uncompressed, so that reading takes MRtrix next to no time."""
    nib.save(nib.Nifti1Image(unmask(scan.signal(), scan.mask), scan.grid.affine), folder / "Tensor_Det.nii")
    nib.save(nib.Nifti1Image(field.v1.data * field.fa.data[..., None], scan.grid.affine), folder / "FACT.nii")
    np.savetxt(folder / "table.b", np.c_[scan.gradients.directions, scan.gradients.bvals])
    write_volume(folder / "brain.nii.gz", Volume(scan.mask, scan.grid.affine))
    write_volume(folder / "seeds.nii.gz", Volume(field.fa.data > 0.2, scan.grid.affine))


def tckgen(folder, algorithm, degrees, side):
    options = f"-algorithm {algorithm} -seed_grid_per_voxel seeds.nii.gz {side} -select 0 -mask brain.nii.gz -step 1"
    options += f" -angle {degrees} -cutoff 0.2 -minlength 10 -maxlength 600 -nthreads {THREADS} -quiet -force"
    options += " -grad table.b" * (algorithm != "FACT")
    command = ["tckgen", f"{algorithm}.nii", "theirs.tck", *options.split()]
    seconds = timed(lambda: subprocess.run(command, cwd=folder, check=True))
    return len(read_tracts(folder / "theirs.tck").points) / seconds


def ours(folder, tracker, field, degrees, side):
    offsets = (np.argwhere(np.ones((side,) * 3)) + 0.5) / side - 0.5
    seeds = transform(field.grid.affine, (np.argwhere(field.fa.data > 0.2)[:, None] + offsets).reshape(-1, 3))
    tracker(field, seeds[:10], Limits(), Walk())
    limits = Limits(0.2, degrees)
    seconds = timed(
        lambda: write_tracts(folder / "ours", tracker(field, seeds, limits, Walk(), THREADS), field.grid, ["tck"])
    )
    return len(read_tracts(folder / "ours.tck").points) / seconds


def main():
    if not shutil.which("tckgen"):
        sys.exit("This benchmark needs MRtrix's tckgen.")
    scan = on_own_grid(DATA / "awkward/philips_32dir.nii.gz")
    field = fit_restore(scan, THREADS)
    print(f"| {THREADS} threads | Million steps a second | Times MRtrix | By processor time |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name), scan, field)
        for algorithm, tracker, degrees, side in CASES:
            peer, own = tckgen(folder, algorithm, degrees, side), ours(folder, tracker, field, degrees, side)
            for who, speed in ((f"MRtrix {algorithm}", peer), (f"tractlapse {tracker.__name__}", own)):
                print(f"| {who} | {speed[0] / 1e6:.2f} | {speed[0] / peer[0]:.1f} | {speed[1] / peer[1]:.1f} |")
    print("\nMRtrix's times include its start, and its FACT keeps only a third of the steps from these seeds.")
    print("Tensor_Det fits a tensor at each step; ours start from fitted tensors.")


if __name__ == "__main__":
    main()
