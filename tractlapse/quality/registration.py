"""Whether two registered scans show the same anatomy in the same place."""

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.masking import local_mean, shrunk
from tractlapse.core.scan import AlignedScan
from tractlapse.quality.check import Check, Status
from tractlapse.registration.growth import LEAST_GROWTH

FINE_MM, COARSE_MM = 1.5, 8.0
FAIL_BELOW, WARN_BELOW = 0.6, 0.8
LEAST_OVERLAP = 0.7
_MOST_UNSHARED = 0.15


def registration_check(one: AlignedScan, other: AlignedScan) -> Check:
    """Correlates detail inside the brain, since any two brains agree in outline."""
    shared = one.mask & other.mask
    inner = shrunk(shared, one.grid.adult, 4.0)
    if inner.sum() < 100:
        return Check("registration", "fail", 0.0, "The scans hardly overlap. Check that they show the same head.")
    details = [_detail(scan, shared)[inner] for scan in (one, other)]
    correlation = float(np.nan_to_num(np.corrcoef(details[0], details[1])[0, 1]))
    overlap = float(shared.sum() / (one.mask | other.mask).sum())
    message = f"After alignment the anatomy correlates at {correlation:.2f}, over {overlap:.0%} of the imaged brain."
    status: Status = "warn" if overlap < LEAST_OVERLAP else "pass"
    if correlation < WARN_BELOW:
        status = "fail" if correlation < FAIL_BELOW else "warn"
        message += (
            " Check that both scans are of one person and distorted alike;"
            " for a brain that shifted, use --registration nonlinear."
        )
    return Check("registration", status, correlation, message)


def _cover_check(one: AlignedScan, other: AlignedScan) -> Check:
    """How much of the brain goes untested because only one of the scans reaches it."""
    alone = float((one.mask ^ other.mask).sum() / max((one.mask | other.mask).sum(), 1))
    message = f"{alone:.0%} of the imaged brain is covered by only one of the scans, and is not tested."
    return Check("coverage", "warn" if alone > _MOST_UNSHARED else "pass", alone, message)


def growth_checks(one: AlignedScan, other: AlignedScan) -> list[Check]:
    """Says so when alignment had to allow for a change of the whole brain's size."""
    first, second = (
        1.0 if scan.jacobians is None else float(np.median(np.linalg.det(scan.jacobians[::50].astype(float))))
        for scan in (one, other)
    )
    ratio = float(np.cbrt(second / first))
    if abs(ratio - 1) < LEAST_GROWTH:
        return []
    message = (
        f"The brain is {abs(ratio - 1):.0%} {'longer' if ratio > 1 else 'shorter'} than at the baseline, which the "
        "alignment allows for. Maturation changes diffusion too, and counts as change."
    )
    return [Check("brain_size", "warn", ratio, message)]


def poorly_aligned(check: Check) -> bool:
    return check.name == "registration" and (check.value or 0) < WARN_BELOW


def _detail(scan: AlignedScan, mask: BoolArray) -> FloatArray:
    """The band-passed log ratio of the b = 0 image to the mean DWI, which no coil or gain affects."""
    weighted = scan.gradients.weighted
    b0, dwi = scan.mean(~weighted).data, scan.mean(weighted).data
    floor = 0.05 * dwi[mask].mean()
    attenuation = np.log((b0 + floor) / (dwi + floor))
    grid = scan.grid.adult
    return local_mean(attenuation, mask, grid, FINE_MM) - local_mean(attenuation, mask, grid, COARSE_MM)
