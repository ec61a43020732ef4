"""Finding runs of opposite phase encoding by their images, where the sidecars give no direction."""

from dataclasses import replace

import numpy as np

from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Scan
from tractlapse.preprocess.distortion import STAGES, fit_field
from tractlapse.preprocess.motion import run_numbers

# Three real opposite pairs give 11 to 13, and five pairs that are alike, some with a moved head, 0.5 to 1.6.
LEAST_ADVANTAGE = 4.0
ALIKE = 0.995  # images that correlate so well need no closer look


def with_signs(scan: Scan, mask: BoolArray, axis: int) -> tuple[Scan, list[str]]:
    """The scan with a sign for each run if some turn out to be reversed, and a note for each of those."""
    if len(scan.runs) < 2 or all(run.phase_sign for run in scan.runs):
        return scan, []
    runs, b0s = run_numbers(scan), ~scan.gradients.weighted
    first = next((number for number, run in enumerate(scan.runs) if run.phase_sign), 0)
    sign = scan.runs[first].phase_sign or 1
    signs, notes = [run.phase_sign or sign for run in scan.runs], []
    for number in (number for number, run in enumerate(scan.runs) if not run.phase_sign and number != first):
        alike = b0s if all(b0s[runs == one].any() for one in (first, number)) else ~b0s
        chosen = [alike & (runs == one) for one in (first, number)]
        if not all(volumes.any() for volumes in chosen):
            continue
        one, other = (Volume(scan.mean(volumes), scan.affine) for volumes in chosen)
        if opposed(one, other, mask, axis, max({0, 1, 2} - {axis, scan.slice_axis})):
            signs[number] = -sign
            notes.append(
                f"The sidecars give no direction, but run {number + 1} is distorted oppositely to run {first + 1}."
            )
    signed = tuple(replace(run, phase_axis=axis, phase_sign=own) for run, own in zip(scan.runs, signs, strict=True))
    return (replace(scan, runs=signed) if notes else scan), notes


def opposed(one: Volume, other: Volume, mask: BoolArray, axis: int, across: int) -> bool:
    """Whether a field along the phase-encoding axis explains the difference far better than one across it."""
    if not np.corrcoef(one.data[mask], other.data[mask])[0, 1] < ALIKE:
        return False
    along, control = (1 - fit_field(one, other, mask, way, stages=STAGES[:3]).agreement[1] for way in (axis, across))
    return control > LEAST_ADVANTAGE * along
