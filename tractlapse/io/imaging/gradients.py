"""Gradient tables: FSL's bval and bvec, MRtrix's .b and DSI Studio's b_table.txt, to and from world axes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray, unit
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import nearest_rotation
from tractlapse.core.scan import Gradients
from tractlapse.io.imaging.number_files import as_numbers, read_words
from tractlapse.io.storage.files import write_text

MAX_BVAL = 200_000.0  # s/mm²; values in s/m² are a million times larger
OTHER_UNITS_BELOW = 20.0  # a table whose largest b-value is under this is probably in ms/µm²
ZERO_LENGTH = 1e-3
UNIT_TOLERANCE = 0.02
SCALED_BELOW = 0.9  # rounding to one decimal leaves a unit vector longer than this
GROUPED_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")
EXPORT_AGAIN = "Export the table again, as with dcm2niix"


@dataclass(frozen=True)
class Table:
    """A row for every volume of an image."""

    gradients: Gradients
    usable: BoolArray  # false where a volume is weighted but has no direction, as a trace image
    notes: tuple[str, ...] = ()


def bvec_to_world(affine: FloatArray) -> FloatArray:
    """FSL's vectors lie along the voxel axes, with the first negated when the affine is right-handed."""
    axes = _voxel_axes(affine)
    return axes * [-1.0, 1.0, 1.0] if np.linalg.det(axes) > 0 else axes


def lps_to_world(affine: FloatArray) -> FloatArray:
    """DSI Studio's vectors lie along the voxel axes of the image once it is stored in LPS order."""
    order = nib.orientations.io_orientation(affine)
    return np.asarray((_voxel_axes(affine) * order[:, 1])[:, np.argsort(order[:, 0])] * [-1.0, -1.0, 1.0])


def read_gradients(
    paths: Sequence[Path], affine: FloatArray, b0_threshold: float, *, voxel_axes: bool = False
) -> Table:
    """The table in (bval, bvec), or in one .b or b_table file, for an image with this affine.

    With `voxel_axes` the bvec lacks FSL's negation. A bval alone gives no volume a direction.
    """
    if len(paths) == 2:
        bvals, vectors = _read_fsl(*paths)
        to_world = _voxel_axes(affine) if voxel_axes else bvec_to_world(affine)
    elif paths[0].suffix.lower() == ".bval":
        bvals = _bvalues(paths[0], read_words(paths[0]).ravel())
        vectors, to_world = np.zeros((len(bvals), 3)), np.eye(3)
    elif paths[0].suffix.lower() == ".b":
        bvals, vectors = _read_four_columns(paths[0], 3, "x, y, z, b")
        to_world = np.eye(3)
    else:
        bvals, vectors = _read_four_columns(paths[0], 0, "b, x, y, z")
        to_world = lps_to_world(affine)
    return _table_of(bvals, vectors, to_world, b0_threshold)


def _table_of(bvals: FloatArray, vectors: FloatArray, to_world: FloatArray, b0_threshold: float) -> Table:
    vectors = np.where(np.isfinite(vectors).all(1, keepdims=True), vectors, 0.0)
    lengths = np.linalg.norm(vectors, axis=1)
    bvals, notes = _account_for_lengths(bvals, lengths, (bvals > b0_threshold) & (lengths > ZERO_LENGTH))
    weighted = bvals > b0_threshold
    if (low := bvals[~weighted].max(initial=0)) >= 1:
        notes += (f"Volumes with b up to {low:g} s/mm² count as b = 0 volumes.",)
    gradients = Gradients(np.where(weighted, bvals, 0.0), unit(vectors @ to_world.T) * weighted[:, None])
    return Table(gradients, ~weighted | (lengths > ZERO_LENGTH), notes)


def write_gradients(bval: Path, bvec: Path, gradients: Gradients, affine: FloatArray) -> None:
    """FSL's two files for an image with this affine."""
    vectors = np.round(gradients.directions @ bvec_to_world(affine), 6) + 0.0
    write_text(bval, " ".join(f"{value:g}" for value in gradients.bvals) + "\n")
    write_text(bvec, "".join(" ".join(f"{value:.6f}" for value in row) + "\n" for row in vectors.T))


