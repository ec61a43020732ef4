"""Gradient-echo field maps as BIDS keeps them, and the Human Connectome Project's grad_dev."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume, transform
from tractlapse.core.scan import FieldMap
from tractlapse.core.subjects import FieldMapFiles, Source
from tractlapse.io.imaging.gradients import bvec_to_world
from tractlapse.io.imaging.images import image_stem, read_header, read_volume, read_volumes
from tractlapse.io.imaging.sidecars import _seconds, sidecar_beside

SUFFIXES = ("phasediff", "phase1", "fieldmap")
HERTZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577478e6}
LONGEST_GAP = 0.05  # s
LARGEST_DEVIATION = 0.5


def describe_field_map(
    image: Path, metadata: Callable[[Path], Mapping[str, Any]] = sidecar_beside, magnitude: Path | None = None
) -> FieldMapFiles:
    """A `_phasediff`, `_phase1` or `_fieldmap`, with the files that share its name. Otherwise its sidecar tells."""
    read_header(image)
    stem, _, suffix = image_stem(image).rpartition("_")
    own = metadata(image)

    def beside(*suffixes: str) -> Path:
        for path in (image.with_name(f"{stem}_{one}{end}") for one in suffixes for end in (".nii.gz", ".nii")):
            if path.exists():
                read_header(path)
                return path
        raise bad_file(image, f"has no {stem}_{suffixes[0]}.nii.gz beside it", "Add that image")

    shape = Source(magnitude or beside("magnitude1", "magnitude", "magnitude2"))
    if suffix == "fieldmap" or (suffix not in SUFFIXES and "EchoTime1" not in own):
        if (units := str(own.get("Units")).lower()) not in HERTZ:
            raise bad_file(image, "has no Units of Hz, rad/s or T in its sidecar", "Add them")
        return FieldMapFiles((Source(image),), shape, hertz=HERTZ[units])
    phases = [image, beside("phase2")] if suffix == "phase1" else [image]
    first, second = (
        [_seconds(metadata(path), "EchoTime") for path in phases]
        if suffix == "phase1"
        else [_seconds(own, f"EchoTime{number}") for number in (1, 2)]
    )
    if not first or not second or not 0 < abs(second - first) < LONGEST_GAP:
        raise bad_file(image, "has no two echo times in its sidecars", "Give EchoTime1 and EchoTime2 in seconds")
    return FieldMapFiles(tuple(map(Source, phases)), shape, echo_gap=second - first)


def read_field_map(files: FieldMapFiles) -> FieldMap:
    header = read_header(files.magnitude.path)
    magnitude = Volume(np.nan_to_num(np.array(next(read_volumes(header)), np.float32, order="C")), header.grid.affine)
    *first, last = (read_volume(source.path) for source in files.images)
    if not files.echo_gap:
        return FieldMap(Volume(last.data * np.float32(files.hertz), last.affine), magnitude)
    if first and first[0].data.shape != last.data.shape:
        raise bad_file(files.images[1].path, "is not on the grid of the first phase image", "Convert both again")
    phase = _radians(last.data) - (_radians(first[0].data) if first else 0)
    return FieldMap(Volume(phase, last.affine), magnitude, files.echo_gap)


def _radians(values: Array) -> FloatArray:
    """Scanners store a turn as 0 to 4095, or as ±4096, and the noise around the head fills that range."""
    if np.abs(values).max() <= 2.02 * np.pi:
        return np.asarray(values)
    return np.asarray(2 * np.pi * (values - values.min()) / (np.ptp(values) + 1) - np.pi)


def is_deviation(path: Path) -> bool:
    return f"_{path.name}".endswith(("_grad_dev.nii.gz", "_grad_dev.nii"))


def deviation_beside(image: Path) -> Source | None:
    """`grad_dev`, or one with parts of the scan's name in front, as `sub-1_ses-2_grad_dev`. The most exact wins."""
    own = set(image_stem(image).split("_"))
    named = {path: set(path.name.split("_")[:-2]) for path in sorted(image.parent.glob("[!.]*")) if is_deviation(path)}
    if not (fitting := [path for path, parts in named.items() if parts <= own]):
        return None
    path = max(fitting, key=lambda path: (len(named[path]), path.suffix == ".gz"))
    scan = read_header(image).grid
    centre = transform(scan.affine, (np.array([scan.shape]) - 1) / 2)
    if not read_header(path).grid.contains(centre).all():
        raise bad_file(path, f"does not cover {image.name}", "Give the grad_dev of that scan, or remove it")
    return Source(path)


def read_deviation(path: Path) -> Volume:
    """(x, y, z, 9): the matrix L in world axes, by rows. The file holds it by columns, in the axes of FSL's bvec."""
    header = read_header(path)
    if header.volumes != 9:
        raise bad_file(path, f"holds {header.volumes} volumes, and not a grad_dev's 9", "Remove or rename it")
    stored = np.nan_to_num(np.stack(list(read_volumes(header)), -1, dtype=np.float32))
    largest = np.abs(stored).max(-1)  # zero outside the brain, if the image was masked
    if largest.any() and np.median(largest[largest > 0]) > LARGEST_DEVIATION:
        raise bad_file(path, "holds deviations of over 50 %", "Give fractions, without the identity, as the HCP does")
    axes = bvec_to_world(header.grid.affine).astype(np.float32)
    matrices = axes @ stored.reshape(*header.grid.shape, 3, 3).swapaxes(-1, -2) @ axes.T
    return Volume(matrices.reshape(stored.shape), header.grid.affine)
