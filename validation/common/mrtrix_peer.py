"""A test of one person's two scans, assembled from MRtrix 3 (Tournier et al. 2019).

MRtrix fits the tensors and fibre distributions, evens out their intensity, registers the pair to a midway space,
finds the fixels and tracks their connections. It cannot correct motion without FSL, so it is given our correction.
Sampling, smoothing and clusters are done here, because the tuning repeats them thousands of times.
`Midway` checks its sampling and its smoothing of fixels against MRtrix's own.
"""

import os
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from tractlapse.core.arrays import unmask
from tractlapse.core.masking import find_head
from tractlapse.core.scan import Scan
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import Target, resample_to

ORDERS = (2, 6)  # of the harmonics from which a fixel's density is read; the lower are less noisy
VOXEL_FWHM_MM, FIXEL_FWHM_MM = (4, 8, 12, 16), (10, 20, 40)
VOXEL_MM, LEAST_FA, STREAMLINES = 3.0, 0.2, 25_000
CONNECTED = 0.1  # the share of streamlines that joins two fixels in a cluster, as in `fixelfilter connect`
UNCHANGED = 5e-4  # of a voxel's mean signal: less than this is the spline's ringing, and is not fitted again
LEAST_WEIGHT = 0.01
SIGMA_A_FWHM = 1 / np.sqrt(8 * np.log(2))


def mrtrix(folder: Path, command: str, unless: str = "") -> None:
    """Runs one command, unless the file that it makes is there."""
    if not unless or not (folder / unless).exists():
        options = ["-quiet", "-force", "-nthreads", "0"]
        subprocess.run(command.split() + options, cwd=folder, check=True, env=os.environ | {"MRTRIX_RNG_SEED": "1"})


def _write(path: Path, data: np.ndarray, affine: np.ndarray) -> None:
    nib.save(nib.Nifti1Image(np.asarray(data, np.float32), affine), path)


def _read(folder: Path, name: str) -> np.ndarray:
    if name.endswith(".mif"):
        mrtrix(folder, f"mrconvert {name} converted.nii -strides 1,2,3")
        name = "converted.nii"
    return np.asarray(nib.load(folder / name, mmap=False).dataobj)


