"""Accuracy of motion, eddy-current, dropout and distortion correction, on the simulator and on real scans.

usage: validate_correction.py [simulated] [residuals] [distortion] [pairs]     (no name: all of them)
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from tractlapse.core.masking import find_head, shrunk
from tractlapse.io.imaging.scans import read_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import Target, correct_head, resample_to
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.acquisition import Acquisition, head_grid
from tractlapse.simulate.artefacts import (
    Artefacts,
    eddy_currents,
    head_motion,
    placement_error,
    random_dropouts,
    simulate_artefacts,
)
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import multi_shell, q_space_grid, single_shell
from validation.common.measuring import DATA
from validation.common.simulated import rescan

SCHEMES = {
    "12 directions, b = 1500": single_shell(12, 1500),
    "30 directions, b = 1000": single_shell(30, 1000, 3),
    "20 + 30 + 30 at b = 1000, 3000, 7000": multi_shell({1000: 20, 3000: 30, 7000: 30}, 3),
    "Grid of 257, b up to 7000": q_space_grid(),
}


def awkward(name):
    return DATA / f"awkward/{name}.nii.gz"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def heading(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def simulated():
    heading("Scheme", "Still head moved, mm", "Before, mm", "After, mm", "Lost slices found", "Others replaced")
    grid = head_grid(3.0)
    for name, gradients in SCHEMES.items():
        count = len(gradients)
        lost = random_dropouts(gradients, grid, count // 2, seed=5)
        moving, errors = Artefacts(head_motion(count, 3, 3, seed=5), eddy_currents(gradients, grid, 1.5, 5), lost), []
        for truth in (Artefacts(), moving):
            scan = simulate_artefacts(Phantom(), Acquisition(gradients, grid, seed=5), truth)
            mask = find_head(scan).mask
            correction, points = estimate_correction(scan, gradients, mask), grid.points(mask)[::20]
            placed = truth.rest_to_acquired(count)
            errors.append(rms(placement_error(correction.motion.corrected_to_acquired, placed, points)))
        before = rms(placement_error(Artefacts().rest_to_acquired(count), placed, points))
        found, true = ({*map(tuple, rows.tolist())} for rows in (correction.repairs.places, lost))
        slices = f"{len(found & true)} of {len(true)} | {len(found - true)}"
        print(f"| {name} | {errors[0]:.2f} | {before:.2f} | {errors[1]:.2f} | {slices} |", flush=True)


def tensor_fit(aligned, volumes=slice(None)):
    table = gradient_table(aligned.gradients.bvals[volumes], bvecs=aligned.gradients.directions[volumes])
    signal = aligned.signal()[:, volumes]
    fit = TensorModel(table, fit_method="OLS", return_S0_hat=True).fit(signal)
    return fit, (signal - fit.predict(table, S0=fit.S0_hat))[:, table.bvals > 0]


def residuals():
    """Interpolation smooths, which also lowers a residual, so both versions are sampled between the voxels."""
    heading("Real scan", "Change in the tensor fit's RMS residual", "Slices replaced")
    scans = {"sub-prisma ses-1": rescan(DATA, "prisma", 1)} | {
        f"sub-canon ses-{n}": rescan(DATA, "canon", n) for n in (1, 3)
    }
    names = ("head_turned", "sagittal", "distorted_AP", "philips_32dir", "philips_slab")
    for name, path in (scans | {name: awkward(name) for name in names}).items():
        scan = read_scan([run_beside(path)], Reading())
        mask = find_head(scan).mask
        mask[..., [0, 1, -2, -1]] = False
        correction, target = (
            estimate_correction(scan, scan.gradients, find_head(scan).mask),
            Target.own(scan.grid, mask),
        )
        jitter = np.random.default_rng(0).uniform(-0.5, 0.5, target.points.shape) @ scan.affine[:3, :3].T
        target = replace(target, points=target.points + jitter)
        before, after = (
            rms(tensor_fit(resample_to(scan, version, target))[1])
            for version in (Correction.none(scan.gradients), correction)
        )
        print(f"| {name} | {100 * (after / before - 1):+.0f} % | {len(correction.repairs.places)} |", flush=True)


def distortion():
    heading("distorted_AP against distorted_PA", "Correlation of FA")
    scan = read_scan([run_beside(awkward(f"distorted_{way}")) for way in ("AP", "PA")], Reading())
    head, first = find_head(scan), scan.runs[0].volumes
    correction = estimate_correction(scan, scan.gradients, head.mask)
    target = Target.own(scan.grid, shrunk(correct_head(scan, correction, head).mask, scan.grid, 3))
    target = Target.own(scan.grid, resample_to(scan, correction, target).mask)
    for name, version in (
        ("As acquired", Correction.none(scan.gradients)),
        ("Motion and eddy currents corrected", replace(correction, distortion=None)),
        ("And distortion", correction),
    ):
        aligned = resample_to(scan, version, target)
        maps = [tensor_fit(aligned, volumes)[0].fa for volumes in (slice(first), slice(first, None))]
        print(f"| {name} | {np.corrcoef(maps)[0, 1]:.2f} |")


def pairs():
    heading("Baseline", "Follow-up", "Options", "Exit status", "Verdict", "Findings in 1,000,000 seeds")
    for baseline, followup, *options in (
        (rescan(DATA, "canon", 3), awkward("head_turned")),
        (rescan(DATA, "canon", 3), awkward("sagittal")),
        (rescan(DATA, "canon", 1), awkward("wrong_bvec"), "--fix-bvecs"),
        (awkward("distorted_AP"), awkward("distorted_PA")),
    ):
        with tempfile.TemporaryDirectory() as out:
            arguments = "pair", baseline, followup, "-o", out, "--seeds", "1000000", "--nprocs", "1", *options
            status = subprocess.run(
                [sys.executable, "-m", "tractlapse.cli", *arguments], capture_output=True
            ).returncode
            summary = json.loads(Path(out, "summary.json").read_text()) if status == 0 else None
        result = f"{summary['verdict']} | {summary['decrease']['count']}" if summary else "n/a | n/a"
        names = " | ".join(path.name.removesuffix(".nii.gz") for path in (baseline, followup))
        print(f"| {names} | {' '.join(options)} | {status} | {result} |", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (simulated, residuals, distortion, pairs)}
    for name in sys.argv[1:] or studies:
        studies[name]()
