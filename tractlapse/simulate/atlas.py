"""A whole-brain multi-shell scan made from an atlas's peaks, and whether tracking on it finds the atlas's bundles."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from tractlapse.core.arrays import BoolArray, FloatArray, ratio, unit
from tractlapse.core.compiled import chunks
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.imaging.images import read_header, read_volumes
from tractlapse.simulate.neurites import neurite_signal, noisy_scan, paper_protocol, spiral

GREY_ANISOTROPY, WHITE_ANISOTROPY = 0.06, 0.18  # tissue passes from one to the other between these
GREY_NDI, WHITE_NDI, FWF = 0.38, 0.6, np.array(0.03)
KAPPA = 8.0  # each peak's own dispersion: an index of 0.08
LEAST_ANISOTROPY = 0.05  # weaker voxels are outer cortex, which no track reaches
GATE_PERCENTILES = (20, 80)
# The four that the ND-Track paper shows, by their names in the HCP1065 atlas for a side L or R.
BUNDLES = {
    "cingulum": "Association_Cingulum{}_FrontalParietal",
    "inferior longitudinal": "Association_InferiorLongitudinalFasciculus{}",
    "superior longitudinal": "Association_SuperiorLongitudinalFasciculus{}_2",
    "inferior fronto-occipital": "Association_InferiorFrontoOccipitalFasciculus{}",
}


def read_peaks(path: Path) -> Volume:
    header = read_header(path)
    return Volume(np.stack(list(read_volumes(header)), -1).astype(np.float32), header.grid.affine)


def atlas_scan(peaks: Volume, region: BoolArray | bool = True, snr: float = 20.0) -> AlignedScan:
    """`peaks` holds three world vectors a voxel, scaled by anisotropy. Each becomes a Watson-dispersed population."""
    mask = region & (np.linalg.norm(peaks.data[..., :3], axis=-1) > LEAST_ANISOTROPY)
    vectors, sticks, gradients = peaks.data[mask].reshape(-1, 3, 3), spiral(200).astype(np.float32), paper_protocol()
    signal = np.empty((len(vectors), len(gradients)), np.float32)
    for part in chunks(len(vectors), 4096):
        sizes = np.linalg.norm(vectors[part], axis=-1, keepdims=True)
        white = np.interp(sizes[:, 0], (GREY_ANISOTROPY, WHITE_ANISOTROPY), (0, 1))
        fibres = (sizes * np.exp(KAPPA * (unit(vectors[part]) @ sticks.T) ** 2)).sum(1)
        weights = white * ratio(fibres, fibres.mean(1, keepdims=True)) + 1 - white
        signal[part] = neurite_signal(gradients, sticks, weights, GREY_NDI + white * (WHITE_NDI - GREY_NDI), FWF)
    return noisy_scan(signal, gradients, snr, peaks.grid, mask)


@dataclass(frozen=True)
class Recovery:
    streamlines: int
    coverage: float  # share of the bundle's voxels that they visit
    precision: float  # share of their points within two voxels of the bundle


def waist(bundle: Streamlines, grid: Grid) -> Volume:
    """A seed region: the middle coronal section of a front-to-back bundle."""
    middle = np.median(grid.to_voxel(bundle.points)[:, 1]).round()
    return Volume((bundle.density(grid).data > 0) & (np.indices(grid.shape)[1] == middle), grid.affine)


def recovery(lines: Streamlines, bundle: Streamlines, grid: Grid) -> Recovery:
    """Of the streamlines through two coronal gates, which the front-to-back `bundle` gives."""
    truth = bundle.density(grid).data > 0
    voxels = tuple(np.clip(np.rint(grid.to_voxel(lines.points)).astype(int), 0, np.array(grid.shape) - 1).T)
    chosen = np.ones(len(lines), bool)
    for plane in np.percentile(grid.to_voxel(bundle.points)[:, 1], GATE_PERCENTILES).round():
        chosen &= np.logical_or.reduceat(truth[voxels] & (voxels[1] == plane), lines.offsets[:-1])
    if not chosen.any():
        return Recovery(0, 0.0, 0.0)
    found = lines.keep(chosen)
    near: FloatArray = Volume(ndimage.distance_transform_edt(~truth) <= 2, grid.affine).sample(found.points, 0)
    return Recovery(len(found), float((found.density(grid).data > 0)[truth].mean()), float(near.mean()))
