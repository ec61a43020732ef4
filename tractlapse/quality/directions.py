"""Whether two aligned visits show fibres running the same way. If not, one gradient table does not fit its image."""

import numpy as np
import scipy

from tractlapse.core.arrays import FloatArray, IntArray, even_choice, unit
from tractlapse.core.masking import shrunk
from tractlapse.core.scan import AlignedScan
from tractlapse.quality.check import Check
from tractlapse.quality.coherence import principal_directions

MOST_VOXELS, FEWEST_VOXELS = 20_000, 400
RIM_MM = 6.0
CLEAREST_SHARE = 0.2
MOST_APART = 25.0  # degrees, the median over voxels; unrelated directions give 60
WARN_TURN, MOST_TURN = 6.0, 15.0  # degrees that all fibres are turned by together


def direction_check(one: AlignedScan, other: AlignedScan) -> Check:
    name = "fibre_directions"
    voxels = even_choice(np.flatnonzero(shrunk(one.mask & other.mask, one.grid, RIM_MM * one.grid.scale)), MOST_VOXELS)
    if len(voxels) < FEWEST_VOXELS:
        return Check(name, "warn", None, "The scans share too little white matter to compare their fibres' directions.")
    (first, first_fa), (second, second_fa) = (_directions(scan, voxels) for scan in (one, other))
    clarity = np.minimum(first_fa, second_fa)
    clear = clarity >= np.quantile(clarity, 1 - CLEAREST_SHARE)
    first, second = first[clear], second[clear]
    apart = float(np.degrees(np.arccos(np.minimum(np.median(np.abs((first * second).sum(1))), 1))))
    turn = _common_turn(first, second)
    message = f"After alignment the visits' fibres lie {apart:.0f}° apart, and are turned by {turn:.0f}° as a whole."
    if apart <= MOST_APART and turn <= WARN_TURN:
        return Check(name, "pass", apart, message)
    message += " One gradient table may be mirrored, or not rotated with its image: convert that scan again."
    return Check(name, "fail" if apart > MOST_APART or turn > MOST_TURN else "warn", apart, message)


def _directions(scan: AlignedScan, voxels: IntArray) -> tuple[FloatArray, FloatArray]:
    rows = np.searchsorted(np.flatnonzero(scan.mask), voxels)
    directions, fa = principal_directions(scan.signal(rows).T, scan.gradients)
    if scan.jacobians is not None:
        directions = unit(np.linalg.solve(scan.jacobians[rows].astype(float), directions[..., None])[..., 0])
    return directions, fa


def _common_turn(first: FloatArray, second: FloatArray) -> float:
    """The angle of the rotation that best takes one set of axes to the other."""
    rotations = scipy.spatial.transform.Rotation
    turn = rotations.identity()
    for _ in range(5):
        cosines = (first * turn.apply(second)).sum(1)
        turn = rotations.align_vectors(first, second * np.sign(cosines)[:, None], cosines**4 + 1e-9)[0]
    return float(np.degrees(turn.magnitude()))
