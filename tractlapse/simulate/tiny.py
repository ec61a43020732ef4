"""Tiny scans and BIDS trees, for trying how files are found and read."""

import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import Array
from tractlapse.core.subjects import RunFiles
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.simulate.schemes import even_directions

LAS = np.diag([-2.0, 2, 2, 1])
DIRECTIONS = even_directions(8)
BVALS, BVECS = np.r_[0, np.full(8, 1000)], np.r_[np.zeros((1, 3)), DIRECTIONS]


def voxels(volumes: int = 9, shape: tuple[int, ...] = (4, 5, 3)) -> Array:
    return np.random.default_rng(0).integers(1, 3000, (*shape, volumes)).astype(np.int16)


def beside(image: Path, ending: str) -> Path:
    return image.with_name(image.name.split(".")[0] + ending)


def write_run(
    image: Path,
    bvals: Any = BVALS,
    bvecs: Any = BVECS,
    data: Any = None,
    affine: Array = LAS,
    kind: Any = nib.Nifti1Image,
    **sidecar: object,
) -> Path:
    """An image with its table, unless `bvals` is None, and a JSON sidecar of any further keywords."""
    image.parent.mkdir(parents=True, exist_ok=True)
    data = voxels(2 if bvals is None else len(bvals)) if data is None else data
    nib.save(data if isinstance(data, nib.Nifti1Image) else kind(data, affine), image)
    if bvals is not None:
        np.savetxt(beside(image, ".bval"), [bvals], fmt="%g")
        np.savetxt(beside(image, ".bvec"), np.transpose(bvecs), fmt="%.6f")
    if sidecar:
        beside(image, ".json").write_text(json.dumps(sidecar))
    return image


def files(image: Path, **options: Any) -> list[RunFiles]:
    return [run_beside(write_run(image, **options))]


def add_scan(
    root: Path, subject: str, session: str, entities: str = "", folder: str = "dwi", suffix: str = "dwi", **options: Any
) -> Path:
    name = "_".join(part for part in (subject, session, entities, suffix) if part)
    return write_run(root / subject / session / folder / f"{name}.nii.gz", **options)
