"""Simulated scans, and the library's steps from scans to a change, without an engine."""

from functools import cache

import numpy as np

from tractlapse.differential.change import DECREASE
from tractlapse.differential.findings import Thresholds, find
from tractlapse.geometry import inverse, transform
from tractlapse.io.names import Naming
from tractlapse.io.scans import read_scan
from tractlapse.io.sidecars import run_beside
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.mask import find_head
from tractlapse.preprocess.resample import resample_to
from tractlapse.registration.space import subject_space
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.acquisition import Acquisition, head_grid, simulate
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.phantom import Injury, Phantom
from tractlapse.simulate.schemes import multi_shell, single_shell

ARCUATE = Injury("arcuate_left", 15, 85, 0.6)


def scan_of(phantom=None, gradients=None, voxel_mm=3.0, **acquisition):
    gradients = gradients or multi_shell({1000: 12, 2500: 30})
    return simulate(phantom or Phantom(), Acquisition(gradients, head_grid(voxel_mm), **acquisition))


@cache
def small_scan(seed=0, injured=False):
    """Quick to run through the command."""
    return scan_of(Phantom(injuries=(ARCUATE,) * injured), single_shell(12, 1500), 4.0, snr=60, seed=seed)


def align(*scans, nonlinear=False):
    space = subject_space({str(n): find_head(scan) for n, scan in enumerate(scans)}, nonlinear=nonlinear)
    return space, *(
        resample_to(scan, Correction.none(scan.gradients), space.target(str(n))) for n, scan in enumerate(scans)
    )


def decreased_points(change, space, percent=30, length_mm=40, head_to_scanner=None):
    """The findings and their points, in the head of the first scan."""
    streamlines, _ = find(change, DECREASE, Thresholds(percent, length_mm, 500_000, 0)).traced(change, 2000)
    points = space.placements["0"].to_scan(streamlines.points)
    return streamlines, transform(inverse(np.eye(4) if head_to_scanner is None else head_to_scanner), points)


def rescan(data, subject, number):
    return data / f"rescans/sub-{subject}/ses-{number}/dwi/sub-{subject}_ses-{number}_dwi.nii.gz"


def real_scan(image):
    return read_scan([run_beside(image)], Reading())


def write_cohort(root, groups):
    """Two visits a subject; patients are injured at the second."""
    for number, (subject, group) in enumerate(groups.items()):
        write_visit(root, Naming(subject, "ses-2"), small_scan(2 * number))
        write_visit(root, Naming(subject, "ses-10"), small_scan(2 * number + 1, injured=group != "control"))
    write_study(root, groups, {"ses-2": 0, "ses-10": 200})
    return root
