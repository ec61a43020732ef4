"""Whether two scans were acquired alike. Headers are enough to tell."""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray, unit
from tractlapse.core.geometry import Grid
from tractlapse.core.scan import Gradients, Run
from tractlapse.quality.check import Check, Status
from tractlapse.quality.common import common_shells, common_volumes, same_table
from tractlapse.settings.differential import Recipe

VOXEL_TOLERANCE = 0.02
ECHO_TOLERANCE = 0.05
ALIKE_COSINE = 0.5  # phase encoding within 60° distorts much the same way


@dataclass(frozen=True)
class Protocol:
    grid: Grid
    gradients: Gradients
    runs: tuple[Run, ...]

    @property
    def phase_axis(self) -> int | None:
        return next((run.phase_axis for run in self.runs if run.phase_axis is not None), None)


def compare_protocols(one: Protocol, other: Protocol, recipe: Recipe, *, matching: bool = False) -> list[Check]:
    """With `matching`, the scans will be cut down to what they have in common, so tables need only overlap."""
    checks = [_geometry(one.grid, other.grid, recipe), _gradient_table(one.gradients, other.gradients, matching)]
    echoes = [max((run.echo_time or 0 for run in protocol.runs), default=0) for protocol in (one, other)]
    if min(echoes) and max(echoes) > (1 + ECHO_TOLERANCE) * min(echoes):
        message = f"The echo times differ: {1000 * echoes[0]:.0f} and {1000 * echoes[1]:.0f} ms."
        checks.append(Check("echo_time", "warn", echoes[1] / echoes[0], message))
    return checks


def _geometry(one: Grid, other: Grid, recipe: Recipe) -> Check:
    """Sorted, since the order in which voxels are stored means nothing."""
    sizes = [" × ".join(f"{size:.3g}" for size in grid.voxel_mm) for grid in (one, other)]
    shapes = [" × ".join(map(str, grid.shape)) for grid in (one, other)]
    mismatch = float(np.abs(np.log(np.sort(one.voxel_mm) / np.sort(other.voxel_mm))).max())
    if mismatch > VOXEL_TOLERANCE:
        message = f"The voxel sizes differ: {sizes[0]} and {sizes[1]} mm. Compare scans of one protocol."
        return Check("geometry", "fail", mismatch, message)
    if sorted(one.shape) != sorted(other.shape):
        status: Status = "fail" if recipe == "paper" else "warn"
        message = f"The dimensions differ: {shapes[0]} and {shapes[1]}. Only what both scans cover can be compared."
        return Check("geometry", status, mismatch, message)
    return Check("geometry", "pass", mismatch, f"Both scans have {shapes[0]} voxels of {sizes[0]} mm.")


def describe_table(gradients: Gradients) -> str:
    shells = gradients.shells()
    if len(shells) > 4:
        return f"{gradients.weighted.sum()} directions at {len(shells)} b-values up to {gradients.bvals.max():.0f}"
    return " and ".join(f"{len(shell)} directions at b = {gradients.bvals[shell].mean():.0f}" for shell in shells)


def _gradient_table(one: Gradients, other: Gradients, matching: bool) -> Check:
    if same_table(one, other):
        return Check("gradient_table", "pass", 0.0, f"Both scans have {describe_table(one)}.")
    message = f"The protocol changed from {describe_table(one)} to {describe_table(other)}."
    if not common_shells([one, other]):
        message += " Anisotropy depends on the b-value, and the scans have no usable shell in common."
    elif matching:
        common = describe_table(one.select(common_volumes([one, other])[0]))
        return Check("gradient_table", "warn", None, f"{message} They are compared on {common} from each.")
    return Check("gradient_table", "fail", None, f"{message} Compare scans of one protocol.")


def compare_phase_encoding(one: Protocol, other: Protocol, undistorted: tuple[bool, bool]) -> Check:
    """Scans that are distorted differently differ along whole pathways."""
    name = "phase_encoding"
    if all(undistorted):
        return Check(name, "pass", None, "Both scans were corrected, here or beforehand.")
    if any(undistorted):
        message = "Only one scan is corrected for susceptibility distortion. Correct both, or pass --ignore fieldmaps."
        return Check(name, "fail", None, message)
    (first, first_signed), (second, second_signed) = _phase_direction(one), _phase_direction(other)
    if not first.any() or not second.any():
        return Check(name, "pass", None, "The phase encoding is not recorded, so it was not compared.")
    signed = first_signed and second_signed
    cosine = float(first @ second if signed else abs(first @ second))
    if cosine < ALIKE_COSINE:
        how = "opposite" if cosine < -ALIKE_COSINE else "along different axes"
        message = f"The scans' phase encoding is {how}, so they are distorted differently. Give both a reversed run."
        return Check(name, "fail", cosine, message)
    return Check(name, "pass", cosine, "The phase-encoding " + ("direction" if signed else "axis") + " is the same.")


def _phase_direction(protocol: Protocol) -> tuple[FloatArray, bool]:
    run = protocol.runs[0] if protocol.runs else Run(0)
    if run.phase_axis is None:
        return np.zeros(3), False
    return unit(protocol.grid.affine[:3, run.phase_axis]) * (run.phase_sign or 1), run.phase_sign != 0
