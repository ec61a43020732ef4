"""Steps that correct distortion without a reversed image."""

from tractlapse.core.scan import Head, Scan
from tractlapse.core.subjects import FieldMapFiles, Source
from tractlapse.interfaces.steps.base import step
from tractlapse.io.imaging._field_maps import read_deviation, read_field_map
from tractlapse.io.imaging.images import read_volume
from tractlapse.preprocess._deviation import with_nominal_gradients
from tractlapse.preprocess.correction import Correction
from tractlapse.registration._undistorting import Moved, from_each_other, with_anatomy, with_field_map


@step(base_gb=0.5, copies=2.2)
def apply_grad_dev(scan: Scan, image: Source) -> Scan:
    """Gradient nonlinearity."""
    return with_nominal_gradients(scan, read_deviation(image.path))


@step(base_gb=0.4, copies=1.2)
def average_moved(scan: Scan, correction: Correction, head: Head, threads: int) -> Moved:
    """The mean images with motion corrected, from which distortion is estimated."""
    return Moved.of(scan, correction, head, threads)


@step(base_gb=0.8)
def apply_field_map(scan: Moved, files: FieldMapFiles) -> Correction:
    """Distortion from a phase-difference or direct field map."""
    return with_field_map(scan, read_field_map(files))


@step(base_gb=0.8)
def undistort_by_t1w(scan: Moved, image: Source) -> Correction:
    """Distortion from the anatomy."""
    return with_anatomy(scan, read_volume(image.path))


@step(base_gb=0.8)
def undistort_each_other(scans: dict[str, Moved]) -> dict[str, Correction]:
    """Distortion of two visits of opposite phase encoding."""
    return dict(zip(scans, from_each_other(*scans.values()), strict=True))


@step(base_gb=0.3)
def own_correction(corrections: dict[str, Correction], label: str) -> Correction:
    return corrections[label]
