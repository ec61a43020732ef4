"""The map to MNI space: how far planted disease drags it, and how it compares with dipy's SyN."""

import sys
import time
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from tractlapse.anatomy._standard import map_to_standard, plain_tensors
from tractlapse.core.geometry import Volume, inverse, transform
from tractlapse.core.masking import find_head
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import resample_to
from tractlapse.registration.mni import mni_tissues
from tractlapse.registration.space import subject_space
from tractlapse.registration.standard import mni_grid, tissue_channels
from tractlapse.simulate.samples import random_warp
from validation.common.measuring import DATA, print_table
from validation.common.simulated import real_scan, rescan
from validation.common.tensor_cases import dipy_syn

SCANS = {
    "prisma": rescan(DATA, "prisma", 1),
    "philips": DATA / "awkward/philips_32dir.nii.gz",
    "elition": DATA / "clinical/elition_dwi.nii.gz",
}
NEAR_MM = 15.0


class Mapped:
    """One scan taken to MNI space from scratch, with the mask and the affine found anew."""

    def __init__(self, scan):
        head = find_head(scan)
        self.scan, self.space = scan, subject_space({"": head})
        self.place, grid = self.space.placements[""], self.space.grid
        aligned = resample_to(scan, Correction.none(scan.gradients), self.space.target(""))
        seen = head.grid.contains(self.place.to_scan(grid.points()), 0).reshape(grid.shape)
        start = time.process_time()
        self.mni = map_to_standard([aligned], seen, self.space.space_to_mni)
        self.seconds, self.field = time.process_time() - start, plain_tensors(aligned)

    def to_mni(self, points):
        return self.mni.to_mni(self.place.from_scan(points))

    def from_mni(self, points):
        return self.place.to_scan(self.mni.warp.apply(np.atleast_2d(points).astype(float)))

    def at(self, image):
        """An image of the subject space at the scan's voxels."""
        return image.sample(self.place.from_scan(self.scan.grid.points())).reshape(self.scan.grid.shape)


@dataclass(frozen=True)
class Planted:
    scan: object
    site: np.ndarray  # the voxels that are no longer tissue, or were fluid all along
    origins: np.ndarray  # (voxels, 3): where each voxel's tissue lay in the healthy scan


def moved(scan, origins):
    data = Volume(np.moveaxis(scan.data, 0, -1), scan.affine).sample(origins)
    return replace(scan, data=np.ascontiguousarray(data.T).reshape(scan.data.shape))


def filled(scan, share, brightness, diffusivity):
    """A `share` of each voxel becomes isotropic, at `brightness` times the b = 0 signal of those voxels."""
    level = brightness * np.median(scan.mean(~scan.gradients.weighted)[share > 0.5 * share.max()])
    signal = level * np.exp(-scan.gradients.bvals / 1000 * diffusivity)[:, None, None, None]
    noise = 0.02 * level * np.random.default_rng(0).standard_normal(scan.data.shape, np.float32)
    return replace(scan, data=((1 - share) * scan.data + share * np.abs(signal + noise)).astype(np.float32))


def tumour(healthy, radius, push):
    """It pushes tissue aside by up to `push` mm, and has 10 mm of oedema around it."""
    points = healthy.scan.grid.points()
    offsets = points - healthy.from_mni((-30, 2, 30))
    distance = np.linalg.norm(offsets, axis=1, keepdims=True)
    origins = points - push * offsets / radius * np.exp(0.5 - (distance / radius) ** 2 / 2)
    distance = distance.reshape(healthy.scan.grid.shape)
    scan = filled(moved(healthy.scan, origins), 0.4 * np.clip((radius + 10 - distance) / 4, 0, 1), 1.5, 2.2)
    return Planted(filled(scan, 1.0 * (distance < radius), 1.2, 1.3), distance < radius, origins)


def cavity(healthy, centre, radius):
    points, grid = healthy.scan.grid.points(), healthy.scan.grid
    brain = healthy.at(Volume(healthy.space.mask, healthy.space.grid.affine)) > 0.5
    site = brain & (np.linalg.norm(points - healthy.from_mni(centre), axis=1).reshape(grid.shape) < radius)
    return Planted(filled(healthy.scan, 1.0 * site, 2.2, 3.0), site, points)


def wide_ventricles(healthy, mm):
    """Their walls move out by `mm`, which fades over 30 mm of the tissue beyond."""
    grid, points = healthy.scan.grid, healthy.scan.grid.points()
    course = np.array([(10, 22, 6), (10, 0, 20), (14, -25, 22), (25, -44, 12), (26, -58, 6)], float)
    line = np.concatenate([np.linspace(a, b, 30) for a, b in pairwise(course)])
    core = np.ones(grid.shape, bool)
    core[tuple(np.rint(grid.to_voxel(healthy.from_mni(np.r_[line, line * (-1, 1, 1)]))).astype(int).T)] = False
    distance = ndimage.distance_transform_edt(core, grid.voxel_mm)
    outward = np.stack(np.gradient(ndimage.gaussian_filter(distance, 4 / grid.voxel_mm), *grid.voxel_mm), -1)
    shift = np.interp(distance, (0, mm + 3, mm + 33), (0, mm, 0))[..., None] * outward
    origins = points - shift.reshape(-1, 3) @ (grid.affine[:3, :3] / grid.voxel_mm).T
    site = distance < mm + 1
    return Planted(filled(moved(healthy.scan, origins), 1.0 * site, 1.3, 3.0), site, origins)


