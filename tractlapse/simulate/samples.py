"""Ready-made scans, studies and warps, small enough to run quickly."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.scan import Gradients, Scan
from tractlapse.io.results.naming import Naming
from tractlapse.registration.warp import Warp
from tractlapse.simulate.acquisition import Acquisition, head_grid, simulate
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.phantom import Injury, Phantom
from tractlapse.simulate.schemes import multi_shell, single_shell

ARCUATE = Injury("arcuate_left", 15, 85, 0.6)


def scan_of(
    phantom: Phantom | None = None, gradients: Gradients | None = None, voxel_mm: float = 3.0, **acquisition: Any
) -> Scan:
    gradients = gradients or multi_shell({1000: 12, 2500: 30})
    return simulate(phantom or Phantom(), Acquisition(gradients, head_grid(voxel_mm), **acquisition))


@cache
def small_scan(seed: int = 0, injured: bool = False) -> Scan:
    """Quick to run through the command."""
    return scan_of(Phantom(injuries=(ARCUATE,) * injured), single_shell(12, 1500), 4.0, snr=60, seed=seed)


def write_cohort(root: Path, groups: Mapping[str, str]) -> Path:
    """Two visits a subject; patients are injured at the second."""
    for number, (subject, group) in enumerate(groups.items()):
        write_visit(root, Naming(subject, "ses-2"), small_scan(2 * number))
        write_visit(root, Naming(subject, "ses-10"), small_scan(2 * number + 1, injured=group != "control"))
    write_study(root, groups, {"ses-2": 0, "ses-10": 200})
    return root


def random_warp(grid: Grid, size_mm: float = 2.0, scale_mm: float = 16.0, seed: int = 0) -> Warp:
    noise = np.random.default_rng(seed).normal(size=(*grid.shape, 3))
    velocity = ndimage.gaussian_filter(noise, scale_mm / grid.voxel_mm, axes=(0, 1, 2), mode="wrap")
    return Warp(Volume((size_mm * velocity / velocity.std()).astype(np.float32), grid.affine))
