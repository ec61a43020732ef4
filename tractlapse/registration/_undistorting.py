"""Distortion of a scan that has no reversed image: from a field map, from another visit, or from a T1w.

Each function adds the field to a correction of motion, or a note on why it could not.
"""

from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import FloatArray, unit
from tractlapse.core.geometry import Grid, Volume, inverse, transform, zoom
from tractlapse.core.masking import brain_scale
from tractlapse.core.scan import FieldMap, Head, Scan
from tractlapse.preprocess._field_maps import off_resonance
from tractlapse.preprocess.correction import NO_REVERSED_RUN, Correction, Distortion
from tractlapse.preprocess.distortion import STAGES, FieldFit, fit_field
from tractlapse.preprocess.estimation import _phase_axis
from tractlapse.preprocess.motion import run_numbers
from tractlapse.preprocess.resample import MODULATION, correct_head
from tractlapse.preprocess.reversal import LEAST_AGREEMENT
from tractlapse.registration.heads import FINE, Likeness, register_heads
from tractlapse.registration.multimodal import _coarsened, _correlation, _within, register_anatomy

OPPOSITE_COSINE = np.cos(np.radians(15))  # of the two phase encodings, in the head's own axes
SHADING_MM = 40.0
CLEARLY = 0.01  # of a correlation


@dataclass(frozen=True)
class Moved:
    """A scan whose motion is corrected and whose distortion is not, enlarged to an adult's size."""

    head: Head
    correction: Correction
    axis: int
    sign: int  # of the phase encoding along that axis; 0 if unknown
    mm_per_hz: float  # 0 if unknown
    shares: FloatArray  # each volume's readout time over the first's
    scale: float

    @classmethod
    def of(cls, scan: Scan, correction: Correction, head: Head, threads: int = 1) -> "Moved":
        head, axis, run = correct_head(scan, correction, head, threads), _phase_axis(scan)[0], scan.runs[0]
        scale, times = brain_scale(head.mask, head.grid), [one.readout_time for one in scan.runs]
        shares = np.array([time / times[0] if time and times[0] else 1.0 for time in times])[run_numbers(scan)]
        mm_per_hz = (run.readout_time or 0) * float(scan.grid.voxel_mm[axis]) / scale
        return cls(head.zoomed(1 / scale), correction, axis, run.phase_sign, mm_per_hz, shares, scale)

    @property
    def direction(self) -> FloatArray:
        return unit(self.head.affine[:3, self.axis])

    def undistorted(self, shifts: FloatArray) -> Head:
        """Roughly, to judge a field by. `shifts` are in mm along `direction`, at each of the head's voxels."""
        head, grid = self.head, self.head.grid
        points = grid.points() + np.outer(shifts.ravel(), self.direction)
        stretch = np.clip(1 + np.gradient(shifts, grid.voxel_mm[self.axis], axis=self.axis), *MODULATION)
        mask, b0, dwi = (
            Volume(image.astype(np.float32), head.affine).sample(points).reshape(grid.shape)
            for image in (head.mask, head.b0, head.dwi)
        )
        return Head(head.affine, mask > 0.5, (b0 * stretch).astype(np.float32), (dwi * stretch).astype(np.float32))

    def with_field(self, field: Volume, agreement: tuple[float, float], source: str, *notes: str) -> Correction:
        true = Volume((field.data * self.scale).astype(np.float32), zoom(self.scale) @ field.affine)
        distortion = Distortion(true, np.outer(self.shares, self.direction), agreement, source)
        return replace(self._noting(*notes), distortion=distortion).having("distortion")

    def without_field(self, cause: str) -> Correction:
        return self._noting(f"{cause}, so susceptibility distortion is not corrected.")

    def _noting(self, *notes: str) -> Correction:
        kept = (note for note in self.correction.notes if note != NO_REVERSED_RUN)
        return replace(self.correction, notes=(*kept, *notes))


def with_field_map(scan: Moved, found: FieldMap) -> Correction:
    """The shift is the off-resonance times the readout time, in voxels along the phase encoding.

    Makers differ in the sign of a phase difference, so both signs are tried against the magnitude image.
    """
    if scan.correction.distortion:
        return scan.correction
    if not scan.mm_per_hz:
        return scan.without_field("The scan has no TotalReadoutTime to apply its field map with")
    enlarge, grid = zoom(1 / scan.scale), scan.head.grid
    values, shape = (Volume(one.data, enlarge @ one.affine) for one in (found.values, found.magnitude))
    found = FieldMap(values, shape, found.echo_gap)
    hertz, magnitude = off_resonance(found), _coarsened(found.magnitude)

    def shifts(sign: int, to_map: FloatArray) -> FloatArray:
        return np.asarray(
            sign * scan.mm_per_hz * _continued(hertz, transform(to_map, grid.points())).reshape(grid.shape)
        )

    first = register_anatomy(scan.head, found.magnitude, scan.axis)
    to_map = inverse(first.to_scan)
    fits = {sign: _likeness(scan.undistorted(shifts(sign, to_map)), magnitude, to_map) for sign in (1, -1)}
    before, sign, notes = _likeness(scan.head, magnitude, to_map), scan.sign, []
    if not sign or fits[-sign] > max(fits[sign], before) + CLEARLY:
        sign = max(fits, key=fits.__getitem__)
        notes.append(
            "The field map's sign was chosen by its magnitude image, since the sidecars' is missing or fits worse."
        )
    # Distortion misleads a rigid registration, so it is done again without.
    second = register_anatomy(scan.undistorted(shifts(sign, to_map)), found.magnitude, scan.axis)
    if not second.trusted:
        return scan.without_field(f"The field map's magnitude image {second.objection}")
    field = shifts(sign, to_map := inverse(second.to_scan))
    if (after := _likeness(scan.undistorted(field), magnitude, to_map)) < before - CLEARLY:
        return scan.without_field(f"The field map makes the scan fit its magnitude image worse (r = {after:.2f})")
    return scan.with_field(Volume(field, grid.affine), (before, after), "field map", *notes)


