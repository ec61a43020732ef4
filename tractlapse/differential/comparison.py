"""One scan against the baseline: the checks, and the change if they allow it."""

from dataclasses import dataclass, replace

from tractlapse.core.errors import QualityStop
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import AlignedScan
from tractlapse.differential.change import FibreChange, fibre_change
from tractlapse.preprocess.correction import Correction
from tractlapse.quality._overlays import fat_between, ghost_between
from tractlapse.quality.check import Check, failures
from tractlapse.quality.common import matched_scans
from tractlapse.quality.directions import direction_check
from tractlapse.quality.neighbours import compare_correlations, corrected_correlation
from tractlapse.quality.protocol import compare_phase_encoding, compare_protocols
from tractlapse.quality.registration import _cover_check, growth_checks, registration_check
from tractlapse.quality.scan import ScanQuality
from tractlapse.settings.differential import Recipe


@dataclass(frozen=True)
class Side:
    role: str  # "baseline", "followup" or "sham"
    scan: AlignedScan
    quality: ScanQuality
    undistorted: bool


@dataclass(frozen=True)
class Comparison:
    checks: tuple[Check, ...]
    grids: tuple[Grid, Grid]  # of the two scans as acquired
    change: FibreChange | None  # None when quality control stopped it
    recipe: Recipe = "default"

    def require_change(self) -> FibreChange:
        if self.change is None:
            raise QualityStop(f"{failures(self.checks)} To go on regardless, pass --qc-policy warn.")
        return self.change


def matched_sides(baseline: Side, other: Side, recipe: Recipe) -> tuple[Side, Side]:
    """Both sides with only the volumes that they have in common. The paper's recipe matches nothing."""
    if recipe == "paper":
        return baseline, other
    one, two = matched_scans([baseline.scan, other.scan])
    return replace(baseline, scan=one), replace(other, scan=two)


def compare(baseline: Side, other: Side, recipe: Recipe, *, stop: bool, threads: int = 1) -> Comparison:
    checks = [replace(check, scan=side.role) for side in (baseline, other) for check in side.quality.checks]
    protocols = (baseline.quality.protocol, other.quality.protocol)
    baseline, other = matched_sides(baseline, other, recipe)
    joint = [
        *compare_protocols(*protocols, recipe, matching=recipe != "paper"),
        compare_phase_encoding(*protocols, (baseline.undistorted, other.undistorted)),
        *ghost_between(baseline.quality.checks, other.quality.checks),
        _compare_correlations(baseline, other, recipe),
        registration_check(baseline.scan, other.scan),
    ]
    # Directions mean nothing where the anatomy does not line up.
    if joint[-1].status != "fail":
        joint += [direction_check(baseline.scan, other.scan), *growth_checks(baseline.scan, other.scan)]
        joint += [fat_between(baseline.scan, other.scan), _cover_check(baseline.scan, other.scan)]
    change = None
    if not (stop and failures(checks + joint)):
        change = fibre_change(baseline.scan, other.scan, recipe, threads)
        joint.append(shift_check(change))
    checks += [replace(check, scan="sham" if other.role == "sham" else "pair") for check in joint]
    return Comparison(tuple(checks), (protocols[0].grid, protocols[1].grid), change, recipe)


def _side(role: str, scan: AlignedScan, quality: ScanQuality, correction: Correction) -> Side:
    """A scan that came corrected is taken as free of distortion."""
    return Side(role, scan, quality, not correction.applied or correction.distortion is not None)


def _compare_correlations(baseline: Side, other: Side, recipe: Recipe) -> Check:
    """The paper judges the scans as acquired. Motion that was corrected is no reason to stop."""
    shared = baseline.scan.mask & other.scan.mask
    if recipe == "paper" or not shared.any():
        return compare_correlations(baseline.quality.neighbour_correlation, other.quality.neighbour_correlation, recipe)
    one, two = (corrected_correlation(side.scan, shared) for side in (baseline, other))
    return compare_correlations(one, two, recipe)


def all_checks(followup: Comparison, sham: Comparison | None) -> list[Check]:
    return [*followup.checks, *(check for check in (sham.checks if sham else ()) if check.scan == "sham")]


def shift_check(change: FibreChange) -> Check:
    message = f"The median change over all white matter is {change.median:+.1f} %."
    if not change.shifted:
        return Check("global_shift", "pass", change.median, message)
    message += " The whole brain has shifted, as after a change of scanner, coil or software."
    return Check("global_shift", "warn", change.median, message)
