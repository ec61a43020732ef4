"""Correlation between volumes that are neighbours in q-space (Yeh et al. 2019, eqs. 1 and 2)."""

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.core.masking import COIL_MM, local_mean
from tractlapse.core.scan import AlignedScan, Gradients, Scan
from tractlapse.quality.check import Check
from tractlapse.settings.differential import Recipe

MAX_DIFFERENCE = 0.1
LEAST_CORRELATION = 0.4  # below this, volumes share little but noise
MOST_VOXELS = 50_000


def q_space_neighbours(gradients: Gradients) -> IntArray:
    """For each weighted volume, the other weighted volumes from nearest to farthest, counted among the weighted."""
    weighted = gradients.select(gradients.weighted)
    q = np.sqrt(weighted.bvals)[:, None] * weighted.directions
    distance = weighted.bvals[:, None] + weighted.bvals - 2 * np.abs(q @ q.T)
    np.fill_diagonal(distance, np.inf)
    # Rounding keeps ties on a grid in the same order whatever the table's rotation.
    return np.argsort(distance.round(0), axis=1, kind="stable")[:, :-1]


def standardised(rows: FloatArray) -> FloatArray:
    """Rows whose dot products are Pearson correlations."""
    centred = rows - rows.mean(-1, keepdims=True)
    centred /= np.sqrt(np.einsum("ij,ij->i", centred, centred) + 1e-30)[:, None]
    return np.asarray(centred)


def _mean_correlation(rows: FloatArray, gradients: Gradients) -> float:
    """`rows` holds the brain's voxels of each weighted volume."""
    rows = standardised(rows)
    return float(np.einsum("ij,ij->i", rows, rows[q_space_neighbours(gradients)[:, 0]]).mean())


def corrected_correlation(scan: AlignedScan, mask: BoolArray) -> float:
    """Without the coil's gain, which all volumes share, so that an uneven one does not pass for a better scan."""
    gain = local_mean(scan.mean(scan.gradients.weighted).data, mask, scan.grid, COIL_MM * scan.grid.scale)[scan.mask]
    voxels = np.flatnonzero(mask[scan.mask])
    voxels = voxels[:: 1 + len(voxels) // MOST_VOXELS]
    signal = ratio(scan.signal(voxels), gain[voxels, None])
    return _mean_correlation(np.ascontiguousarray(signal.T[scan.gradients.weighted]), scan.gradients)


def neighbour_correlation(scan: Scan, mask: BoolArray) -> Check:
    voxels = np.flatnonzero(mask)
    voxels = voxels[:: 1 + len(voxels) // MOST_VOXELS]
    volumes = np.flatnonzero(scan.gradients.weighted)
    mean = _mean_correlation(np.array([scan.data[n].ravel()[voxels] for n in volumes], np.float32), scan.gradients)
    if mean < LEAST_CORRELATION:
        message = f"Neighbouring volumes correlate at only {mean:.2f}, as with strong noise, motion or few directions."
        return Check("neighbour_correlation", "warn", mean, message)
    return Check("neighbour_correlation", "pass", mean, f"Neighbouring volumes correlate at {mean:.2f}.")


def compare_correlations(one: float, other: float, recipe: Recipe = "paper") -> Check:
    """The paper rejects a noisier visit. The default recipe's test allows for noise, and only warns."""
    name, difference = "neighbour_correlation", abs(one - other)
    message = f"The compared scans' neighbour correlations are {one:.2f} and {other:.2f}."
    if difference <= MAX_DIFFERENCE:
        return Check(name, "pass", difference, message)
    message += f" They differ by over {MAX_DIFFERENCE}: the lower scan has more motion or noise"
    if recipe == "paper":
        return Check(name, "fail", difference, f"{message}. Repeat it.")
    return Check(name, "warn", difference, f"{message}, so a small change is harder to see.")
