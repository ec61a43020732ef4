"""Outlines drawn on a real T1w: the registration, the scan's distortion, the T1w's references, and strangers."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume, inverse, transform
from tractlapse.core.masking import find_head
from tractlapse.core.scan import Head
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.scans import read_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.lesions.analysis import measure_lesions
from tractlapse.lesions.hypointensity import T1Scale
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.placing import around_brain
from tractlapse.lesions.tables import tabulate
from tractlapse.lesions.visit import Masks, View, occupancy
from tractlapse.registration.multimodal import Anatomy, register_anatomy
from tractlapse.settings.inputs import Reading
from validation.common.lesion_shapes import DAMAGE, Real, balls, fitted_scan, sites, view_of
from validation.common.measuring import DATA

STRANGERS = (
    "awkward/philips_32dir",
    "awkward/distorted_AP",
    "clinical/sherbrooke_64dir",
    "clinical/uih_PA",
    "rescans/sub-prisma/ses-1/dwi/sub-prisma_ses-1_dwi",
    "rescans/sub-canon/ses-1/dwi/sub-canon_ses-1_dwi",
)
BEND_MM, BEND_WIDTH_MM = 6.0, 25.0
LOSS = 0.3


def spread(lengths: FloatArray) -> str:
    return f"{np.median(np.abs(lengths)):.1f} mm, at most {np.abs(lengths).max():.1f}"


def bend(head: Head, points: FloatArray) -> FloatArray:
    """A distortion from back to front, centred over the eyes, in mm."""
    brain = head.grid.points(head.mask)
    centre = np.array([brain[:, 0].mean(), np.percentile(brain[:, 1], 90), np.median(brain[:, 2])])
    return np.asarray(BEND_MM * np.exp(-0.5 * ((points - centre) ** 2).sum(1) / BEND_WIDTH_MM**2))


def bent(head: Head, strides: int = 1) -> Head:
    """With the signal piled up where it is squeezed. Strides of 2 also make its voxels twice as large."""
    field = bend(head, head.grid.points()).reshape(head.grid.shape)
    points = head.grid.points() + np.outer(field, head.affine[:3, 1] / head.grid.voxel_mm[1])
    stretch = 1 + np.gradient(field, head.grid.voxel_mm[1], axis=1)
    mask, b0, dwi = (
        ndimage.gaussian_filter(Volume(image, head.affine).sample(points).reshape(field.shape), 0.6 * (strides - 1))
        for image in (head.mask, head.b0, head.dwi)
    )
    thin = (slice(None, None, strides),) * 3
    affine = head.affine @ np.diag([strides] * 3 + [1])
    return Head(affine, mask[thin] > 0.5, (b0 * stretch)[thin], (dwi * stretch)[thin])


def placed(anatomy: Anatomy, points: FloatArray) -> FloatArray:
    moved = transform(anatomy.to_scan, points)
    return anatomy.shifts.distorted(moved) if anatomy.shifts else moved


def geometry(real: Real, t1w: Volume, anatomy: Anatomy) -> None:
    assert anatomy.shifts
    white = real.scan.grid.points(ndimage.binary_erosion(real.tensors.fa.data > 0.3))
    drawn = transform(inverse(anatomy.to_scan), anatomy.shifts.undistorted(white))
    print("| In white matter | Median, and largest |\n|---|---|")
    print(f"| The two files' worlds differ by | {spread(np.linalg.norm(drawn - white, axis=1))} |")
    print(f"| The scan is distorted by | {spread(anatomy.shifts.at(white))} |")
    again, truth = register_anatomy(bent(real.head), t1w), white
    for _ in range(8):
        truth = white - np.outer(bend(real.head, truth), anatomy.shifts.direction)
    near = bend(real.head, truth) > 2
    for name, one in (("rigid", replace(again, shifts=None)), ("with the field", again)):
        error = np.linalg.norm(placed(one, drawn) - truth, axis=1)[near]
        print(f"| Error where over 2 mm of distortion was added, {name} | {spread(error)} |")


def outlines(real: Real, anatomy: Anatomy) -> None:
    centres, image = sites(real, 12), around_brain(anatomy, real.head).image
    mask = balls(centres, 6)
    view = view_of(real, mask, DAMAGE)
    scale = T1Scale.of(view, image)
    healthy = [100 * scale.loss(balls(centre[None], 5).grid.points(balls(centre[None], 5).data)) for centre in centres]
    print(f"\nCSF has {scale.fluid_share:.2f} of white matter's intensity. ", end="")
    print(f"Healthy white matter reads as a loss of {np.sort(healthy).round()} %.")
    darker = Volume(image.data * (1 - LOSS * (1 - scale.fluid_share) * occupancy(mask, image.grid)), image.affine)
    print("\n| Outline | Core ΔAD | Core ΔRD | Loss from the T1w |\n|---|---|---|---|")
    # The second takes the files' worlds for one, as if the head had not moved between the scans.
    for name, drawn in (("On the scan", mask), ("Off by the head's movement", anatomy.carried(mask))):
        seen = View.of(view.tensors, Masks(drawn), view.placement, darker if drawn is mask else None)
        core = tabulate(measure_lesions({"": seen}), "", DamageModel()).patient[0]
        print(
            f"| {name} | {core['delta_ad']:.2f} | {core['delta_rd']:.2f} | {core.get('axonal_loss_t1', np.nan):.0f} |"
        )


def strangers(real: Real, t1w: Volume, anatomy: Anatomy) -> None:
    # Grey matter brighter than white, and dark CSF, as in a FLAIR.
    levels = np.percentile(anatomy.image.sample(real.head.grid.points(real.head.mask)), (3, 35, 85))
    flair = Volume(np.interp(t1w.data, [0, *levels], [0, 0.1, 1, 0.75]).astype(np.float32), t1w.affine)
    found = {
        "Its own": anatomy,
        "Its own, distorted and at 4 mm": register_anatomy(bent(real.head, 2), t1w),
        "Its own, with the T1w remapped like a FLAIR": register_anatomy(real.head, flair),
    }
    for stem in STRANGERS:
        head = find_head(read_scan([run_beside(DATA / f"{stem}.nii.gz")], Reading()))
        found[stem.rsplit("/")[-1]] = register_anatomy(head, t1w)
    print("\n| Scan | Correlation | Of the folds | Accepted |\n|---|---|---|---|")
    for name, one in found.items():
        print(f"| {name} | {one.correlation:.2f} | {one.detail if one.shifts else np.nan:.2f} | {one.trusted} |")


def main() -> None:
    real, t1w = fitted_scan(DATA / "clinical/elition_dwi"), read_volume(DATA / "clinical/elition_T1w.nii.gz")
    anatomy = register_anatomy(real.head, t1w)
    for part in (geometry, strangers):
        part(real, t1w, anatomy)
    outlines(real, anatomy)


if __name__ == "__main__":
    main()