def cut_off(healthy, height, *, cropped):
    """The scan ends at this height in MNI space, or goes on with zeros, as after another tool's resampling."""
    scan = healthy.scan
    first = int(scan.grid.to_voxel(healthy.from_mni((0, -55, height)))[0, 2])
    affine, data = scan.affine.copy(), scan.data.copy()
    if cropped:
        affine[:3, 3] += first * affine[:3, 2]
        data, first = data[..., first:].copy(), 1
    else:
        data[..., :first] = 0
    scan = replace(scan, data=data, affine=affine)
    return Planted(scan, np.indices(scan.grid.shape)[2] < first, scan.grid.points())


CASES = {
    "Tumour of 26 mm that pushes 6 mm": lambda one: tumour(one, 13, 6),
    "Tumour of 50 mm that pushes 10 mm": lambda one: tumour(one, 25, 10),
    "Cavity of 40 mm": lambda one: cavity(one, (32, -5, 32), 20),
    "A frontal lobe removed": lambda one: cavity(one, (38, 50, 10), 45),
    "Ventricles 10 mm wider each way": lambda one: wide_ventricles(one, 10),
    "Scan ends above the cerebellum": lambda one: cut_off(one, -15, cropped=True),
    "The same, filled up with zeros": lambda one: cut_off(one, -15, cropped=False),
}


def drag(healthy, planted):
    """In the white matter near the site and far from it: the error of the map, and the median of the affine's."""
    sick, grid = Mapped(planted.scan), planted.scan.grid
    white = healthy.field.fa.sample(healthy.place.from_scan(planted.origins)) > 0.35
    distance = ndimage.distance_transform_edt(~planted.site, grid.voxel_mm).ravel()
    chosen = white & (distance > 0)
    points, truth, near = grid.points()[chosen], healthy.to_mni(planted.origins[chosen]), distance[chosen] < NEAR_MM
    error = np.linalg.norm(sick.to_mni(points) - truth, axis=1)
    affine = np.linalg.norm(transform(sick.space.space_to_mni, sick.place.from_scan(points)) - truth, axis=1)
    figures = [*np.percentile(error[near], (50, 95)), *np.percentile(error[~near], (50, 95)), np.median(affine[near])]
    return [*figures, bool(sick.space.template_doubt or sick.mni.doubt), sick.mni.correlation]


def beside_syn(healthy):
    """Each method maps the head as it is, and under a known warp. It should find the same places again."""
    grid, rows = mni_grid(), []
    truth = random_warp(healthy.space.grid, 2.0, 12.0)
    bent = Mapped(moved(healthy.scan, truth.apply(healthy.scan.grid.points())))
    white = mni_tissues().white.resampled(grid)
    points = grid.points(white.data > 0.7)[::5]
    start = time.process_time()
    syn = []
    for one in (healthy, bent):
        channels = tissue_channels(one.field)
        own = Volume(channels.data[..., 0], channels.affine).resampled(grid, one.mni.warp.affine)
        syn.append(transform(one.mni.warp.affine, dipy_syn(white, own, points)))
    ways = {
        "Affine": ([transform(inverse(one.space.space_to_mni), points) for one in (healthy, bent)], 0),
        "tractlapse": ([one.mni.warp.apply(points) for one in (healthy, bent)], bent.seconds),
        "dipy SyN": (syn, (time.process_time() - start) / 2),
    }
    for name, ((plain, warped), seconds) in ways.items():
        error = np.linalg.norm(truth.apply(bent.place.to_scan(warped)) - healthy.place.to_scan(plain), axis=1)
        rows.append([name, *np.percentile(error, (50, 95)), np.mean(healthy.field.fa.sample(plain) > 0.2), seconds])
    return rows


def main(names):
    heads = [Mapped(real_scan(SCANS[name])) for name in names]
    rows = []
    for name, plant in CASES.items():
        found = np.array([drag(one, plant(one)) for one in heads], float)
        worst = [f"{value:.1f}" for value in found[:, :5].max(0)]
        rows.append([name, *worst, f"{found[:, 5].sum():.0f}", f"{found[:, 6].min():.2f}"])
    columns = ["Near: median", "95 %", "Far: median", "95 %", "Affine, near", "Doubted", "Least r"]
    print_table([f"Error in mm, worst of {len(heads)} heads", *columns], *rows)
    found = np.array([beside_syn(one) for one in heads], object)
    rows = [[way[0, 0], *(f"{value:.2f}" for value in way[:, 1:].mean(0))] for way in found.swapaxes(0, 1)]
    print_table(["Mean of the heads", "Median error (mm)", "95 %", "White on FA > 0.2", "CPU seconds"], *rows)


if __name__ == "__main__":
    main(sys.argv[1:] or list(SCANS))
