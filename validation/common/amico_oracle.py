"""AMICO's Watson-NODDI fit, an outside answer for ours. It runs in its own process, to keep its cache out of home."""

import os
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np


def real_white_matter(data):
    """The real two-shell slices where dipy's FA exceeds 0.3, less the mask's two outer voxels, which hold noise."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel
    from scipy import ndimage

    from tractlapse.core.scan import AlignedScan
    from tractlapse.core.subjects import RunFiles, Source
    from tractlapse.io.imaging.images import read_volume
    from tractlapse.io.imaging.scans import read_scan
    from tractlapse.settings.inputs import Reading

    image, bval, bvec = (Source(data / f"multishell/b1k_b2k.{ending}") for ending in ("nii.gz", "bval", "bvec"))
    scan = read_scan([RunFiles(image, (bval, bvec))], Reading())
    mask = read_volume(data / "multishell/b1k_b2k_mask.nii.gz").data > 0
    mask = ndimage.binary_erosion(mask, iterations=2, axes=(0, 1))
    table = gradient_table(scan.gradients.bvals, bvecs=scan.gradients.directions)
    mask[mask] = TensorModel(table).fit(scan.data[:, mask].T).fa > 0.3
    return AlignedScan.from_signal(scan.grid, mask, scan.data[:, mask].T, scan.gradients)


def amico_maps(scan, folder):
    """ndi, odi and fwf at the scan's voxels, and the CPU seconds of the fit alone."""
    image = nib.Nifti1Image(scan.signal()[:, None, None], np.eye(4))
    nib.save(image, folder / "dwi.nii")
    table = np.c_[scan.gradients.directions, scan.gradients.bvals]
    np.savetxt(folder / "dwi.scheme", table, header="VERSION: BVECTOR", comments="")
    environment = os.environ | {"DIPY_HOME": str(folder)}
    subprocess.run([sys.executable, __file__], cwd=folder, env=environment, check=True, capture_output=True)
    return dict(np.load(folder / "amico.npz"))


if __name__ == "__main__":
    import amico

    amico.lut.precompute_rotation_matrices(12, 500)
    run = amico.Evaluation(str(Path.cwd()), ".")
    run.set_config("nthreads", 1)
    run.load_data("dwi.nii", "dwi.scheme")
    run.set_model("NODDI")
    run.generate_kernels(regenerate=True)
    run.load_kernels()
    start = time.process_time()
    run.fit()
    seconds = time.process_time() - start
    maps = dict(zip((name.lower() for name in run.model.maps_name), run.RESULTS["MAPs"][:, 0, 0].T, strict=True))
    np.savez("amico.npz", seconds=seconds, **maps)
