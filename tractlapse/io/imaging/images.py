"""Reading users' NIfTI images, one volume at a time and only after their headers have been checked."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.geometry import Grid, Volume, zoom
from tractlapse.io.storage.text import unreadable

MAX_SIDE = 2048  # voxels
MAX_VOLUMES = 10_000
MAX_VOXELS = 1 << 29  # in one volume
MAX_SAMPLES = 1 << 34  # in a series: sixteen times a Human Connectome Project scan
VOXEL_MM = (0.01, 50.0)
FORMS_AGREE_MM = 0.1
SPATIAL_UNITS = {1: ("metres", 1000.0), 3: ("micrometres", 0.001)}  # by the low bits of xyzt_units
GZIP_MAGIC = b"\x1f\x8b"
BLOCK_BYTES = 1 << 22
CONVERT_AGAIN = "Convert the scan again, as with dcm2niix"
COPY_AGAIN = "Copy or download it again"


@dataclass(frozen=True)
class ImageHeader:
    path: Path
    grid: Grid
    volumes: int
    dtype: np.dtype[Any]
    offset: int
    slope: float
    intercept: float
    phase_axis: int | None
    slice_axis: int | None
    notes: tuple[str, ...]
    _held: Array | None = field(default=None, repr=False, compare=False)  # (x, y, z, volumes), of an image in memory

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.grid.shape) * self.dtype.itemsize

    @property
    def scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)


def image_stem(path: Path) -> str:
    """The file's name without .nii or .nii.gz."""
    for ending in (".nii.gz", ".nii"):
        if path.name.lower().endswith(ending):
            return path.name[: -len(ending)]
    return path.stem


def read_header(path: Path) -> ImageHeader:
    """The header of a NIfTI-1 or NIfTI-2 file that is whole and within the size limits."""
    with _opened(path) as file:
        header = _parse(path, file.read(nib.Nifti2Header.sizeof_hdr))
    shape, volumes = _dimensions(path, header)
    affine, notes = _placement(path, header)
    try:
        dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
        offset = max(header.get_data_offset(), header.single_vox_offset)
    except (KeyError, ValueError, OverflowError, HeaderDataError) as error:
        raise bad_file(path, "has a damaged header (data type, scaling or offset)", CONVERT_AGAIN) from error
    if dtype.kind not in "iuf":
        raise bad_file(path, "holds complex or colour values", "Give the magnitude image")
    _, phase_axis, slice_axis = header.get_dim_info()
    slope, intercept = (1.0, 0.0) if slope is None else (slope, intercept)
    found = ImageHeader(
        path, Grid(shape, affine), volumes, dtype, offset, slope, intercept, phase_axis, slice_axis, notes
    )
    _require_whole(found)
    return found


def read_volumes(header: ImageHeader) -> Iterator[Array]:
    """Each volume (x, y, z) in turn, scaled as the header says."""
    if header._held is not None:
        yield from np.moveaxis(header._held, 3, 0)
        return
    with _opened(header.path) as file:
        file.seek(header.offset)
        for _ in range(header.volumes):
            raw = file.read(header.volume_bytes)
            if len(raw) < header.volume_bytes:
                raise _truncated(header.path)
            volume = np.frombuffer(raw, header.dtype).reshape(header.grid.shape, order="F")
            yield volume * np.float32(header.slope) + np.float32(header.intercept) if header.scaled else volume
        while file.read(BLOCK_BYTES):  # gzip verifies its checksum only at the end
            pass


def read_volume(path: Path) -> Volume:
    """A 3-D image as float32, with zero for values that are not finite."""
    header = read_header(path)
    if header.volumes > 1:
        raise bad_file(path, f"holds {header.volumes} volumes", "Give a 3-D image")
    (volume,) = read_volumes(header)
    data = np.nan_to_num(np.array(volume, np.float32, order="C"), copy=False, posinf=0, neginf=0)
    return Volume(data, header.grid.affine)


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """The file's content; compression is known by the first bytes, since names can mislead."""
    try:
        with path.open("rb") as file:
            compressed = file.peek(2).startswith(GZIP_MAGIC)
            yield cast(BinaryIO, igzip.IGzipFile(fileobj=file)) if compressed else file
    except EOFError as error:
        raise _truncated(path) from error
    except (igzip.BadGzipFile, isal_zlib.error) as error:  # type: ignore[misc]
        raise bad_file(path, f"is damaged ({error})", COPY_AGAIN) from error
    except OSError as error:
        raise unreadable(path, error) from error


def _truncated(path: Path) -> InputError:
    return bad_file(path, "is truncated: it ends before its last volume", COPY_AGAIN)


