"""The library's steps from scans to a change, without an engine, and the real rescans."""

import numpy as np

from tractlapse.core.geometry import inverse, transform
from tractlapse.core.masking import find_head
from tractlapse.differential.change import DECREASE
from tractlapse.differential.findings import Thresholds, find
from tractlapse.io.imaging.scans import read_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import resample_to
from tractlapse.registration.space import subject_space
from tractlapse.settings.inputs import Reading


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
