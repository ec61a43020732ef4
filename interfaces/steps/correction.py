"""Steps that estimate a scan's correction, and apply it."""

from pathlib import Path

from tractlapse.core.scan import AlignedScan, Head, Scan
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.results.naming import Naming
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.denoising import clean
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.files import write_confounds, write_corrected
from tractlapse.preprocess.resample import Target, correct_head, resample_to
from tractlapse.quality.scan import ScanQuality
from tractlapse.report.blocks import Section
from tractlapse.report.correction import correction_section


@step(base_gb=0.5, copies=3.0)
def clean_scan(scan: Scan, head: Head, denoise: bool, unring: bool, threads: int) -> Scan:
    """Denoising and Gibbs removal, before anything is interpolated."""
    return clean(scan, head.mask, denoise=denoise, unring=unring, threads=threads)


@step(base_gb=0.5, copies=1.5)
def fit_correction(
    scan: Scan, head: Head, quality: ScanQuality, reverse: list[Scan], ignore: tuple[str, ...], threads: int
) -> Correction:
    """Motion, eddy currents, dropout, distortion and drift."""
    return estimate_correction(scan, quality.gradients, head.mask, reverse, ignore, threads)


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


@step(base_gb=0.4, copies=0.6)
def describe_correction(
    scan: Scan, correction: Correction, before: Head, after: Head, label: str, cleaning: tuple[str, ...]
) -> Section:
    """The report's account of how a visit was read and corrected."""
    return correction_section(scan, correction, before, after, label, cleaning)


@export
def export_confounds(folder: Path, naming: Naming, correction: Correction, head: Head) -> None:
    write_confounds(naming.path(folder, "desc-confounds_timeseries.tsv"), correction, head)


@export
def export_corrected(folder: Path, naming: Naming, scan: Scan, correction: Correction, head: Head) -> None:
    write_corrected(folder, naming, scan, correction, head)
