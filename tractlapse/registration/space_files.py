"""A subject space as ordinary files, from which it is read back exactly."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from tractlapse.core.arrays import Array
from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.geometry import Grid, Volume
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.storage.files import write_json
from tractlapse.io.storage.text import read_json
from tractlapse.registration.space import Placement, SubjectSpace
from tractlapse.registration.warp import Warp

RECORD = "space.json"
REMEDY = "Give all the space_files of RegisterVisits, as it wrote them"


def write_space(folder: Path, space: SubjectSpace, scans: Mapping[str, str]) -> None:
    """`scans` identifies each visit's scan, so that no transform is later applied to another."""
    for name, image in {"dwi": space.dwi, "b0": space.b0, "mask": space.mask}.items():
        write_volume(folder / f"space_{name}.nii.gz", Volume(image, space.grid.affine))
    visits: list[dict[str, Any]] = []
    for number, (label, scan) in enumerate(scans.items(), 1):
        placement = space.placements[label]
        visits.append({"scan": scan, "space_to_scan": placement.space_to_scan, "warp": None})
        if warp := placement.warp:
            name = f"space_velocity-{number}.nii.gz"
            write_volume(folder / name, warp.velocity)
            visits[-1]["warp"] = {"velocity": name, "grid": warp.velocity.affine, "affine": warp.affine}
    # The affines stand here too, because a NIfTI header rounds them.
    grid = {"affine": space.grid.affine, "scale": space.scale}
    mni = {"space_to_mni": space.space_to_mni, "mni_correlation": space.mni_correlation}
    write_json(folder / RECORD, grid | mni | {"visits": visits})


def read_space(paths: Sequence[Path], scans: Mapping[str, str]) -> SubjectSpace:
    """With a placement for each of `scans`, in whatever order or under whatever labels they were registered."""
    files = {path.name: path for path in paths}
    if RECORD not in files:
        raise InputError(f"space_files holds no {RECORD}. {REMEDY}.")
    record = read_json(files[RECORD])
    try:
        visits = {visit["scan"]: visit for visit in record["visits"]}
        if absent := [label for label, scan in scans.items() if scan not in visits]:
            cause = f"was made without the scan of {absent[0]}, or with other corrections of it"
            raise bad_file(files[RECORD], cause, "Give RegisterVisits the same scans, `preprocessed` and `ignore`")
        dwi, b0, mask = (_voxels(files[f"space_{name}.nii.gz"]) for name in ("dwi", "b0", "mask"))
        grid = Grid(mask.shape, _matrix(record["affine"]), record["scale"])
        placements = {label: _placement(visits[scan], files) for label, scan in scans.items()}
        to_mni = _matrix(record["space_to_mni"])
        return SubjectSpace(grid, placements, mask > 0, dwi, b0, to_mni, record["mni_correlation"])
    except (KeyError, TypeError, ValueError, OSError, EOFError, zlib.error, ImageFileError) as error:
        raise bad_file(files[RECORD], f"describes a space that cannot be read ({error})", REMEDY) from error


def _placement(visit: Mapping[str, Any], files: Mapping[str, Path]) -> Placement:
    if not (warp := visit["warp"]):
        return Placement(_matrix(visit["space_to_scan"]))
    velocity = Volume(_voxels(files[warp["velocity"]]), _matrix(warp["grid"]))
    return Placement(_matrix(visit["space_to_scan"]), Warp(velocity, _matrix(warp["affine"])))


def _voxels(path: Path) -> Array:
    return np.ascontiguousarray(nib.Nifti1Image.from_filename(str(path)).dataobj)


def _matrix(rows: Any) -> Array:
    return np.array(rows, float).reshape(4, 4)
