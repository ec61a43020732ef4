"""Estimating a scan's whole correction: motion and dropout in turn, then distortion, then drift."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tractlapse.core.arrays import BoolArray, IntArray
from tractlapse.core.errors import QualityStop
from tractlapse.core.geometry import Volume, zoom, zoomed
from tractlapse.core.masking import brain_scale, grown
from tractlapse.core.scan import Gradients, Scan
from tractlapse.preprocess.correction import NO_REVERSED_RUN, Correction, Motion, Repairs
from tractlapse.preprocess.drift import b0_levels, steady_gains
from tractlapse.preprocess.dropout import DropoutSearch
from tractlapse.preprocess.motion import MotionFit, run_numbers
from tractlapse.preprocess.opposition import with_signs
from tractlapse.preprocess.reversal import with_distortion
from tractlapse.preprocess.weighting import with_weighting

LEAST_VOLUMES = 5  # weighted volumes from which another can be predicted
LEAST_SLICES = 8
MOST_ROUNDS = 3
SETTLED_SHARE = 0.1  # of the repaired slices that may still change when the rounds stop
SURROUND_MM = 9.0
FRONT_TO_BACK = 1


def estimate_correction(
    scan: Scan,
    gradients: Gradients,
    mask: BoolArray,
    reverse: Sequence[Scan] = (),
    ignore: Collection[str] = (),
    threads: int = 1,
) -> Correction:
    """`gradients` is the table to trust, and `reverse` holds b = 0 volumes of the opposite phase encoding."""
    if (scale := brain_scale(mask, scan.grid)) == 1:
        return _estimate(scan, gradients, mask, reverse, ignore, threads)
    # Every length below is an adult's, so a small brain is enlarged and its correction shrunk again.
    scan, *reverse = (one.zoomed(1 / scale) for one in (scan, *reverse))
    found = _estimate(scan, gradients, mask, reverse, ignore, threads)
    found = replace(found, motion=Motion(zoomed(found.motion.head, scale), zoomed(found.motion.eddy, scale)))
    if found.distortion is not None:
        field = found.distortion.field
        field = Volume(field.data * np.float32(scale), zoom(scale) @ field.affine)
        found = replace(found, distortion=replace(found.distortion, field=field))
    if found.weighting is not None:
        centre, terms = found.weighting.centre * scale, found.weighting.terms / np.r_[1.0, [scale] * 3]
        found = replace(found, weighting=replace(found.weighting, centre=centre, terms=terms))
    return found


def _estimate(
    scan: Scan, gradients: Gradients, mask: BoolArray, reverse: Sequence[Scan], ignore: Collection[str], threads: int
) -> Correction:
    scan, wanted = (
        replace(scan, gradients=gradients),
        {"motion", "dropout", "drift", "fieldmaps", "weighting"} - set(ignore),
    )
    axis, notes = _phase_axis(scan)
    if min(scan.grid.shape) < LEAST_SLICES:
        wanted -= {"motion", "dropout", "fieldmaps"}
        notes = [f"With fewer than {LEAST_SLICES} slices, motion, dropout and distortion cannot be estimated."]
    else:
        scan, reversed_runs = with_signs(scan, mask, axis)
        if reversed_runs and "fieldmaps" in ignore:
            remedy = "Choose one with --bids-filter-file, or do not use --ignore fieldmaps."
            raise QualityStop(f"{reversed_runs[0]} {remedy}")
        notes += reversed_runs
    correction, region = Correction.none(gradients), grown(mask, scan.grid, SURROUND_MM)
    correction = _with_gains(scan, correction, region, drift=False)
    groups = polarity_groups(scan)
    for volumes in groups:
        if gradients.weighted[volumes].sum() >= LEAST_VOLUMES:
            fit = MotionFit(scan, volumes, mask, axis, threads) if "motion" in wanted else None
            search = DropoutSearch(scan, volumes, mask, threads) if "dropout" in wanted else None
            correction = _with_motion_and_repairs(correction, volumes, fit, search)
    if "fieldmaps" in wanted and (reverse or len(groups) > 1):
        correction = with_distortion(scan, correction, mask, groups, reverse, axis)
    elif "fieldmaps" in wanted:
        notes.append(NO_REVERSED_RUN)
    correction = _with_gains(scan, correction, region, drift="drift" in wanted)
    if "drift" in wanted and "drift" not in correction.applied:
        notes.append("Signal drift is not corrected: that takes three b = 0 volumes spread over a run.")
    if "weighting" in wanted:
        correction = with_weighting(scan, correction, mask, threads)
    return replace(correction, notes=(*notes, *correction.notes))


def polarity_groups(scan: Scan) -> list[IntArray]:
    """Volumes that are distorted alike: those with the first run's phase encoding, then any with the opposite."""
    signs = np.array([run.phase_sign for run in scan.runs] or [0])
    opposite = (signs * next((sign for sign in signs if sign), 0) < 0)[run_numbers(scan)]
    return [volumes for volumes in (np.flatnonzero(~opposite), np.flatnonzero(opposite)) if len(volumes)]


def _phase_axis(scan: Scan) -> tuple[int, list[str]]:
    for run in scan.runs:
        if run.phase_axis is not None:
            return run.phase_axis, []
    alignment = np.abs(scan.affine[FRONT_TO_BACK, :3]) / scan.grid.voxel_mm
    return int(alignment.argmax()), ["The phase-encoding axis is not recorded; eddy currents are taken front to back."]


def _with_motion_and_repairs(
    correction: Correction, volumes: IntArray, fit: MotionFit | None, search: DropoutSearch | None
) -> Correction:
    """Lost slices mislead the registration and motion misleads the prediction, so each is redone after the other."""
    others, previous = correction.repairs, set[tuple[int, ...]]()
    for _ in range(MOST_ROUNDS):
        if fit is not None:
            found, head, eddy = fit.refine(correction.repairs), correction.motion.head, correction.motion.eddy
            motion = Motion(head.copy(), eddy.copy())
            motion.head[volumes], motion.eddy[volumes] = found.head, found.eddy
            correction = replace(correction, motion=motion).having("motion")
        if search is None:
            break
        repairs = search.repairs(correction)
        correction = replace(correction, repairs=_joined(others, repairs)).having("dropout")
        places = set(map(tuple, repairs.places.tolist()))
        if len(places ^ previous) <= SETTLED_SHARE * len(places):
            break
        previous = places
    return correction


def _joined(one: Repairs, other: Repairs) -> Repairs:
    if one.signal is None or other.signal is None:
        return other
    slices = [part.slices for part in (one, other) if len(part.places)] or [other.slices]
    return Repairs(np.r_[one.places, other.places], np.concatenate(slices), np.fmax(one.signal, other.signal))


def _with_gains(scan: Scan, correction: Correction, region: BoolArray, *, drift: bool) -> Correction:
    if (~scan.gradients.weighted).sum() < 2:
        return correction
    gains, drifted = steady_gains(scan, b0_levels(scan, correction, region), drift=drift)
    correction = replace(correction, gains=gains)
    correction = correction.having("gain") if len(scan.runs) > 1 else correction
    return correction.having("drift") if drifted else correction
