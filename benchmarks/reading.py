"""Reading beside nibabel, cubic resampling beside scipy, and finding scans beside pybids' index, on one core."""

import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from bids import BIDSLayout
from scipy import ndimage

from tractlapse.core.scan import Scan
from tractlapse.io.imaging.scans import read_scan, write_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.io.studies.discovery import find_study
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import resample
from tractlapse.settings import Settings
from tractlapse.settings.inputs import Reading, Selection
from tractlapse.simulate.schemes import single_shell
from tractlapse.simulate.tiny import LAS, add_scan

SHAPE, VOLUMES, SUBJECTS = (96, 96, 64), 64, 500


def row(work, ours, peer_name, peer):
    seconds = []
    for function in (ours, peer):
        start = time.process_time()
        function()
        seconds.append(time.process_time() - start)
    print(f"| {work} | {seconds[0]:.2f} | {peer_name} | {seconds[1]:.2f} |")


def images(folder):
    data = np.random.default_rng(0).rayleigh(60, (VOLUMES, *SHAPE)).astype(np.int16)
    scan, path = Scan(data, LAS, single_shell(VOLUMES - 1)), folder / "scan.nii.gz"
    write_scan(path, scan)
    row(
        f"Reading {VOLUMES} volumes of 96 × 96 × 64",
        lambda: read_scan([run_beside(path)], Reading()),
        "nibabel",
        lambda: np.ascontiguousarray(np.moveaxis(np.asarray(nib.load(path).dataobj), -1, 0)),
    )
    mask = np.zeros(SHAPE, bool)
    mask[14:82, 10:86, 10:54] = True
    points, none = scan.grid.points(mask) + 0.7, Correction.none(scan.gradients)
    voxels = scan.grid.to_voxel(points).T
    resample(scan, none, scan.grid, mask, points, np.eye(3))  # loads the compiled kernels
    row(
        f"Resampling them at {len(points):,} points",
        lambda: resample(scan, none, scan.grid, mask, points, np.eye(3)),
        "scipy",
        lambda: [ndimage.map_coordinates(volume, voxels, np.float32, mode="reflect") for volume in data],
    )


def dataset(root):
    for subject in range(SUBJECTS):
        for session in ("ses-1", "ses-2"):
            add_scan(root, f"sub-{subject}", session, EchoTime=0.08)
    one = Settings(selection=Selection(participant_label=("7",)))
    for work, settings in ((f"Finding and checking {SUBJECTS} subjects", Settings()), ("One of them", one)):
        row(work, lambda s=settings: find_study(root, s), "BIDSLayout", lambda: BIDSLayout(root, validate=False))


def main():
    print("| Work | CPU s | Peer | Peer's CPU s |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        images(Path(folder))
        dataset(Path(folder) / "bids")


if __name__ == "__main__":
    main()
