"""The change of anisotropy along each fibre between two aligned scans."""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, otsu, unmask
from tractlapse.core.compiled import chunks, map_threads
from tractlapse.core.errors import QualityStop
from tractlapse.core.filters import distance_to
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.differential.gain import global_gains, local_gains
from tractlapse.models.gqi import VOXELS_A_BLOCK, SpinModel, find_peaks
from tractlapse.models.sphere import half_sphere
from tractlapse.settings.differential import Recipe
from tractlapse.tracking.fibres import Fibres

OTSU_SHARE = 0.6
DECREASE, INCREASE = -1, 1
MIN_SHARED_VOXELS = 100
SHIFT_PERCENT = 5.0
# At the brain's steep outer edge a fraction of a voxel's motion reads as anisotropy, along lines that look like tracts.
RIM_MM, DEEP_MM = 4.0, 8.0


@dataclass(frozen=True)
class FibreChange:
    """Fibres above the anisotropy threshold, at the white-matter voxels `mask`."""

    grid: Grid
    mask: BoolArray
    directions: Array  # (voxels, 3, 3) float16
    change: Array  # (voxels, 3) float16, percent; NaN where there is no fibre
    firm: BoolArray  # (voxels, 3): deep fibres that are clearly white matter in at least one scan

    @property
    def fibres(self) -> Fibres:
        return Fibres(self.grid, self.mask, self.directions.astype(np.float32))

    @property
    def median(self) -> float:
        return float(np.median(self.change[:, 0].astype(np.float32)))

    @property
    def shifted(self) -> bool:
        """Whether the whole brain changed, which says that the acquisitions differ."""
        return abs(self.median) > SHIFT_PERCENT

    def beyond(self, sign: int, threshold: float) -> BoolArray:
        return np.asarray(sign * self.change.astype(np.float32) > threshold)

    def first_fibre_map(self) -> Volume:
        return Volume(unmask(self.change[:, 0].astype(np.float32), self.mask), self.grid.affine)


def percent_change(baseline: FloatArray, followup: FloatArray) -> FloatArray:
    """Change relative to the mean of both scans, so that swapping them only flips the sign."""
    total = baseline + followup
    return np.asarray(np.divide(200 * (followup - baseline), total, out=np.zeros_like(total), where=total > 0))


def fibre_change(baseline: AlignedScan, followup: AlignedScan, recipe: Recipe, threads: int = 1) -> FibreChange:
    """Fibres are the peaks of ψ₀ + ψ₁; along each, the change of a = ψ − min ψ (Yeh et al. 2019, eqs. 3 to 8)."""
    scans, sphere, shared = (baseline, followup), half_sphere(), baseline.mask & followup.mask
    depth = distance_to(~shared, baseline.grid.adult.voxel_mm, DEEP_MM)
    covered = depth > (0 if recipe == "paper" else RIM_MM)
    if covered.sum() < MIN_SHARED_VOXELS:
        raise QualityStop(
            "The scans have too little brain in common. Check that they show one head, in more than a few slices."
        )
    match = global_gains if recipe == "paper" else local_gains
    one, other = (Volume(scan.mean(scan.gradients.weighted).data, scan.grid.adult.affine) for scan in scans)
    gains = match(one, other, covered)
    models = [SpinModel.of(scan, sphere, balanced=recipe != "paper") for scan in scans]
    rows = [np.flatnonzero(covered[scan.mask]) for scan in scans]
    # ψ sums over volumes, so scans that lost different volumes need this to agree.
    counts = [int(scan.gradients.weighted.sum()) for scan in scans]

    def block(part: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
        before, after = (models[n].anisotropy(rows[n][part], gains[n][part] / counts[n]) for n in range(2))
        peaks, directions = find_peaks(before + after, sphere)
        voxels = np.arange(len(peaks))[:, None]
        return directions, before[peaks, voxels] * (peaks >= 0), after[peaks, voxels] * (peaks >= 0)

    blocks = map_threads(block, chunks(len(rows[0]), VOXELS_A_BLOCK), threads)
    directions, before, after = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    threshold = otsu((before + after)[:, 0])
    strong = before + after > OTSU_SHARE * threshold
    # The weak anisotropy of cortex, the cerebellum's above all, changes with the scanner's vibration.
    firm = (2 * np.maximum(before, after) > threshold) & (depth[covered][:, None] > DEEP_MM)
    white = strong[:, 0]
    if not white.any():
        raise QualityStop("Neither scan shows any anisotropy. Check that both are diffusion-weighted series.")
    change = np.where(strong, percent_change(before, after), np.nan)[white].astype(np.float16)
    kept = (directions * strong[..., None])[white].astype(np.float16)
    return FibreChange(baseline.grid, unmask(white, covered), kept, change, firm[white])


def of_baseline(relative: FloatArray | float) -> FloatArray:
    """A change relative to the middle of both visits, in percent of the first."""
    within = np.clip(relative, -2, 1.9)
    return np.asarray(200 * within / (2 - within))