def from_each_other(one: Moved, other: Moved) -> tuple[Correction, Correction]:
    """Two visits of opposite phase encoding, each as the other's reversed image.

    The mean weighted images are matched, since they are what is compared. A lone b = 0 volume lies a little apart from
    them, and differently in the two scans.
    """
    to_other = register_heads(Likeness.of(one.head), Likeness.of(other.head))
    cosine = float((to_other[:3, :3] @ one.direction) @ other.direction)
    if abs(cosine) < OPPOSITE_COSINE:
        cause = "The head lay too differently at the visit of opposite phase encoding"
        return one.without_field(cause), other.without_field(cause)
    ratio = other.mm_per_hz / one.mm_per_hz if one.mm_per_hz and other.mm_per_hz else 1.0
    fit = _fit_despite_shading(one, Volume(other.head.dwi, inverse(to_other) @ other.head.affine), ratio)
    if fit.agreement[1] < LEAST_AGREEMENT:
        cause = f"The visit of opposite phase encoding does not match (r = {fit.agreement[1]:.2f})"
        return one.without_field(cause), other.without_field(cause)
    theirs = Volume(-ratio * np.sign(cosine) * fit.field.data, to_other @ fit.corrected_to_reverse @ fit.field.affine)
    note = (
        "Distortion was estimated from another visit, of opposite phase encoding. Tissue that truly moved along that "
        "axis in between was aligned too."
    )
    first, second = (
        scan.with_field(field, fit.agreement, "other visit", note)
        for scan, field in ((one, fit.field), (other, theirs))
    )
    return first, second


def with_anatomy(scan: Moved, t1w: Volume) -> Correction:
    """The smooth shifts along the phase-encoding axis under which the scan's contrasts best predict the T1w."""
    if scan.correction.distortion:
        return scan.correction
    t1w, grid = Volume(t1w.data, zoom(1 / scan.scale) @ t1w.affine), scan.head.grid
    found = register_anatomy(scan.head, t1w, scan.axis)
    if not found.trusted or not found.shifts:
        return scan.without_field(f"The T1w {found.objection}")
    points = grid.points()
    field = ((found.shifts.distorted(points) - points) @ scan.direction).reshape(grid.shape)
    # Shifts between the nodes are linear, and their kinks would show as stripes in the intensities.
    field = Volume(field.astype(np.float32), grid.affine).smoothed(3.0).data
    image, to_image = _coarsened(t1w), inverse(found.to_scan)
    before, after = (_likeness(head, image, to_image) for head in (scan.head, scan.undistorted(field)))
    return scan.with_field(Volume(field, grid.affine), (before, after), "T1w")


def _likeness(head: Head, image: Volume, to_image: FloatArray) -> float:
    samples = _within(Likeness.of(head).samples(FINE), Volume(head.mask, head.affine))
    return _correlation(samples, image.smoothed(FINE[0]), to_image)


def _continued(image: Volume, points: FloatArray) -> FloatArray:
    """Beyond the image, its edge continues."""
    grid: Grid = image.grid
    return image.sample(transform(grid.affine, np.clip(grid.to_voxel(points), 0, np.array(grid.shape) - 1)))


def _fit_despite_shading(one: Moved, reverse: Volume, ratio: float) -> FieldFit:
    """The coil lay otherwise on another day, and its gain would bend the field. So the two are estimated in turn.

    The gain is the smooth ratio of the images as the last field corrects them.
    """
    forward, grid, points = Volume(one.head.dwi, one.head.affine), one.head.grid, one.head.grid.points()
    shifts: FloatArray = np.zeros(grid.shape)
    move: FloatArray = np.eye(4)
    for stages in (STAGES[:2], STAGES[:3], STAGES):
        there = transform(move, points) - ratio * np.outer(shifts.ravel(), one.direction)
        stretch = np.clip(1 - ratio * np.gradient(shifts, grid.voxel_mm[one.axis], axis=one.axis), *MODULATION)
        seen = reverse.grid.contains(there, 0).reshape(grid.shape)
        own, theirs = (
            Volume((image * seen).astype(np.float32), grid.affine).smoothed(SHADING_MM).data
            for image in (one.undistorted(shifts).dwi, reverse.sample(there).reshape(grid.shape) * stretch)
        )
        gain = Volume((own + 0.01 * own.max()) / (theirs + 0.01 * theirs.max() + 1e-30), grid.affine)
        shaded = reverse.data * _continued(gain, reverse.grid.points()).reshape(reverse.grid.shape)
        fit = fit_field(forward, Volume(shaded, reverse.affine), one.head.mask, one.axis, ratio, stages)
        shifts, move = _continued(fit.field, points).reshape(grid.shape), fit.corrected_to_reverse
    return fit
