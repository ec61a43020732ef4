"""Corrections of distortion without a reversed image, against a known field: `python -m validation.distortion`.

The known field is the one that distorted_AP and distorted_PA give as a reversed pair. The part `unchanged` asks
whether a correction creates a finding between real scans of one sitting. Give names to run only those parts.
"""

import json
import sys
from dataclasses import replace

import disease
import nibabel as nib
import numpy as np
import scans as plain

import tractlapse
from tractlapse.core.geometry import Volume, grid_around, inverse, transform
from tractlapse.core.masking import find_head, shrunk
from tractlapse.core.scan import FieldMap
from tractlapse.io.imaging.gradients import bvec_to_world
from tractlapse.io.imaging.images import read_volume
from tractlapse.preprocess import splines
from tractlapse.preprocess._field_maps import off_resonance
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import correct_head
from tractlapse.registration._undistorting import Moved, from_each_other, with_anatomy, with_field_map
from tractlapse.simulate.acquisition import pose
from validation.common.simulated import real_scan
from validation.correction import DATA, awkward, heading

ECHO_GAP = 0.00246


def moved(scan, reverse=()):
    head = find_head(scan)
    return Moved.of(scan, estimate_correction(scan, scan.gradients, head.mask, reverse), head)


def gradient_echo(true, hertz, seed=0, move=None):
    """A noisy, wrapped phase difference on 3.5 mm voxels, with a magnitude of another contrast than the scan's."""
    move = pose((2, -1, 2), (2, -3, 2)) if move is None else move
    grid = grid_around(transform(move, true.grid.points(true.mask)), 3.5, 15)
    contrast = np.sqrt(np.sqrt(true.b0 * true.dwi)) * true.mask
    magnitude, field = (one.resampled(grid, inverse(move)).data for one in (Volume(contrast, true.affine), hertz))
    noise = np.random.default_rng(seed).normal(0, np.median(contrast[true.mask]) / 25, (2, *grid.shape))
    signal = magnitude * np.exp(2j * np.pi * ECHO_GAP * (field + 40)) + noise[0] + 1j * noise[1]
    return FieldMap(*(Volume(part(signal).astype(np.float32), grid.affine) for part in (np.angle, np.abs)), ECHO_GAP)


def distorted(scan, field, axis):
    """The scan as it would be under a further `field`, in mm along the voxel axis."""
    direction, shown = scan.affine[:3, axis] / scan.grid.voxel_mm[axis], scan.grid.points()
    points = shown
    for _ in range(30):
        points = 0.5 * points + 0.5 * (shown - np.outer(field.sample(points), direction))
    slope = (field.sample(points + direction) - field.sample(points - direction)) / 2
    stretch = np.clip(1 + slope, 0.2, 5)
    data = [splines.sample(splines.coefficients(one), inverse(scan.affine), points) / stretch for one in scan.data]
    return replace(scan, data=np.maximum(data, 0).reshape(scan.data.shape).astype(np.float32))


def row(name, found, true, points, less=None):
    """A constant shift is a move of the head, and no error."""
    wanted = true.sample(points)
    estimate = found.distortion.field.sample(points) if found.distortion else 0 * wanted
    error = estimate - (less.distortion.field.sample(points) if less else 0) - wanted
    sizes = [f"{one.std():.2f} | {np.percentile(np.abs(one - np.median(one)), 99):.1f}" for one in (wanted, error)]
    print(f"| {name} | {sizes[0]} | {sizes[1]} |", flush=True)
    print(*found.notes, found.distortion and found.distortion.agreement, file=sys.stderr)


def reversed_field(forward, backward):
    """The scan's corrected head, and the field in Hz that its reverse gives."""
    b0s = np.flatnonzero(~backward.gradients.weighted)
    known = moved(forward, [replace(backward, data=backward.data[b0s], gradients=backward.gradients.select(b0s))])
    field = known.correction.distortion.field
    return known.head, Volume(field.data / ((known.sign or 1) * known.mm_per_hz), field.affine)


def held(path, **added):
    """A real scan, with keys added to its sidecar."""
    bval, bvec, sidecar = (path.with_name(path.name.replace("nii.gz", end)) for end in ("bval", "bvec", "json"))
    keys = json.loads(sidecar.read_text()) | added
    return tractlapse.DWI(nib.load(path), np.loadtxt(bval), np.loadtxt(bvec), sidecar=keys)


def with_simulated_maps(scans, true, hertz):
    """Each scan gets its own map, with other noise and another pose."""
    for seed, (scan, move) in enumerate(zip(scans, (None, pose((-3, 2, 1), (-2, 2, -3))), strict=True)):
        found = gradient_echo(true, hertz, seed, move)
        images = (nib.Nifti1Image(one.data, one.affine) for one in (off_resonance(found), found.magnitude))
        yield tractlapse.correct(scan, field_map=tuple(images), threads=1)


