"""Writing images and streamlines."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from tractlapse.core._foreign import cast_offsets, fill_sequence
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.storage.compression import compressed
from tractlapse.io.storage.files import atomic

TCK_HEADER_BYTES = 128
TCK_BLOCK = 2000  # streamlines converted at a time, to stay in the processor's cache
FINDING_GAP, BUNDLE_GAP = 2, 3  # steps; bundles are most of a subject's output
MOST_ROUNDING = 1 / 32  # of a voxel


def write_volume(path: Path, volume: Volume, *, in_mni: bool = False) -> None:
    """A compressed NIfTI; masks become uint8 and floats float32. Its header names its world as MNI's or a scanner's."""
    dtype = {"b": np.uint8, "f": np.float32}.get(volume.data.dtype.kind, volume.data.dtype)
    with atomic(path) as partial:
        partial.write_bytes(compressed(_image(volume.data.astype(dtype), volume.affine, in_mni).to_bytes()))


def write_displacements(path: Path, field: Volume, *, in_mni: bool = False) -> None:
    """Displacements (x, y, z, 3) in RAS mm as ITK and ANTs store them: vectors on the fifth axis, in LPS."""
    step = 2.0 ** np.floor(np.log2(field.grid.voxel_mm.min() / 128))  # rounded values compress well
    vectors = step * np.rint(field.data * (-1, -1, 1) / step)
    image = _image(vectors[:, :, :, None].astype(np.float32), field.affine, in_mni)
    image.header.set_intent("vector")
    with atomic(path) as partial:
        partial.write_bytes(compressed(image.to_bytes()))


def write_tracts(
    stem: Path,
    streamlines: Streamlines,
    reference: Grid,
    formats: Sequence[str],
    per_point: Mapping[str, FloatArray] | None = None,
    *,
    gap: int = 1,
) -> None:
    """`stem.trx`, `.tck` or `.trk` in `reference`'s world. A .tck cannot hold `per_point` values.

    A `gap` above one joins up to that many steps where a line is nearly straight, and rounds to half precision.
    """
    if gap > 1:
        needed = streamlines.needed(gap)
        streamlines = streamlines.only(needed)
        streamlines = Streamlines(_halved(streamlines.points, reference), streamlines.offsets)
        per_point = {name: values[needed].astype(np.float16) for name, values in (per_point or {}).items()}
    for ending in formats:
        with atomic(stem.with_name(f"{stem.name}.{ending}")) as partial:
            if ending == "tck":
                _write_tck(partial, streamlines)
            else:
                writer = _write_trx if ending == "trx" else _write_trk
                writer(partial, streamlines, reference, per_point or {})


def _halved(points: FloatArray, reference: Grid) -> FloatArray:
    """Not where that is coarse for the voxels, as for a small brain far from the world's origin."""
    farthest = max(float(points.max(initial=0)), -float(points.min(initial=0)))
    fine = farthest < 1000 and np.spacing(np.float16(farthest)) / 2 <= MOST_ROUNDING * reference.voxel_mm.min()
    return points.astype(np.float16) if fine else points


def _image(data: np.ndarray, affine: FloatArray, in_mni: bool = False) -> nib.Nifti1Image:
    image = nib.Nifti1Image(data, affine, dtype=data.dtype)
    image.set_qform(affine, "mni" if in_mni else "scanner")
    image.set_sform(affine, "mni" if in_mni else "scanner")
    image.header.set_xyzt_units("mm")
    return image


def _sequence(values: FloatArray, streamlines: Streamlines, *, half: bool = False) -> nib.streamlines.ArraySequence:
    """`half` keeps float16 values as they are."""
    values = values if half and values.dtype == np.float16 else np.asarray(values, np.float32)
    rows = values.reshape(len(values), *(values.shape[1:] or (1,)))
    sequence = nib.streamlines.ArraySequence()
    fill_sequence(sequence, rows, streamlines.offsets[:-1], streamlines.counts)
    return sequence


def _write_tck(path: Path, streamlines: Streamlines) -> None:
    """nibabel writes one streamline at a time, which takes longer than tracking it."""
    header = f"mrtrix tracks\ncount: {len(streamlines)}\ndatatype: Float32LE\nfile: . {TCK_HEADER_BYTES}\nEND\n"
    point = np.dtype((np.void, 12))
    points = np.ascontiguousarray(streamlines.points, "<f4").view(point).ravel()
    separator = np.full(3, np.nan, "<f4").view(point)
    with path.open("wb") as file:
        file.write(header.encode().ljust(TCK_HEADER_BYTES, b"\0"))
        for first in range(0, len(streamlines), TCK_BLOCK):
            offsets = streamlines.offsets[first : first + TCK_BLOCK + 1]
            file.write(np.insert(points[offsets[0] : offsets[-1]], offsets[1:] - offsets[0], separator).tobytes())
        file.write(np.full(3, np.inf, "<f4").tobytes())


def _write_trk(path: Path, streamlines: Streamlines, reference: Grid, per_point: Mapping[str, FloatArray]) -> None:
    tractogram = nib.streamlines.Tractogram(
        _sequence(streamlines.points, streamlines),
        data_per_point={name: _sequence(values, streamlines) for name, values in per_point.items() if len(values)},
        affine_to_rasmm=np.eye(4),
    )
    header = {
        "voxel_to_rasmm": reference.affine,
        "voxel_sizes": reference.voxel_mm,
        "dimensions": reference.shape,
        "voxel_order": "".join(nib.aff2axcodes(reference.affine)),
    }
    nib.streamlines.TrkFile(tractogram, header).save(str(path))


def _write_trx(path: Path, streamlines: Streamlines, reference: Grid, per_point: Mapping[str, FloatArray]) -> None:
    from trx import trx_file_memmap  # slow to import

    trx = trx_file_memmap.TrxFile()
    trx.header = {
        "VOXEL_TO_RASMM": reference.affine.astype(np.float32),
        "DIMENSIONS": np.array(reference.shape, np.uint16),
        "NB_VERTICES": len(streamlines.points),
        "NB_STREAMLINES": len(streamlines),
    }
    if len(streamlines):
        trx.streamlines = _sequence(streamlines.points, streamlines, half=True)
        cast_offsets(trx.streamlines, np.uint32)
        trx.data_per_vertex = {name: _sequence(values, streamlines, half=True) for name, values in per_point.items()}
    trx_file_memmap.save(trx, str(path))