def _voxel_axes(affine: FloatArray) -> FloatArray:
    return nearest_rotation(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))


def _read_fsl(bval: Path, bvec: Path) -> tuple[FloatArray, FloatArray]:
    words, vectors = read_words(bval), as_numbers(read_words(bvec))
    if min(words.shape) > 1:
        raise bad_file(bval, f"has {len(words)} rows of {words.shape[1]} numbers", "Give one row or one column")
    if 3 not in vectors.shape:
        cause = f"has {len(vectors)} rows of {vectors.shape[1]} numbers"
        raise bad_file(bvec, cause, "Give three rows or three columns, with points for decimals")
    vectors = vectors.T if len(vectors) == 3 else vectors
    if len(vectors) != words.size:
        raise bad_file(bvec, f"has {len(vectors)} directions, but {bval.name} has {words.size} b-values", EXPORT_AGAIN)
    return _bvalues(bval, words.ravel()), vectors


def _read_four_columns(path: Path, b_column: int, layout: str) -> tuple[FloatArray, FloatArray]:
    words = read_words(path)
    if 4 not in words.shape:
        raise bad_file(path, f"has {len(words)} rows of {words.shape[1]} numbers", f"Give rows of {layout}")
    words = words if words.shape[1] == 4 else words.T
    values = as_numbers(words)
    largest = np.abs(np.nan_to_num(values)).max(0)
    if largest.max() > max(largest[b_column], OTHER_UNITS_BELOW):
        raise bad_file(path, f"has its b-values in column {largest.argmax() + 1}", f"Give rows of {layout}")
    return _bvalues(path, words[:, b_column]), np.delete(values, b_column, 1)


def _bvalues(path: Path, words: Array) -> FloatArray:
    bvals = as_numbers(words)
    if (wrong := ~(bvals >= 0)).any():
        raise bad_file(path, f"b-value {wrong.argmax() + 1} is {words[wrong.argmax()]}", EXPORT_AGAIN)
    grouped = [word for word in words if GROUPED_THOUSANDS.fullmatch(word)]
    if grouped and all(re.fullmatch(r"\d{1,3}", word) for word in set(words) - set(grouped)):
        cause = f"the b-value {grouped[0]} may hold a decimal mark or a thousands separator"
        raise bad_file(path, cause, "Write b-values in s/mm² without separators, as 1000")
    # Scanners write 5 or 10 for b = 0, and a run of such volumes is no table in other units.
    shells = np.count_nonzero(bvals) >= 6 and (bvals % 5).any()
    if shells and 1 <= bvals.max() < OTHER_UNITS_BELOW and bvals.min() == 0 and np.median(bvals) > 0:
        raise bad_file(path, f"its largest b-value is {bvals.max():g}", "Give b-values in s/mm², as 1000")
    if bvals.max() > MAX_BVAL:
        raise bad_file(path, f"its largest b-value is {bvals.max():g}", "Give b-values in s/mm², as 1000")
    return bvals


def _account_for_lengths(
    bvals: FloatArray, lengths: FloatArray, directed: BoolArray
) -> tuple[FloatArray, tuple[str, ...]]:
    """Some scanners list one nominal b-value and make the lower shells by shortening the vectors."""
    used = lengths[directed]
    if np.allclose(used, 1, rtol=0, atol=UNIT_TOLERANCE):
        return bvals, ()
    span = f"Gradient vectors are {used.min():.2f} to {used.max():.2f} long"
    one_shell = np.ptp(bvals[directed]) <= UNIT_TOLERANCE * bvals[directed].max()
    if one_shell and abs(used.max() - 1) <= UNIT_TOLERANCE and used.min() < SCALED_BELOW:
        note = f"{span} at one nominal b-value, so each b-value was multiplied by its vector's squared length."
        return np.where(directed, np.round(bvals * lengths**2, 1), bvals), (note,)
    return bvals, (f"{span}; they were scaled to length 1 and the b-values kept as listed.",)