def show(name, *scans):
    result = tractlapse.detect_change(*scans, qc_policy="warn", threads=1)
    used = ["distortion" in scan.applied for scan in scans if hasattr(scan, "applied")]
    print(f"| {name} | {result.verdict} | {result.p:.2g} | {len(result.regions)} |", flush=True)
    print(used, result.reason, *result.warnings, file=sys.stderr)


def unchanged():
    heading("Pair and correction", "Verdict", "p", "Regions")
    paths = [awkward(f"distorted_{way}") for way in ("AP", "PA")]
    show("distorted_AP and _PA, by each other", *map(held, paths))
    show("The same, by field maps", *with_simulated_maps(map(held, paths), *reversed_field(*map(real_scan, paths))))

    first, again, opposite = (DATA / f"clinical/uih_{name}.nii.gz" for name in ("PA", "PA_again", "AP"))
    show(
        "uih_PA and _AP, by each other",
        held(first, PhaseEncodingDirection="j"),
        held(opposite, PhaseEncodingDirection="j-"),
    )
    maps = reversed_field(real_scan(first), real_scan(opposite))
    show("uih_PA and _PA_again, by field maps", *with_simulated_maps(map(held, (first, again)), *maps))


def unchanged_by_t1w():
    """Halves of one scan have real noise but are insensitive, so two noisier copies of it are compared too.

    The second visit's T1w is the first's, moved and with more noise.
    """
    scan, t1w = plain.read(DATA / "clinical/elition_dwi.nii.gz"), read_volume(DATA / "clinical/elition_T1w.nii.gz")
    random, other = np.random.default_rng(0), t1w.resampled(t1w.grid, pose((3, -2, 2), (1.5, -2.5, 3.5))).data
    other = other + random.normal(0, 0.02 * np.percentile(other, 99), other.shape).astype(np.float32)
    images, noise = (
        [nib.Nifti1Image(data, t1w.affine) for data in (t1w.data, other)],
        0.05 * np.percentile(scan.data[..., 1], 90),
    )
    copies = [
        replace(scan, data=np.abs(scan.data + noise * random.standard_normal(scan.data.shape, np.float32)))
        for _ in images
    ]
    heading("Pair and correction", "Verdict", "p", "Regions")
    for name, pair in (("Noisier copies", copies), ("Halves", disease.halves(scan))):
        scans = [
            tractlapse.DWI(nib.Nifti1Image(one.data, one.affine), one.bvals, one.gradients @ bvec_to_world(one.affine))
            for one in pair
        ]
        corrected = (tractlapse.correct(one, t1w=image, threads=1) for one, image in zip(scans, images, strict=True))
        show(f"{name} of elition_dwi, by T1w images", *corrected)


def fields():
    forward, backward = (real_scan(awkward(f"distorted_{way}")) for way in ("AP", "PA"))
    b0s = np.flatnonzero(~backward.gradients.weighted)
    known = moved(forward, [replace(backward, data=backward.data[b0s], gradients=backward.gradients.select(b0s))])
    field, true = known.correction.distortion.field, correct_head(forward, known.correction, find_head(forward))
    points, scan = true.grid.points(shrunk(true.mask, true.grid, 4)), moved(forward)
    heading("Source", "Distortion, RMS", "99th percentile", "Error, RMS", "99th percentile")
    hertz = Volume(field.data / (scan.sign * scan.mm_per_hz), field.affine)
    row("Phase difference", with_field_map(scan, gradient_echo(true, hertz)), field, points)
    wrong = gradient_echo(true, Volume(-hertz.data, hertz.affine))
    row("The same, with the wrong sign", with_field_map(scan, wrong), field, points)
    elsewhere = replace(backward, affine=pose((5, 3, -4), (8, -10, 12)) @ backward.affine)
    row("The other visit", from_each_other(scan, moved(elsewhere))[0], field, points)

    clinical, t1w = real_scan(DATA / "clinical/elition_dwi.nii.gz"), read_volume(DATA / "clinical/elition_T1w.nii.gz")
    head = find_head(clinical)
    offset = head.grid.points(head.mask).mean(0) - true.grid.points(true.mask).mean(0)
    points = head.grid.points(shrunk(head.mask, head.grid, 4))
    own = with_anatomy(Moved.of(clinical, Correction.none(clinical.gradients), head), t1w)
    for share in (1, 0.4):
        added = Volume(share * field.data, pose(shift_mm=offset) @ field.affine)
        worse = distorted(clinical, added, scan.axis)
        found = with_anatomy(Moved.of(worse, Correction.none(worse.gradients), find_head(worse)), t1w)
        row(f"A real T1w, with {share:.0%} of that field added to its scan", found, added, points, less=own)


if __name__ == "__main__":
    for part in (fields, unchanged, unchanged_by_t1w):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
