"""Disease planted in real scans through a model of compartments, which shares nothing with the test of change.

White matter follows the standard model (Novikov et al. 2019): sticks that hold the share f of the water, in a medium
that is hindered across them by their tortuosity, D⊥ = D∥ (1 − f). A disease changes the model of one pathway, and
the difference that this makes is added to the scan, which so keeps its own noise and its crossing fibres.
"""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from scans import Scan
from scipy import ndimage, optimize

FAN_DEGREES = 18.0
GREY, FLUID = 0.8, 3.0  # µm²/ms


@dataclass(frozen=True)
class Fibre:
    axons: float = 0.6  # f
    inside: float = 1.9  # µm²/ms, along the axons
    outside: float = 1.4  # along them, between them
    unwrapped: float = 0.0  # added across them, between them
    scarred: float = 0.0  # the share that has given way to isotropic cells with the same mean signal


HEALTHY = Fibre()


def fibre_loss(share: float) -> Fibre:
    """Gliosis fills in. No diffusivity gives it away."""
    return Fibre(scarred=share)


def axon_loss(share: float) -> Fibre:
    """Water takes the axons' place, and is less hindered."""
    return Fibre(axons=HEALTHY.axons * (1 - share))


def demyelination(share: float) -> Fibre:
    """The axons stay. With all myelin gone, the water between them would not be hindered at all."""
    return Fibre(unwrapped=share * HEALTHY.outside * HEALTHY.axons)


def wallerian(share: float) -> Fibre:
    """Early degeneration: beads and debris slow diffusion along the axons."""
    return Fibre(inside=HEALTHY.inside * (1 - share))


@dataclass(frozen=True)
class Site:
    """One pathway in one scan: its voxels, its direction in each, and how much of their signal is its own."""

    mask: np.ndarray
    tangents: np.ndarray  # (voxels, 3)
    amounts: np.ndarray  # (voxels,)

    @classmethod
    def fitted(cls, scan: Scan, mask: np.ndarray, tangents: np.ndarray) -> "Site":
        """Each voxel is the pathway, fibres at 55° and 90° to it, grey matter and fluid."""
        tangents, signal = tangents[mask], ndimage.gaussian_filter(scan.data, (*(1.2 / scan.voxel_mm), 0))[mask]
        others = [*_ring(tangents, 55, 6), *_ring(tangents, 90, 8)[:4]]
        columns = np.stack([_signal(scan, one, HEALTHY) for one in (tangents, *others)], -1)
        isotropic = np.exp(-scan.bvals[:, None] / 1000 * [GREY, FLUID])
        amounts = [optimize.nnls(np.c_[own, isotropic], one)[0][0] for own, one in zip(columns, signal, strict=True)]
        return cls(mask, tangents, np.array(amounts))

    def diseased(self, scan: Scan, fibre: Fibre) -> Scan:
        data, change = scan.data.copy(), _signal(scan, self.tangents, fibre) - _signal(scan, self.tangents, HEALTHY)
        data[self.mask] = np.maximum(data[self.mask] + self.amounts[:, None] * change, 0)
        return replace(scan, data=data)


def with_mass(scan: Scan, centre: np.ndarray, radius_mm: float, diffusivity: float = 1.1) -> tuple[Scan, np.ndarray]:
    """The scan with a ball of isotropic tumour, and that ball.

    Tissue that lay at the distance r now lies at ∛(r³ + R³), since it cannot be squeezed, less a taper to the skull.
    """
    offsets = nib.affines.apply_affine(scan.affine, np.moveaxis(np.indices(scan.data.shape[:3]), 0, -1)) - centre
    distance = np.linalg.norm(offsets, axis=-1).clip(1e-6)
    pushed = (distance - np.cbrt(np.maximum(distance**3 - radius_mm**3, 0))) * np.exp(-((distance / 45) ** 4))
    source = centre + offsets * (1 - pushed / distance)[..., None]
    voxels = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(scan.affine), source), -1, 0)
    data = np.stack([ndimage.map_coordinates(one, voxels, mode="nearest") for one in np.moveaxis(scan.data, -1, 0)], -1)
    ball = distance <= radius_mm
    level = 1.3 * np.median(scan.data[ball][:, scan.bvals < 100])
    noise = np.random.default_rng(0).normal(0, 0.015 * level, (2, ball.sum(), len(scan.bvals)))
    data[ball] = np.hypot(level * np.exp(-scan.bvals / 1000 * diffusivity) + noise[0], noise[1])
    return replace(scan, data=np.maximum(data, 0)), ball


def _ring(axes: np.ndarray, degrees: float, count: int) -> list[np.ndarray]:
    """`count` directions at this angle around each of `axes`."""
    first = np.cross(axes, np.eye(3)[np.abs(axes).argmin(1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second, angle = np.cross(axes, first), np.radians(degrees)
    turns = 2 * np.pi * np.arange(count) / count
    return [np.cos(angle) * axes + np.sin(angle) * (np.cos(one) * first + np.sin(one) * second) for one in turns]


def _signal(scan: Scan, axes: np.ndarray, fibre: Fibre) -> np.ndarray:
    """(voxels, volumes), 1 at b = 0, of fibres that fan around each of `axes`."""
    b, across = scan.bvals / 1000, fibre.outside * (1 - fibre.axons) + fibre.unwrapped

    def at(squared_cosines: np.ndarray) -> np.ndarray:
        between = np.exp(-b * (across + (fibre.outside - across) * squared_cosines))
        return fibre.axons * np.exp(-b * fibre.inside * squared_cosines) + (1 - fibre.axons) * between

    signal = np.mean([at((one @ scan.gradients.T) ** 2) for one in (axes, *_ring(axes, FAN_DEGREES, 5))], axis=0)
    spherical_mean = at(((np.arange(50)[:, None] + 0.5) / 50) ** 2).mean(0)
    return (1 - fibre.scarred) * signal + fibre.scarred * spherical_mean
