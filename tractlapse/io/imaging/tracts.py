"""Reading users' streamlines: .tck, .trk and .trx, alone or as a folder of named bundles."""

import json
import struct
import warnings
import zipfile
import zlib
from collections import Counter
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.streamlines.tractogram_file import DataError, HeaderError, HeaderWarning

from tractlapse.core._foreign import sequence_lengths
from tractlapse.core.arrays import Array
from tractlapse.core.errors import bad_file
from tractlapse.core.streamlines import Streamlines

ENDINGS = (".trx", ".tck", ".trk", ".tck.gz", ".trk.gz")  # a bundle stored twice is read from the first
DAMAGE = (OSError, EOFError, ValueError, TypeError, LookupError, struct.error, zlib.error, zipfile.BadZipFile)


def find_tracts(folder: Path) -> dict[str, Path]:
    """The bundles anywhere below `folder`, as in TractSeg's output, by file name; by path where names repeat."""
    if not folder.is_dir():
        raise bad_file(folder, "is not a folder", "Give a folder of .tck, .trk or .trx files")
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    found: dict[Path, Path] = {}
    for ending in ENDINGS:
        for path in files:
            relative = path.relative_to(folder)
            if path.name.lower().endswith(ending) and not any(part.startswith(".") for part in relative.parts):
                found.setdefault(relative.with_name(path.name[: -len(ending)]), path)
    if not found:
        raise bad_file(folder, "holds no .tck, .trk or .trx file", "Give the folder that holds the streamlines")
    uses = Counter(stem.name for stem in found)
    return {stem.name if uses[stem.name] == 1 else stem.as_posix(): found[stem] for stem in sorted(found)}


def read_tracts(path: Path) -> Streamlines:
    """Streamlines in world RAS mm. Those of fewer than two points are left out."""
    if not path.name.lower().endswith(ENDINGS):
        raise bad_file(path, "is not a .tck, .trk or .trx file", "Convert it to one of these")
    try:
        points, counts = _read_trx(path) if path.suffix.lower() == ".trx" else _read_with_nibabel(path)
    except (*DAMAGE, DataError, HeaderError, HeaderWarning) as error:
        raise bad_file(path, f"cannot be read as streamlines ({error})", "Copy or export it again") from error
    if not np.isfinite(points).all():
        raise bad_file(path, "holds points that are not finite", "Export it again")
    return Streamlines.from_counts(points.reshape(-1, 3), counts).keep(counts > 1)


def _read_with_nibabel(path: Path) -> tuple[Array, Array]:
    with warnings.catch_warnings():
        # Without its affine nibabel would assume one, and put a .trk in the wrong place.
        warnings.simplefilter("ignore", HeaderWarning)
        warnings.filterwarnings("error", ".*vox_to_ras.*", HeaderWarning)
        lines = nib.streamlines.load(str(path)).streamlines
    return lines.get_data(), np.asarray(sequence_lengths(lines), np.int64)


def _read_trx(path: Path) -> tuple[Array, Array]:
    """trx-python maps the file for writing or unpacks it to disk, and an input may be read-only."""
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
        if not header["NB_STREAMLINES"]:
            return np.empty((0, 3), np.float32), np.empty(0, np.int64)
        points, offsets = _member(archive, "positions").reshape(-1, 3), _member(archive, "offsets")
    # Older files lack the closing offset.
    counts = np.diff(np.r_[offsets[: header["NB_STREAMLINES"]].astype(np.int64), len(points)])
    if len(points) != header["NB_VERTICES"] or offsets[0] != 0 or (counts < 0).any():
        raise ValueError("its offsets do not match its points")
    return points, counts


def _member(archive: zipfile.ZipFile, field: str) -> Array:
    name = {name.split(".")[0]: name for name in archive.namelist()}[field]
    return np.frombuffer(archive.read(name), np.dtype(name.rsplit(".", 1)[1]).newbyteorder("<"))