class Visit:
    """One corrected scan on its own grid. `maps` has a row for each voxel of `mask`: FA, then the harmonics."""

    def __init__(self, scan: Scan, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        head = find_head(scan)
        self.scan, self.folder = scan, folder
        self._correction = estimate_correction(scan, scan.gradients, head.mask, [], (), 1)
        self._target = Target.own(scan.grid, head.mask)
        corrected = resample_to(scan, self._correction, self._target)
        self._signal = corrected.packed * np.float32(corrected.scale)
        # MRtrix's time grows with the grid, so that is cut to the brain.
        corners = np.argwhere(corrected.mask)
        low, high = np.maximum(corners.min(0) - 2, 0), corners.max(0) + 3
        self.mask = corrected.mask[tuple(map(slice, low, high))]
        self.affine = scan.affine @ nib.affines.from_matvec(np.eye(3), low)
        np.savetxt(folder / "grad.b", np.c_[corrected.gradients.directions, corrected.gradients.bvals])
        _write(folder / "mask.nii", self.mask, self.affine)
        _write(folder / "dwi.nii", unmask(self._signal, self.mask), self.affine)
        # The subject's visits share the first one's response, or their densities would not be comparable.
        response = "dwi2response dhollander dwi.nii -grad grad.b -mask mask.nii ../wm.txt gm.txt csf.txt"
        mrtrix(folder, response, unless="../wm.txt")
        np.savetxt(folder / "shell.txt", np.loadtxt(folder.parent / "wm.txt")[-1:])
        if not (folder / "maps.npy").exists():
            np.save(folder / "maps.npy", self._fitted(self._signal))
        self.maps = np.load(folder / "maps.npy")
        _write(folder / "raw.nii", unmask(self.maps[:, 1:], self.mask), self.affine)
        mrtrix(folder, "mtnormalise raw.nii fod.nii -mask mask.nii -check_norm gain.nii", unless="gain.nii")
        assert np.allclose(nib.load(folder / "gain.nii").affine, self.affine, atol=0.01), "MRtrix reordered the voxels"
        self._gain = _read(folder, "gain.nii")[self.mask][:, None]
        self.maps[:, 1:] /= self._gain

    def _fitted(self, signal: np.ndarray) -> np.ndarray:
        # As an image of 100 columns, since NIfTI-1 has no side of over 32,767. Its last row repeats some voxels.
        rows = np.resize(signal, (-(-len(signal) // 100), 100, 1, signal.shape[1]))
        _write(self.folder / "some.nii", rows, np.eye(4))
        mrtrix(self.folder, "dwi2tensor some.nii -grad grad.b tensor.mif")
        mrtrix(self.folder, "tensor2metric tensor.mif -fa some_fa.nii")
        mrtrix(self.folder, f"dwi2fod csd some.nii -grad grad.b shell.txt some_fod.nii -lmax {ORDERS[-1]}")
        fa, fod = (_read(self.folder, name) for name in ("some_fa.nii", "some_fod.nii"))
        return np.nan_to_num(np.c_[fa.ravel().clip(0, 1), fod.reshape(fa.size, -1)])[: len(signal)]

    def maps_with(self, data: np.ndarray) -> np.ndarray:
        """The maps if the scan held `data`, which takes over its correction and its gain."""
        corrected = resample_to(replace(self.scan, data=data), self._correction, self._target)
        signal, maps = corrected.packed * np.float32(corrected.scale), self.maps.copy()
        changed = np.abs(signal - self._signal).mean(1) > UNCHANGED * self._signal.mean(1) + corrected.scale
        if changed.any():
            maps[changed] = self._fitted(signal[changed])
            maps[changed, 1:] /= self._gain[changed]
        return maps

    def sampler(self, points: np.ndarray) -> sparse.csr_array:
        """Trilinear interpolation of `maps` at world points. A row adds up to less than 1 where the mask ends."""
        voxels = nib.affines.apply_affine(np.linalg.inv(self.affine), points)
        corners = np.floor(voxels).astype(int)[:, None] + list(product((0, 1), repeat=3))
        weights = (1 - np.abs(corners - voxels[:, None])).prod(2)
        numbers = np.pad(unmask(np.arange(1, len(self.maps) + 1), self.mask), 1)
        columns = numbers[tuple(np.moveaxis(np.clip(corners + 1, 0, np.array(numbers.shape) - 1), 2, 0))] - 1
        rows, held = np.indices(columns.shape)[0], columns >= 0
        return sparse.csr_array((weights[held], (rows[held], columns[held])), (len(points), len(self.maps)))


@dataclass(frozen=True)
class Analysis:
    measure: str
    fwhm_mm: int
    over: str  # each smoothed difference is divided by nothing, by the noise that its weights leave, or by the level


@dataclass(frozen=True)
class Smoother:
    mean: Callable[[np.ndarray], np.ndarray]  # the weighted mean around each site
    noise: np.ndarray  # what that leaves of independent noise, but for a factor


@dataclass(frozen=True)
class Sites:
    """Voxels or fixels: where each lies in the follow-up, which are neighbours, and a smoother for each FWHM."""

    points: np.ndarray
    neighbours: sparse.csr_array
    smoothers: dict[int, Smoother]

    def clusters(self, beyond: np.ndarray, least: int = 1) -> list[np.ndarray]:
        """The members of each cluster of at least `least` of the sites `beyond` a threshold."""
        chosen = np.flatnonzero(beyond)
        if len(chosen) < least:
            return []
        labels = connected_components(self.neighbours[chosen][:, chosen], directed=False)[1]
        return [chosen[labels == label] for label in np.flatnonzero(np.bincount(labels) >= least)]

    def largest(self, beyond: np.ndarray) -> int:
        chosen = np.flatnonzero(beyond)
        labels = connected_components(self.neighbours[chosen][:, chosen], directed=False)[1]
        return int(np.bincount(labels).max(initial=0))


def _voxel_sites(white: np.ndarray, points: np.ndarray) -> Sites:
    """Smoothed within the white matter, and joined by their faces."""
    (box,) = ndimage.find_objects(white.astype(int))
    inside, ones = white[box], np.ones(len(points), np.float32)

    def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(unmask(values, inside), sigma, mode="constant", truncate=3)[inside]

    def smoother(sigma: float) -> Smoother:
        total = blurred(ones, sigma)
        return Smoother(lambda values: blurred(values, sigma) / total, np.sqrt(blurred(ones, sigma / 2**0.5)) / total)

    pairs = cKDTree(np.argwhere(white)).query_pairs(1.1, output_type="ndarray")
    touching = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), (len(points), len(points)))
    return Sites(points, touching, {fwhm: smoother(fwhm * SIGMA_A_FWHM / VOXEL_MM) for fwhm in VOXEL_FWHM_MM})


def _fixel_sites(links: sparse.coo_array, centres: np.ndarray, points: np.ndarray) -> Sites:
    """A fixel's weight is the share of streamlines that lead to it, times a Gaussian of its distance."""
    centres = centres.astype(np.float32)
    squared, smoothers = np.square(centres[links.row] - centres[links.col]).sum(1), {}
    for fwhm in FIXEL_FWHM_MM:
        weights = links.data * np.exp(-squared / np.float32(2 * (fwhm * SIGMA_A_FWHM) ** 2))
        kept = weights >= LEAST_WEIGHT
        rows, weights = links.row[kept], weights[kept]
        weights /= np.bincount(rows, weights)[rows]
        matrix = sparse.csr_array((weights, (rows, links.col[kept])), links.shape)
        smoothers[fwhm] = Smoother(matrix.dot, np.sqrt(matrix.power(2).sum(1)).clip(1e-6))
    return Sites(points, links.tocsr() >= CONNECTED, smoothers)


class Midway:
    """Two visits, registered by their fibre distributions. Disease keeps the healthy pair's registration and fixels."""

    def __init__(self, baseline: Visit, followup: Visit) -> None:
        self.visits = baseline, followup
        self.folder = baseline.folder.with_name(f"{baseline.folder.name}-{followup.folder.name}")
        self.folder.mkdir(exist_ok=True)
        self._register()
        affine = nib.load(self.folder / "to1.nii").affine
        fields = [np.nan_to_num(_read(self.folder, f"to{number}.nii"), nan=1e4) for number in (1, 2)]
        white = self._white_matter(fields)
        _write(self.folder / "white.nii", white, affine)
        homes, directions, links = self._fixels()

        self._at_voxels = [visit.sampler(field[white]) for visit, field in zip(self.visits, fields, strict=True)]
        self._at_fixels = [visit.sampler(field[homes]) for visit, field in zip(self.visits, fields, strict=True)]
        self._along = [_harmonics(_turned(directions, field, homes, affine)) for field in fields]
        self.voxels = _voxel_sites(white, fields[1][white])
        self.fixels = _fixel_sites(links, nib.affines.apply_affine(affine, np.transpose(homes)), fields[1][homes])
        self._before = self._measures(0, baseline.maps)
        self._divisors = {}
        for measure, after in self._measures(1, followup.maps).items():
            for fwhm, smoother in self.sites(measure).smoothers.items():
                level = smoother.mean((self._before[measure] + after).astype(np.float32))
                floored = np.maximum(level, np.median(level[level > 0]) / 2)
                self._divisors[measure, fwhm] = {"nothing": 1, "noise": smoother.noise, "level": floored}
        self._check()

    def _register(self) -> None:
        one, two = (f"../{visit.folder.name}" for visit in self.visits)
        images = f"{one}/fod.nii {two}/fod.nii -mask1 {one}/mask.nii -mask2 {two}/mask.nii"
        stages = "-type rigid_nonlinear -rigid_scale 0.5,1 -rigid_lmax 2 -nl_scale 0.5,1 -nl_lmax 2,2 -nl_niter 10,10"
        mrtrix(self.folder, f"mrregister {images} {stages} -nl_warp_full warp.mif", unless="warp.mif")
        if (self.folder / "mean.mif").exists():
            return
        mrtrix(self.folder, "dirgen 60 ../axes.txt -restarts 1", unless="../axes.txt")
        for number, home in enumerate((one, two), 1):
            mrtrix(self.folder, f"warpconvert warp.mif warpfull2deformation to.mif -midway_space -from {number}")
            mrtrix(
                self.folder, f"mrgrid to.mif regrid fine.mif -voxel {VOXEL_MM} -interp linear -oversample 1 -fill nan"
            )
            mrtrix(self.folder, f"mrconvert fine.mif to{number}.nii -strides 1,2,3,4")
            warp = f"-warp to{number}.nii -interp linear -reorient_fod yes -directions ../axes.txt"
            mrtrix(self.folder, f"mrtransform {home}/fod.nii {warp} fod{number}.mif")
        mrtrix(self.folder, "mrmath fod1.mif fod2.mif mean mean.mif")

    def _white_matter(self, fields: list[np.ndarray]) -> np.ndarray:
        """Without the rim of what both scans cover, whose artefacts would set the threshold."""
        covered, fa = np.ones(fields[0].shape[:3], bool), np.zeros(fields[0].shape[:3])
        for visit, field in zip(self.visits, fields, strict=True):
            sampler = visit.sampler(field.reshape(-1, 3))
            covered &= sampler.sum(1).reshape(fa.shape) > 0.999
            fa += (sampler @ visit.maps[:, 0]).reshape(fa.shape) / 2
        return ndimage.binary_erosion(covered) & (fa > LEAST_FA)

    def _fixels(self) -> tuple[tuple[np.ndarray, ...], np.ndarray, sparse.coo_array]:
        """Each fixel's voxel and direction, and the share of its streamlines that reach each other fixel."""
        home = self.folder
        mrtrix(home, "sh2peaks mean.mif peaks.mif -mask white.nii -num 3 -threshold 0.1", unless="peaks.mif")
        mrtrix(home, "peaks2fixel peaks.mif fixels -dataname peak.mif", unless="fixels")
        seeds = f"-seed_image white.nii -mask white.nii -select {STREAMLINES} -step 1.5 -angle 40 -minlength 15"
        mrtrix(home, f"tckgen mean.mif tracks.tck -algorithm SD_Stream {seeds}", unless="tracks.tck")
        mrtrix(home, "fixelconnectivity fixels tracks.tck matrix", unless="matrix")
        counts, firsts = np.moveaxis(_read(home, "fixels/index.mif").astype(int), -1, 0)
        in_order = np.argsort(firsts[counts > 0])
        homes = np.repeat(np.argwhere(counts > 0)[in_order], counts[counts > 0][in_order], 0)
        lengths = _read(home, "matrix/index.mif").reshape(len(homes), 2)[:, 0].astype(int)
        others, shares = (_read(home, f"matrix/{name}.mif").ravel() for name in ("fixels", "values"))
        rows = np.repeat(np.arange(len(homes)), lengths)
        links = sparse.coo_array((shares, (rows, others.astype(int))), (len(homes), len(homes)))
        return tuple(homes.T), _read(home, "fixels/directions.mif").reshape(-1, 3), links

    def _measures(self, visit: int, maps: np.ndarray) -> dict[str, np.ndarray]:
        """FA, and the apparent fibre density: the distribution's amplitude along a fixel (Raffelt et al. 2012).

        Dividing it by the voxel's total density removes what is left of the coil's gain.
        """
        terms = (self._at_fixels[visit] @ maps[:, 1:]) * self._along[visit]
        densities = {f"Fibre density, order {n}": terms[:, : (n + 1) * (n + 2) // 2].sum(1) for n in ORDERS}
        shares = {f"{name}, over the voxel's": one / terms[:, 0].clip(0.01) for name, one in densities.items()}
        return {"FA": self._at_voxels[visit] @ maps[:, 0], **shares, **densities}

    def _check(self) -> None:
        peaks, fwhm = _read(self.folder, "fixels/peak.mif").ravel(), FIXEL_FWHM_MM[1]
        both = [list(self._measures(n, visit.maps).values())[-1] for n, visit in enumerate(self.visits)]
        assert np.corrcoef(np.mean(both, 0), peaks)[0, 1] > 0.95, "the densities are not MRtrix's"
        least = LEAST_WEIGHT / (fwhm * SIGMA_A_FWHM * np.sqrt(2 * np.pi))  # MRtrix's Gaussian has an area of 1
        smooth = f"fixelfilter fixels/peak.mif smooth fixels/smooth.mif -matrix matrix -fwhm {fwhm} -minweight {least}"
        mrtrix(self.folder, smooth, unless="fixels/smooth.mif")
        theirs, ours = _read(self.folder, "fixels/smooth.mif").ravel(), self.fixels.smoothers[fwhm].mean(peaks)
        assert np.allclose(ours[ours > 0], theirs[ours > 0], rtol=0.02), "the smoothing is not MRtrix's"

    def sites(self, measure: str) -> Sites:
        return self.voxels if measure == "FA" else self.fixels

    def z(self, data: np.ndarray | None = None) -> dict[Analysis, np.ndarray]:
        """Each smoothed difference, less its median and in its own robust SDs. `data` stands in for the follow-up's."""
        followup, scores = self.visits[1], {}
        for measure, after in self._measures(1, followup.maps if data is None else followup.maps_with(data)).items():
            change = (after - self._before[measure]).astype(np.float32)
            change -= np.median(change)
            for fwhm, smoother in self.sites(measure).smoothers.items():
                smoothed = smoother.mean(change)
                for over, divisor in self._divisors[measure, fwhm].items():
                    values = smoothed / divisor
                    scores[Analysis(measure, fwhm, over)] = values / (1.4826 * np.median(np.abs(values[values != 0])))
        return scores


def _turned(directions: np.ndarray, field: np.ndarray, homes: tuple[np.ndarray, ...], affine: np.ndarray) -> np.ndarray:
    """Directions of the midway space as they run in a visit, by the Jacobian of its `field`."""
    jacobians = np.stack([slope[homes] for slope in np.gradient(field, axis=(0, 1, 2))], -1)
    return np.einsum("nij,nj->ni", jacobians @ np.linalg.inv(affine[:3, :3]), directions)


def _harmonics(directions: np.ndarray) -> np.ndarray:
    return real_sh_tournier(ORDERS[-1], *cart2sphere(*directions.T)[1:], legacy=False)[0]
