"""Nonlinear registration beside dipy's SyN: a real FA map against itself under a known warp, with noise."""

import time

import numpy as np

from tractlapse.core.geometry import Volume, grid_around
from tractlapse.models.restore import fit_restore
from tractlapse.registration.nonlinear import STIFF, SUPPLE, register
from tractlapse.simulate.samples import random_warp
from validation.common.measuring import DATA
from validation.common.tensor_cases import dipy_syn, on_own_grid


def main():
    field = fit_restore(on_own_grid(DATA / "awkward/philips_32dir.nii.gz"))
    grid = grid_around(field.grid.points(field.mask), 2.0, 8)
    moving, truth = field.fa.resampled(grid), random_warp(grid)
    fixed = truth.pull(field.fa, grid)
    points = grid.points(fixed.data > 0.3)
    fixed = Volume(
        fixed.data + np.random.default_rng(0).normal(0, 0.04, grid.shape).astype(np.float32) * (fixed.data > 0),
        grid.affine,
    )
    register(fixed, moving, levels=((8.0, 1),)).apply(points[:1])
    ways = {
        "none": lambda: points,
        "tractlapse, between visits": lambda: register(fixed, moving, STIFF).apply(points),
        "tractlapse, between brains": lambda: register(fixed, moving, SUPPLE).apply(points),
        "dipy SyN": lambda: dipy_syn(fixed, moving, points),
    }
    print(
        "| Registration at 2 mm, one thread | Seconds | Median error (mm) | 95th percentile (mm) |\n|---|---|---|---|"
    )
    for name, way in ways.items():
        start = time.perf_counter()
        errors = np.linalg.norm(way() - truth.apply(points), axis=1)
        median, high = np.percentile(errors, [50, 95])
        print(f"| {name} | {time.perf_counter() - start:.1f} | {median:.2f} | {high:.2f} |")


if __name__ == "__main__":
    main()
