"""A block of parallel white matter with the paper's normal diffusivities, for lesions whose every effect is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid, Volume, grid_around
from tractlapse.core.scan import AlignedScan, Gradients, Scan
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.visit import InPlace, Masks, View, occupancy
from tractlapse.models.restore import fit_restore
from tractlapse.simulate.acquisition import FREE_WATER, WHITE_SIGNAL, with_noise
from tractlapse.simulate.lesions import T1_CSF, T1_NOISE, T1_SHADING, T1_WHITE, Plaque, damaged
from tractlapse.simulate.schemes import single_shell

CORNERS = np.array([[-18.0, -30, -16], [26, 30, 16]])
CSF_FROM_X = 20.0
ALONG, ACROSS = np.array([0.0, 1, 0]), np.array([1.0, 0, 0])


@dataclass(frozen=True)
class Block:
    """Fibres run along y, and CSF lies to the right."""

    plaques: Sequence[Plaque]
    voxel_mm: float = 2.0
    snr: float = 30.0
    crossing: float = 0.0  # share of a second bundle, along x, wherever a fibre passes through a lesion
    seed: int = 0
    crossed_mm: tuple[float, float] | None = None  # the crossing fills only this shell about each lesion's centre
    crossing_degrees: float = 90.0
    outline_mm: float = 0.0  # by which the mask is too generous
    rim_share: float = 1.0  # of the damage, in each lesion's outermost millimetre

    def view(self) -> View:
        grid, random = grid_around(CORNERS, self.voxel_mm, 0), np.random.default_rng(self.seed)
        signal = with_noise(self._scan(grid).data.reshape(-1, np.prod(grid.shape)).T, self.snr, random)
        scan = AlignedScan.from_signal(grid, np.ones(grid.shape, bool), signal, _gradients())
        mask, t1w = self._anatomy(random)
        return View.of(fit_restore(scan), Masks(mask), InPlace(), t1w)

    def _scan(self, grid: Grid) -> Scan:
        gradients, shadow = _gradients(), np.zeros(grid.shape)
        for plaque in self.plaques:
            shadow = np.maximum(shadow, self._crossed(plaque, grid))
        across = np.sin(turn := np.radians(self.crossing_degrees)) * ACROSS + np.cos(turn) * ALONG
        crossing, fluid = self.crossing * shadow, _fluid(grid)
        tissue = _fibre(gradients, ALONG) * (1 - crossing) + _fibre(gradients, across) * crossing
        water = 2 * np.exp(-1e-3 * FREE_WATER * gradients.bvals)[:, None, None, None]
        scan = Scan(WHITE_SIGNAL * (tissue * (1 - fluid) + water * fluid), grid.affine, gradients)
        for plaque in self.plaques:
            deltas = np.array(DamageModel().forward(plaque.loss, plaque.demyelination))
            along = np.broadcast_to(ALONG, (*grid.shape, 3))
            scan = damaged(scan, _ball(plaque, plaque.radius_mm), along, *(self.rim_share * deltas))
            if self.rim_share != 1:
                scan = damaged(scan, _ball(plaque, plaque.radius_mm - 1), along, *((1 - self.rim_share) * deltas))
        return scan

    def _crossed(self, plaque: Plaque, grid: Grid) -> FloatArray:
        if self.crossed_mm is None:
            return np.asarray(occupancy(_ball(plaque, plaque.radius_mm), grid).max(1, keepdims=True))
        inner, outer = (occupancy(_ball(plaque, radius), grid) for radius in self.crossed_mm)
        return outer - inner

    def _anatomy(self, random: np.random.Generator) -> tuple[Volume, Volume]:
        grid = grid_around(CORNERS, 1.0, 0)
        lost, mask = _fluid(grid), np.zeros(grid.shape, bool)
        for plaque in self.plaques:
            share = occupancy(plaque.mask(np.eye(4), 0.5), grid)
            drawn = occupancy(_ball(plaque, plaque.radius_mm + self.outline_mm), grid) if self.outline_mm else share
            if self.rim_share != 1:
                inner = occupancy(_ball(plaque, plaque.radius_mm - 1), grid)
                share = self.rim_share * share + (1 - self.rim_share) * inner
            lost, mask = np.maximum(lost, share * plaque.loss), mask | (drawn >= 0.5)
        shading = 1 + T1_SHADING * grid.points()[:, 0].reshape(grid.shape)
        image = shading * (T1_WHITE + lost * (T1_CSF - T1_WHITE)) + random.normal(0, T1_NOISE, grid.shape)
        return Volume(mask, grid.affine), Volume(image.astype(np.float32), grid.affine)


def patient(number: int, voxel_mm: float = 2.0) -> Block:
    """One of a cohort with the paper's range of axonal loss, and lesions that fall anywhere on the voxels."""
    random = np.random.default_rng(number)
    x, y, z = random.uniform(-2, 2, 3).tolist()
    return Block([Plaque((x, y, z), random.uniform(4.5, 8), random.uniform(0.1, 0.66))], voxel_mm, seed=number)


def _ball(plaque: Plaque, radius_mm: float) -> Volume:
    return replace(plaque, radius_mm=radius_mm).mask(np.eye(4), 0.5)


def _gradients() -> Gradients:
    return single_shell(30, 1000.0, b0s=3)


def _fibre(gradients: Gradients, axis: FloatArray) -> FloatArray:
    normal = DamageModel()
    diffusivity = normal.normal_rd + (normal.normal_ad - normal.normal_rd) * (gradients.directions @ axis) ** 2
    return np.asarray(np.exp(-1e-3 * gradients.bvals * diffusivity)[:, None, None, None])


def _fluid(grid: Grid) -> FloatArray:
    return np.asarray(np.clip((grid.points()[:, 0] - CSF_FROM_X) / grid.voxel_mm[0] + 0.5, 0, 1).reshape(grid.shape))
