"""Motion correction beside dipy's `motion_correction`: speed and accuracy on one simulated scan, on one core."""

import logging
import time

import nibabel as nib
import numpy as np
from dipy.align import motion_correction
from dipy.core.gradients import gradient_table

from tractlapse.core.masking import find_head
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import Target, resample_to
from tractlapse.simulate.acquisition import Acquisition, head_grid
from tractlapse.simulate.artefacts import Artefacts, eddy_currents, head_motion, placement_error, simulate_artefacts
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import single_shell


def ours(scan):
    """From the scan as read to the corrected series, as dipy's function does."""
    correction = estimate_correction(scan, scan.gradients, find_head(scan).mask)
    resample_to(scan, correction, Target.own(scan.grid, np.ones(scan.grid.shape, bool)))
    return correction.motion.corrected_to_acquired


def dipys(scan):
    image = nib.Nifti1Image(np.moveaxis(scan.data, 0, -1).astype(np.float32), scan.affine)
    _, affines = motion_correction(image, gradient_table(scan.gradients.bvals, bvecs=scan.gradients.directions))
    return np.moveaxis(affines, -1, 0)


def main():
    logging.disable(logging.WARNING)  # dipy reports every stage
    gradients, grid = single_shell(12, 1000), head_grid(3.0)
    truth = Artefacts(head_motion(len(gradients), 3, 3), eddy_currents(gradients, grid, 1.5))
    scan = simulate_artefacts(Phantom(), Acquisition(gradients, grid), truth)
    points = grid.points(find_head(scan).mask)[::20]
    ours(scan)  # loads the compiled kernels
    print(
        f"| Motion correction, {len(gradients)} volumes of {' × '.join(map(str, grid.shape))} | CPU s | RMS error, mm |"
    )
    print("|---|---|---|")
    uncorrected = ("none", lambda scan: Artefacts().rest_to_acquired(len(scan.data)))
    for name, correct in (uncorrected, ("tractlapse, with the search for dropout", ours), ("dipy", dipys)):
        start = time.process_time()
        found = correct(scan)
        seconds = time.process_time() - start
        errors = placement_error(found, truth.rest_to_acquired(len(gradients)), points)
        print(f"| {name} | {seconds:.1f} | {np.sqrt(np.mean(errors**2)):.2f} |")


if __name__ == "__main__":
    main()
