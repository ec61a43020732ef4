"""Lesions of real shapes with a rim of their own, planted in one person's real scan and real T1w."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid, Volume, grid_around, inverse, transform
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.masks import cropped
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.placing import around_brain
from tractlapse.lesions.visit import OFFSETS, InPlace, Masks, View
from tractlapse.models.tensor import TensorField
from tractlapse.registration.multimodal import Anatomy, register_anatomy
from tractlapse.simulate.lesions import T1_CSF, T1_WHITE
from validation.common.lesion_shapes import Real, fitted, fitted_scan, sites
from validation.common.measuring import DATA

FINE_MM, FAR_MM = 0.5, -9.0
T1_BLUR = 0.3  # σ in voxels, beyond the voxel itself

Damage = Callable[[FloatArray], FloatArray]  # the share of the core's, from the depth under the true surface


def real_shapes(count: int) -> list[Volume]:
    """Depths in mm under the smoothed surfaces of patients' single lesions, each about its own centre.

    The lesions of 300 to 1,500 mm³ and up to 20 mm long shaped the method, and so are left out.
    """
    shapes = []
    for number in range(1, 7):
        parts = ndimage.label(read_volume(DATA / f"lesions/patient0{number}_lesions.nii.gz").data > 0.5)[0]
        for label, box in enumerate(ndimage.find_objects(parts), 1):
            own = parts[box] == label
            seen = 300 <= own.sum() <= 1500 and max(own.shape) <= 20
            if 200 <= own.sum() <= 4000 and max(own.shape) <= 32 and not seen and len(shapes) < count:
                fine = ndimage.gaussian_filter(np.kron(np.pad(own, 5), np.ones((2, 2, 2))), 1.5) > 0.5
                depth = ndimage.distance_transform_edt(fine) - ndimage.distance_transform_edt(~fine)
                depth = ndimage.gaussian_filter(FINE_MM * (depth - 0.35 * np.sign(depth)), 0.7)
                affine = np.diag([FINE_MM] * 3 + [1])
                affine[:3, 3] = -FINE_MM * np.argwhere(fine).mean(0)
                shapes.append(Volume((depth - FAR_MM).astype(np.float32), affine))
    return shapes


@dataclass(frozen=True)
class Host:
    real: Real
    anatomy: Anatomy
    centres: FloatArray

    @classmethod
    def load(cls, count: int, seed: int = 0) -> "Host":
        real = fitted_scan(DATA / "clinical/elition_dwi")
        anatomy = register_anatomy(real.head, read_volume(DATA / "clinical/elition_T1w.nii.gz"))
        box = anatomy.image.grid.to_voxel(real.head.grid.points(real.head.mask))
        keep = np.zeros(anatomy.image.grid.shape, bool)
        keep[tuple(slice(max(int(low), 0), int(high)) for low, high in zip(box.min(0), box.max(0), strict=True))] = True
        return cls(real, replace(anatomy, image=cropped(anatomy.image, keep)), sites(real, count, seed))

    def view(
        self,
        shapes: Sequence[Volume],
        loss: float,
        damage: Damage,
        generous_mm: float = 0,
        rough_mm: float = 0,
        t1_mm: float = 0,
        t1_blur: float = T1_BLUR,
    ) -> View:
        """The outline is drawn on the T1w, and is carried to the scan as the command does."""
        real, image, random = self.real, self.anatomy.image, np.random.default_rng(0)
        if t1_mm:
            grid = grid_around(transform(image.affine, np.array([(0, 0, 0), image.grid.shape])), t1_mm, 0)
            image = image.smoothed(0.3 * t1_mm).resampled(grid)
        signal, t1w = real.scan.data.astype(np.float32), image.data.astype(np.float32)
        drawn, touched = np.zeros(t1w.shape, bool), np.zeros(real.scan.grid.shape, bool)
        (delta_ad, delta_rd), gradients = DamageModel().forward(loss), real.scan.gradients
        for shape, centre in zip(shapes, self.centres, strict=False):
            voxels, depths = _depths(shape, centre, real.scan.grid)
            along = (gradients.directions @ real.tensors.v1.data[voxels].T) ** 2
            rise = 1e-3 * gradients.bvals[:, None] * (delta_rd + (delta_ad - delta_rd) * along)
            signal[(slice(None), *voxels)] *= np.exp(-rise[..., None] * damage(depths)).mean(-1)
            touched[voxels] = True

            voxels, depths = _depths(shape, self.anatomy.shifts.undistorted(centre[None])[0], image.grid)
            box = tuple(slice(side.min(), side.max() + 1) for side in voxels)
            sides = t1w[box].shape
            share = ndimage.gaussian_filter(damage(depths).mean(1).reshape(sides), t1_blur)
            t1w[box] *= 1 - share * loss * (1 - T1_CSF / T1_WHITE)
            wobble = ndimage.gaussian_filter(random.standard_normal(sides), 2 / image.grid.voxel_mm)
            drawn[box] |= depths.mean(1).reshape(sides) + generous_mm + rough_mm * wobble / wobble.std() > 0

        tensors, touched = real.tensors, touched & real.head.mask
        components = tensors.components.copy()
        components[touched[tensors.mask]] = fitted(replace(real.scan, data=signal), touched).components
        mask = self.anatomy.carried(cropped(Volume(drawn, inverse(self.anatomy.to_scan) @ image.affine)))
        shown = around_brain(replace(self.anatomy, image=Volume(t1w, image.affine)), real.head).image
        return View.of(TensorField(tensors.grid, tensors.mask, components, tensors.bval), Masks(mask), InPlace(), shown)


def _depths(shape: Volume, centre: FloatArray, grid: Grid) -> tuple[tuple[FloatArray, ...], FloatArray]:
    """The box of voxels around a shape at `centre`, and the depths at 31 points in each."""
    corners = grid.to_voxel(shape.grid.points(shape.data > -FAR_MM - 2.5) + centre)
    low, high = np.maximum(corners.min(0), 0).astype(int), np.minimum(corners.max(0) + 1, grid.shape).astype(int)
    voxels = np.argwhere(np.ones(high - low)) + low
    points = transform(grid.affine, (voxels[:, None] + OFFSETS[::2]).reshape(-1, 3)) - centre
    return tuple(voxels.T), shape.sample(points).reshape(len(voxels), -1) + FAR_MM
