"""The checks of one scan."""

from dataclasses import dataclass

from tractlapse.core._cover import find_cover
from tractlapse.core.arrays import BoolArray
from tractlapse.core.masking import brain_scale
from tractlapse.core.scan import Gradients, Scan
from tractlapse.quality._overlays import fat_check, ghost_check
from tractlapse.quality._stored_values import copy_message, overflow_check, scale_check
from tractlapse.quality.check import Check, failures
from tractlapse.quality.coherence import orientation_check
from tractlapse.quality.dropout import dropout_check
from tractlapse.quality.neighbours import neighbour_correlation
from tractlapse.quality.protocol import Protocol
from tractlapse.settings.differential import Recipe


@dataclass(frozen=True)
class ScanQuality:
    checks: tuple[Check, ...]
    protocol: Protocol

    @property
    def gradients(self) -> Gradients:
        """The table to use: the scan's own, or the one that `fix_bvecs` found."""
        return self.protocol.gradients

    @property
    def neighbour_correlation(self) -> float:
        return next(check.value or 0.0 for check in self.checks if check.name == "neighbour_correlation")


def assess_scan(scan: Scan, mask: BoolArray, recipe: Recipe = "default", *, fix_bvecs: bool = False) -> ScanQuality:
    adult = scan.zoomed(1 / brain_scale(mask, scan.grid))
    orientation, gradients = orientation_check(adult, mask, fix=fix_bvecs)
    checks = (neighbour_correlation(scan, mask), dropout_check(scan, mask, recipe), orientation)
    faults = [overflow_check(scan, mask), scale_check(scan, mask), fat_check(adult, mask), ghost_check(scan, mask)]
    if scan.copy_of:
        faults.append(Check("same_scan", "fail", None, copy_message(scan.copy_of)))
    if (cover := find_cover(scan)) and cover.cut:
        message = (
            f"Zeros cut through the brain at {cover.cut:.0%} of its surface, as after resampling a smaller field of "
            "view. They and a margin are left out, so only tissue that every compared visit covers is tested."
        )
        faults.append(Check("coverage", "warn", cover.cut, message))
    matched = tuple(Check("protocol", "warn", None, note) for note in scan.matched)
    return ScanQuality((*checks, *faults, *matched), Protocol(scan.grid, gradients, scan.runs))


def _objection(quality: ScanQuality, protocol: str, *, stop: bool) -> str:
    """Why the scan may not be used; empty if it may. `protocol` is what matching the visits held against it."""
    return f"{protocol} {failures(quality.checks)}".strip() if stop else ""


def _caveat(quality: ScanQuality) -> str:
    """The note on a scan that is used in spite of its checks."""
    return "the scan failed quality control" if failures(quality.checks) else ""