def _parse(path: Path, start: bytes) -> Any:
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if len(start) >= kind.sizeof_hdr:
            header = kind.from_fileobj(io.BytesIO(start[: kind.sizeof_hdr]), check=False)
            if header["magic"].item()[:3] == kind.single_magic and header["sizeof_hdr"] == kind.sizeof_hdr:
                return header
    if start.startswith((b"/annex/", b"version https://git-lfs")) or b"/annex/objects/" in start:
        raise bad_file(path, "is a placeholder for an image", "Fetch it with `datalad get` or `git lfs pull`")
    if len(start) < nib.Nifti1Header.sizeof_hdr:
        raise bad_file(path, "is empty or truncated" if not start else "is truncated, or not a NIfTI image", COPY_AGAIN)
    raise bad_file(path, "is not a NIfTI image", "Give a .nii or .nii.gz file, as dcm2niix writes")


def _dimensions(path: Path, header: Any) -> tuple[tuple[int, ...], int]:
    rank, *sizes = (int(size) for size in header["dim"])
    if not 3 <= rank <= 7 or min(sizes[:rank]) < 1:
        raise bad_file(path, "is not an image of three or four dimensions", CONVERT_AGAIN)
    shape, further = tuple(sizes[:3]), sizes[3:rank]
    volumes, voxels = math.prod(further), math.prod(shape)
    size = " × ".join(map(str, sizes[:rank]))
    if sum(count > 1 for count in further) > 1:
        raise bad_file(path, f"has more than four dimensions ({size})", "Give one series of volumes")
    if max(shape) > MAX_SIDE or volumes > MAX_VOLUMES or voxels > MAX_VOXELS or voxels * volumes > MAX_SAMPLES:
        limits = f"{MAX_SIDE} voxels a side, {MAX_VOXELS:,} a volume, {MAX_VOLUMES:,} volumes, {MAX_SAMPLES:,} values"
        raise bad_file(path, f"is {size}, beyond the limits ({limits})", "Check the header, or crop the image")
    return shape, volumes


def _placement(path: Path, header: Any) -> tuple[FloatArray, tuple[str, ...]]:
    """The sform when it is set and usable, as in nibabel; else the qform."""
    sform = header.get_sform() if header["sform_code"] > 0 else None
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # the standard reads 0 as 1
    try:
        qform = header.get_qform() if header["qform_code"] > 0 else None
    except (ValueError, HeaderDataError):
        qform = None
    forms, notes = _in_mm([form for form in (sform, qform) if form is not None], int(header["xyzt_units"]) & 7)
    if not forms:
        cause = f"has no usable sform or qform (voxels of {VOXEL_MM[0]:g} to {VOXEL_MM[1]:g} mm, with an orientation)"
        raise bad_file(path, f"{cause}, so left cannot be told from right", CONVERT_AGAIN)
    corners = np.c_[np.array(list(np.ndindex(2, 2, 2))) * header["dim"][1:4], np.ones(8)]
    gap = np.linalg.norm(corners @ (forms[0] - forms[-1]).T, axis=1).max()
    if gap <= FORMS_AGREE_MM:
        return forms[0], notes
    mirrored = np.linalg.det(forms[0]) * np.linalg.det(forms[1]) < 0
    warning = " They are mirror images: check left and right." if mirrored else ""
    note = f"The header's qform and sform disagree by up to {gap:.1f} mm; the sform is used.{warning}"
    return forms[0], (*notes, note)


def _in_mm(forms: list[FloatArray], code: int) -> tuple[list[FloatArray], tuple[str, ...]]:
    """The usable forms. Some writers set a unit that they do not mean, which gives voxels that no scanner has."""
    plain = [form for form in forms if _is_usable(form)]
    if code not in SPATIAL_UNITS:
        return plain, ()
    unit, factor = SPATIAL_UNITS[code]
    converted: list[FloatArray] = [zoom(factor) @ form for form in forms if _is_usable(zoom(factor) @ form)]
    if converted:
        return converted, (f"The header gives lengths in {unit}; they were converted to mm.",)
    return plain, (f"The header says {unit}, but its voxel sizes only make sense in mm, and were read so.",)


def _is_usable(affine: FloatArray) -> bool:
    if not np.isfinite(affine).all():
        return False
    sizes = np.linalg.svd(affine[:3, :3], compute_uv=False)
    return bool(VOXEL_MM[0] <= sizes.min() and sizes.max() <= VOXEL_MM[1])


def _require_whole(header: ImageHeader) -> None:
    needed = header.offset + header.volumes * header.volume_bytes
    with header.path.open("rb") as file:
        compressed = file.read(2) == GZIP_MAGIC
        size = file.seek(-4, io.SEEK_END) + 4
        recorded = int.from_bytes(file.read(4), "little")
    if compressed:
        # gzip ends with the length of its content, modulo 2³². Files of several members have to be counted.
        if recorded == needed % (1 << 32):
            return
        with _opened(header.path) as content:
            size = sum(len(block) for block in iter(lambda: content.read(BLOCK_BYTES), b""))
    if size < needed:
        raise _truncated(header.path)
