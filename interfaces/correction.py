"""Steps that estimate a scan's correction, and apply it."""

from tractlapse.interfaces.base import step
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import Target, correct_head, resample_to
from tractlapse.quality.scan import ScanQuality
from tractlapse.scan import AlignedScan, Head, Scan


@step(base_gb=0.3)
def leave_uncorrected(quality: ScanQuality) -> Correction:
    """The correction that changes nothing."""
    return Correction.none(quality.gradients)


@step(base_gb=0.4, copies=1.2)
def average_corrected(scan: Scan, correction: Correction, head: Head, threads: int) -> Head:
    """Mask and mean images after correction."""
    return correct_head(scan, correction, head, threads)


@step(base_gb=0.4, copies=1.6)
def resample_scan(scan: Scan, correction: Correction, target: Target, threads: int) -> AlignedScan:
    """The scan's one interpolation, onto `target`."""
    return resample_to(scan, correction, target, threads)


@step(base_gb=0.4, copies=1.6)
def resample_native(scan: Scan, correction: Correction, head: Head, threads: int) -> AlignedScan:
    """The corrected scan on its own grid."""
    return resample_to(scan, correction, Target.own(head.grid, head.mask), threads)
