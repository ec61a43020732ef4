"""Faults of the numbers in the file, which no scanner and no tissue gives: a lost scale, an overflow, a copy."""

import hashlib
from collections.abc import Iterable

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray
from tractlapse.core.scan import Scan
from tractlapse.quality.check import Check

CONVERT_AGAIN = "Convert the scan again from its DICOM, as with dcm2niix."
LEAST_DIFFUSIVITY = 0.03e-3  # mm²/s; fixed tissue has five times this
FILLED_SHARE = 0.8
BRIGHTER = 1.6  # direction and motion move the level of a slice or a volume by far less
MOST_BRIGHT_SLICES = 0.02
LEAST_SLICE = 0.25  # of the largest slice's brain; the level of a smaller one follows its few fibres
MOST_WRAPPED = 20  # voxels of the brain


def overflow_check(scan: Scan, mask: BoolArray) -> Check:
    """A signed integer that overflows comes back far below zero, and an unsigned one as a hole in bright fluid."""
    wrapped = np.zeros(int(mask.sum()), bool)
    for index in np.flatnonzero(~scan.gradients.weighted):
        values = scan.data[index][mask].astype(np.float32)
        top = float(values.max(initial=0))
        wrapped |= values < -0.5 * top
        if 0.98 * 2**16 < top < 2**16:
            wrapped |= _holes(scan.data[index])[mask]
    count = int(wrapped.sum())
    if not count:
        return Check("overflow", "pass", 0.0, "No value overflowed.")
    message = (
        f"{count:,} of the brain's brightest voxels at b = 0 overflowed a 16-bit integer, and came back negative or "
        "dark. Convert the scan again from its DICOM, to floating-point values."
    )
    return Check("overflow", "fail" if count > MOST_WRAPPED else "warn", float(count), message)


def _holes(volume: Array) -> BoolArray:
    """Voxels that are darker than a neighbour by over three quarters of the unsigned range."""
    values, holes = volume.astype(np.float32), np.zeros(volume.shape, bool)
    for axis in range(3):
        for step in (-1, 1):
            holes |= np.roll(values, step, axis) - values > 0.75 * 2**16
    return holes


def scale_check(scan: Scan, mask: BoolArray) -> Check:
    """Some scanners store a factor with each slice or volume, and a converter that drops it leaves them all unlike."""
    if symptom := _lost_scale(scan, mask):
        return Check("intensity_scale", "fail", None, f"{symptom}, as when scale factors are lost. {CONVERT_AGAIN}")
    return Check("intensity_scale", "pass", None, "Slices and volumes are on one scale.")


def _lost_scale(scan: Scan, mask: BoolArray) -> str:
    brain = np.moveaxis(mask, scan.slice_axis, 0)
    areas = brain.sum((1, 2))
    slices = np.flatnonzero(areas >= max(LEAST_SLICE * areas.max(), 1))
    if not len(slices):
        return ""
    levels, peaks = np.empty((2, len(scan.data), len(slices)))
    first, second = (axis for axis in range(3) if axis != scan.slice_axis)
    for index, volume in enumerate(scan.data):
        levels[index] = (volume * mask).sum(first, np.float32).sum(second - 1)[slices] / areas[slices]
        peaks[index] = volume.max(first).max(second - 1)[slices]
    levels, weighted = np.maximum(levels, 1e-6 * abs(levels.max()) + 1e-30), scan.gradients.weighted
    volumes = np.median(levels, 1)

    lowest, highest = scan.gradients.shells()[0], scan.gradients.shells()[-1]
    attenuation = np.log(np.median(volumes[~weighted]) / np.median(volumes[highest]))
    # Scans without noise, as simulated, have equal peaks too, but not the same at b = 0 as with weighting.
    for name, tops in (("slice", peaks), ("volume", peaks.max(1))):
        at_top = np.isclose(tops, peaks.max(), rtol=1e-3)
        if min(at_top[lowest].mean(), at_top[highest].mean()) >= FILLED_SHARE and at_top[~weighted].any():
            return f"Every {name} reaches the same highest value, {peaks.max():g}"
    if attenuation < LEAST_DIFFUSIVITY * scan.gradients.bvals[highest].mean():
        return "The weighted volumes are no darker than those at b = 0"
    return _uneven(scan, levels, slices)


def _uneven(scan: Scan, levels: FloatArray, slices: Array) -> str:
    """`levels` is (volumes, slices). Only what is too bright counts, since motion darkens and is repaired."""
    runs = np.repeat(np.arange(len(scan.runs)), [run.volumes for run in scan.runs]) if scan.runs else None
    relative = np.ones_like(levels)
    for shell in scan.gradients.shells():
        # Runs may differ in gain, which the correction evens out.
        for own in [shell] if runs is None else [shell[runs[shell] == run] for run in np.unique(runs[shell])]:
            relative[own] = levels[own] / np.percentile(levels[own], 60, axis=0)
    if len(bright := np.flatnonzero(np.median(relative, 1) > BRIGHTER)):
        return (
            f"Volume {bright[0] + 1} is {np.median(relative[bright[0]]):.1f} times as bright as the rest of its shell"
        )
    if (share := (relative[scan.gradients.weighted] > BRIGHTER).mean()) > MOST_BRIGHT_SLICES:
        return f"{share:.0%} of the slices are far brighter than they are in other volumes"
    profile = np.log(np.median(levels[scan.gradients.weighted], 0))
    # The outermost slices may be cut by the edge of the cover.
    steps = np.where(np.diff(slices) == 1, np.abs(np.diff(profile)), 0)[1:-1]
    if steps.max(initial=0) > np.log(BRIGHTER):
        place = int(slices[1 + steps.argmax()]) + 1
        return f"The slices {place} and {place + 1} differ {np.exp(steps.max()):.1f}-fold in brightness throughout"
    return ""


def fingerprint(volumes: Iterable[Array]) -> str:
    """What a copy shares with its scan, whatever its name, header, order of axes, padding, data type or scale.

    It is a digest of the second and third moments of some weighted volumes, and empty if they hold nothing.
    """
    moments = []
    for volume in volumes:
        values = volume[np.isfinite(volume) & (volume > 0)].astype(float)
        if values.size and values.min() < values.max():
            values /= values.mean()
            squares = values * values
            moments += [f"{squares.mean():.6e}", f"{(squares * values).mean():.6e}"]
    return hashlib.sha256(" ".join(moments).encode()).hexdigest()[:16] if moments else ""


def copy_message(original: str) -> str:
    return f"It is the same scan as {original}: their voxels hold identical values. Give each visit its own scan."
