"""Tensors, their maps and warps as files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume
from tractlapse.io.imaging.images import read_header, read_volumes
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json
from tractlapse.io.storage.text import read_json
from tractlapse.models.tensor import TensorField
from tractlapse.registration.standard import MniMap
from tractlapse.registration.warp import Warp

MAPS = {name: name for name in ("fa", "md", "ad", "rd", "mode", "norm", "v1")} | {"colorfa": "colour_fa"}
COLOUR_LEVELS = 256  # all that a screen shows, and the file is a third the size
STORED_ORDER = [0, 3, 4, 1, 5, 2]  # xx, xy, xz, yy, yz, zz
SUBJECT_SPACE = "space-subject_"
TEMPLATE = "space-subject_desc-template_"
FIELD_OF_VIEW = "space-subject_desc-fov_mask.nii.gz"
MNI_MAP = "from-MNI152NLin2009aSym_to-subject_desc-velocity_xfm.nii.gz"
REMEDY = "Use the files as tractlapse wrote them"


def map_ending(prefix: str, name: str) -> str:
    """The end of a map's file name. BIDS puts `desc` after the model and the parameter."""
    space, _, description = prefix.partition("desc-")
    return f"{space}model-tensor_param-{name}_{'desc-' * bool(description)}{description}dwimap.nii.gz"


def write_maps(folder: Path, naming: Naming, prefix: str, field: TensorField, names: Sequence[str]) -> None:
    for name in names:
        image = getattr(field, MAPS[name])
        if name == "colorfa":
            image = Volume(np.rint(image.data * COLOUR_LEVELS) / COLOUR_LEVELS, image.affine)
        write_volume(naming.path(folder, map_ending(prefix, name)), image)


def write_tensors(path: Path, field: TensorField) -> None:
    write_volume(path, Volume(field.volume.data[..., STORED_ORDER], field.grid.affine))
    description = {"Components": ["xx", "xy", "xz", "yy", "yz", "zz"], "Axes": "world (RAS)", "Units": "um^2/ms"}
    write_json(sidecar(path), description | {"HighestBValue": field.bval or None})


def read_tensors(path: Path, bval: float = 0.0) -> TensorField:
    image = read_channels(path, 6)
    mask = np.asarray(image.data.any(-1))
    if not mask.any():
        raise bad_file(path, "is empty", REMEDY)
    return TensorField(image.grid, mask, np.ascontiguousarray(image.data[mask][:, np.argsort(STORED_ORDER)]), bval)


def write_mni_map(path: Path, mni: MniMap) -> None:
    write_volume(path, mni.warp.velocity, in_mni=True)
    meaning = "A point in MNI mm flows along this velocity (RAS mm) for unit time, and then takes the affine"
    write_json(sidecar(path), {"Description": meaning, "Affine": mni.warp.affine, "Correlation": mni.correlation})


def read_mni_map(path: Path, described: Path) -> MniMap:
    record = read_json(described)
    try:
        affine, correlation = np.array(record["Affine"], float).reshape(4, 4), float(record["Correlation"])
        if not np.isfinite(np.linalg.inv(affine)).all():
            raise ValueError
    except (KeyError, TypeError, ValueError) as error:
        raise bad_file(described, "lacks a usable Affine or Correlation", REMEDY) from error
    return MniMap(Warp(read_channels(path, 3), affine), correlation)


def read_channels(path: Path, channels: int) -> Volume:
    header = read_header(path)
    if header.volumes != channels:
        raise bad_file(path, f"has {header.volumes} volumes, not {channels}", REMEDY)
    data = np.stack(list(read_volumes(header)), -1).astype(np.float32, order="C")
    if not np.isfinite(data).all():
        raise bad_file(path, "holds values that are not finite", REMEDY)
    return Volume(data, header.grid.affine)


def sidecar(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".nii.gz") + ".json")
