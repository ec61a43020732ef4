"""Bringing images of opposite phase encoding together, and adding the field that they give to a correction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tractlapse.core.arrays import BoolArray, IntArray, unit
from tractlapse.core.errors import QualityStop
from tractlapse.core.geometry import Volume, inverse
from tractlapse.core.scan import Scan
from tractlapse.preprocess import splines
from tractlapse.preprocess.correction import Correction, Distortion, Motion
from tractlapse.preprocess.distortion import fit_field
from tractlapse.preprocess.matching import rigid_mean
from tractlapse.preprocess.motion import run_numbers
from tractlapse.preprocess.poses import PARAMETERS, Frame, depth_in
from tractlapse.preprocess.resample import Sampler

LEAST_AGREEMENT = 0.7
ROUGH_MM = 8.0  # smoothing that hides distortion
LEAST_OVERLAP = 0.5  # of the brain that the reversed image must cover
MOST_AVERAGED = 6


def with_distortion(
    scan: Scan, correction: Correction, mask: BoolArray, groups: list[IntArray], reverse: Sequence[Scan], axis: int
) -> Correction:
    """The scan's own opposite volumes (the second of `groups`) are used if it has any, else `reverse`."""
    merged, runs = len(groups) > 1, run_numbers(scan)
    readouts = [run.readout_time for run in scan.runs]
    main = readouts[runs[groups[0][0]]]
    shares = np.array([time / main if time and main else 1.0 for time in readouts])[runs]
    b0s = ~scan.gradients.weighted
    alike = b0s if all(b0s[volumes].any() for volumes in groups) else ~b0s
    forward, *opposite = (_mean(scan, correction, volumes[alike[volumes]]) for volumes in groups)
    if merged:
        other, ratio = opposite[0], float(shares[groups[1][0]])
    else:
        # The reversed image may be stored in another order of axes.
        own = int(np.abs(scan.affine[:3, axis] @ reverse[0].affine[:3, :3] / reverse[0].grid.voxel_mm).argmax())
        other, time = _mean_reversed(reverse, Volume(mask, scan.affine), own), reverse[0].runs[0].readout_time
        # The displacement in voxels is the off-resonance times the readout time.
        ratio = time * other.grid.voxel_mm[own] / (main * scan.grid.voxel_mm[axis]) if time and main else 1.0
    if other.grid.contains(scan.grid.points(mask)).mean() < LEAST_OVERLAP:
        return _without_field(correction, "covers too little of the brain", merged=merged)
    # A strong enough field piles any image up into any other, so they must be roughly alike to begin with.
    if (likeness := _rough_likeness(forward, other)) < LEAST_AGREEMENT:
        return _without_field(correction, f"does not match the scan (r = {likeness:.2f})", merged=merged)
    fit = fit_field(forward, other, mask, axis, ratio)
    if fit.agreement[1] < LEAST_AGREEMENT:
        return _without_field(correction, f"does not match the scan (r = {fit.agreement[1]:.2f})", merged=merged)
    head = correction.motion.head.copy()
    for volumes in groups[1:]:
        head[volumes] = head[volumes] @ fit.corrected_to_reverse
        shares[volumes] *= -1
    distortion = Distortion(fit.field, np.outer(shares, unit(scan.affine[:3, axis])), fit.agreement)
    return replace(correction, motion=Motion(head, correction.motion.eddy), distortion=distortion).having("distortion")


def _rough_likeness(one: Volume, other: Volume) -> float:
    points = one.grid.points()[::7]
    values = [image.smoothed(ROUGH_MM).sample(points[other.grid.contains(points, 0)]) for image in (one, other)]
    return float(np.corrcoef(values[0], values[1])[0, 1]) if all(part.size and np.ptp(part) for part in values) else 0.0


def _without_field(correction: Correction, cause: str, *, merged: bool) -> Correction:
    if merged:
        raise QualityStop(f"The run of reversed phase encoding {cause}. Check the runs, or use --ignore fieldmaps.")
    note = f"The image of reversed phase encoding {cause}, so susceptibility distortion is not corrected."
    return replace(correction, notes=(*correction.notes, note))


def _mean(scan: Scan, correction: Correction, volumes: IntArray) -> Volume:
    sampler = Sampler(scan, correction, scan.grid.points())
    total = sum(sampler.values(index) for index in volumes)
    return Volume(np.reshape(total, scan.grid.shape) / len(volumes), scan.affine)


def _mean_reversed(reverse: Sequence[Scan], mask: Volume, axis: int) -> Volume:
    """The first few b = 0 volumes that are distorted as the first is, each registered to it."""
    first = reverse[0]
    alike = [scan for scan in reverse if scan.runs[0].readout_time == first.runs[0].readout_time]
    volumes = [Volume(data, scan.affine) for scan in alike for data in scan.data][:MOST_AVERAGED]
    points, brain = first.grid.points(), mask.resampled(first.grid, order=0).data > 0
    if not brain.any():
        return volumes[0]
    images = [
        splines.sample(splines.coefficients(volume.data), inverse(volume.affine), points).reshape(brain.shape)
        for volume in volumes
    ]
    frame, starts = Frame.around(first.grid, brain, axis), np.zeros((len(images), PARAMETERS))
    return Volume(rigid_mean(images, first.grid, depth_in(brain, first.grid), frame, starts)[0], first.affine)
