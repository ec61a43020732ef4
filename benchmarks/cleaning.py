"""`--denoise` and `--unring` beside dipy, on one thread, and how far the results differ."""

import warnings

import nibabel as nib
import numpy as np
from dipy.denoise.gibbs import gibbs_removal
from dipy.denoise.localpca import mppca

from tractlapse.preprocess.mppca import denoised, patch_radius
from tractlapse.preprocess.ringing import unringed
from tractlapse.simulate.samples import scan_of
from tractlapse.simulate.schemes import multi_shell
from validation.common.measuring import DATA, print_table, seconds
from validation.common.simulated import rescan

SCANS = rescan(DATA, "prisma", 1), DATA / "clinical/sherbrooke_64dir.nii.gz"
SIDE = 18  # voxels of the cube that is denoised


def compared(name, ours, theirs, original):
    own, peer = ours(), theirs()
    difference = np.sqrt(np.mean((own - peer) ** 2) / np.mean((peer - original) ** 2))
    times = seconds(ours), seconds(theirs, 2)
    return [name, *(f"{one:.2f}" for one in times), f"{times[1] / times[0]:.1f}", f"{difference:.1e}"]


def denoising(series):
    cube = series[tuple(slice(max(0, (size - SIDE) // 2), (size + SIDE) // 2) for size in series.shape[:3])]
    data, radius = np.ascontiguousarray(np.moveaxis(cube, -1, 0)), patch_radius(cube.shape[3])
    return compared(
        f"MP-PCA, {len(data)} volumes",
        lambda: np.moveaxis(denoised(data, np.ones(data.shape[1:], bool)), 0, -1),
        lambda: mppca(cube, patch_radius=radius),
        cube,
    )


def unringing(series):
    stack = series[..., :20, 0].astype(float)
    return compared(
        f"Gibbs removal, slices of {stack.shape[0]} × {stack.shape[1]}",
        lambda: np.moveaxis(unringed(np.moveaxis(stack, 2, 0)), 0, 2),
        lambda: gibbs_removal(stack, inplace=False),
        stack,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scans = [nib.load(path).get_fdata(dtype=np.float32) for path in SCANS]
    shells = [scan_of(gradients=multi_shell({1000: count, 2000: count})).data for count in (50, 128)]
    simulated = [np.moveaxis(data, 0, -1).astype(np.float32) for data in shells]
    head = ["Work", "Seconds", "dipy", "Ratio", "RMS difference over the RMS removed"]
    print_table(head, *map(denoising, scans + simulated), *map(unringing, scans))
