"""Reading a visit's runs as one scan, and writing a scan."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from io import BytesIO
from itertools import chain
from pathlib import Path

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import Array, BoolArray, FloatArray
from tractlapse.core.compiled import ahead, kernel
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Grid, inverse, nearest_rotation, transform
from tractlapse.core.scan import Gradients, Run, Scan
from tractlapse.core.subjects import RunFiles
from tractlapse.io.imaging.gradients import EXPORT_AGAIN, Table, read_gradients, write_gradients
from tractlapse.io.imaging.images import CONVERT_AGAIN, ImageHeader, image_stem, read_header, read_volumes
from tractlapse.io.storage.compression import compressed_parts
from tractlapse.io.storage.files import atomic
from tractlapse.moved import moved_names
from tractlapse.settings.inputs import Reading

__getattr__ = moved_names(__name__)


MIN_DIRECTIONS = 6
SAME_DIRECTION_COSINE = 0.9995  # under 2°
SAME_PLACE_MM = 0.1
STACKABLE_MM = 10.0  # runs planned this close are stacked, and motion correction aligns them
THICK_SLICE = 1.05
UNWEIGHTED = (1.4, 50.0)  # a b = 0 volume's signal over that of the weighted volumes; a trace image has about 1
LIKE_B0 = 1.25


@dataclass(frozen=True)
class ScanHeader:
    """All that is known of a scan without reading its voxels."""

    grid: Grid
    gradients: Gradients
    runs: tuple[Run, ...]
    slice_axis: int
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Part:
    files: RunFiles
    image: ImageHeader
    gradients: Gradients  # of the kept volumes
    kept: BoolArray
    notes: tuple[str, ...]


def inspect_scan(runs: Sequence[RunFiles], reading: Reading, bvals: Sequence[float] = ()) -> ScanHeader:
    """Check headers and gradient tables; raises `InputError` for every fault that shows in them."""
    return _merge(_diffusion_parts(runs, reading, bvals))


def read_scan(runs: Sequence[RunFiles], reading: Reading, bvals: Sequence[float] = (), threads: int = 1) -> Scan:
    """The runs, one after the other, on the grid of the first; only the volumes of `bvals`, if any are given."""
    return _load(_diffusion_parts(runs, reading, bvals), threads)


def read_run_table(run: RunFiles, image: ImageHeader, reading: Reading) -> Table:
    """The run's table as written."""
    paths = [source.path for source in run.gradients]
    return read_gradients(paths, image.grid.affine, reading.b0_threshold, voxel_axes=run.voxel_axes)


def read_b0s(run: RunFiles, reading: Reading) -> Scan:
    """The b = 0 volumes of a run that serves to estimate distortion; without a table, all its volumes."""
    return _load([_b0_part(run, reading)])


def inspect_b0s(run: RunFiles, reading: Reading) -> ScanHeader:
    return _merge([_b0_part(run, reading)])


def grid_gap(one: Grid, other: Grid) -> float:
    """The largest distance in mm between corresponding voxels; infinite when size or spacing differs."""
    if one.shape != other.shape or not np.allclose(one.voxel_mm, other.voxel_mm, rtol=1e-3):
        return np.inf
    corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(one.shape) - 1)
    return float(np.linalg.norm(transform(one.affine, corners) - transform(other.affine, corners), axis=1).max())


def count_directions(gradients: Gradients) -> int:
    """Distinct axes among the weighted volumes."""
    directions = gradients.directions[gradients.weighted].astype(np.float32)
    repeats = np.tril(np.abs(directions @ directions.T) > SAME_DIRECTION_COSINE, -1).any(1)
    return int((~repeats).sum())


def write_scan(path: Path, scan: Scan) -> None:
    """A NIfTI image with FSL's .bval and .bvec beside it."""
    write_series(path, scan.data, scan.data.dtype, scan.grid, scan.gradients, scan.slice_axis)


def write_series(
    path: Path, volumes: Iterable[Array], dtype: np.dtype[np.generic], grid: Grid, gradients: Gradients, slice_axis: int
) -> None:
    """As `write_scan`, for volumes that come one at a time."""
    header = nib.Nifti1Header()
    header.set_data_shape((*grid.shape, len(gradients)))
    header.set_data_dtype(dtype)
    header.set_qform(grid.affine, "scanner")
    header.set_sform(grid.affine, "scanner")
    header.set_xyzt_units("mm")
    header.set_dim_info(slice=slice_axis)
    header.write_to(opening := BytesIO())
    parts = chain([opening.getvalue()], (np.asarray(volume, dtype).tobytes("F") for volume in volumes))
    with atomic(path) as partial, partial.open("wb") as file:
        file.writelines(compressed_parts(parts) if path.suffix == ".gz" else parts)
    stem = image_stem(path)
    write_gradients(path.with_name(f"{stem}.bval"), path.with_name(f"{stem}.bvec"), gradients, grid.affine)


def _diffusion_parts(runs: Sequence[RunFiles], reading: Reading, bvals: Sequence[float]) -> list[_Part]:
    parts = [_part(run, reading, needs_table=True) for run in runs]
    if bvals:
        parts = [_only(part, np.isin(part.gradients.bvals, bvals)) for part in parts]
    return _usable(parts, reading)


def _usable(parts: list[_Part], reading: Reading) -> list[_Part]:
    first = parts[0].image
    for part in parts[1:]:
        if grid_gap(first.grid, part.image.grid) > STACKABLE_MM:
            cause = f"is not on the grid of {first.path.name}, so the two cannot be merged"
            raise bad_file(part.image.path, cause, "Choose one of them with --bids-filter-file")
    gradients = _merge(parts).gradients
    if gradients.weighted.all():
        cause = f"has no b = 0 volume: its lowest b-value is {gradients.bvals.min(initial=np.inf):g} s/mm²"
        raise bad_file(first.path, cause, f"Include one, or raise --b0-threshold from {reading.b0_threshold:g}")
    if (count := count_directions(gradients)) < MIN_DIRECTIONS:
        limit = f" up to --max-bval {reading.max_bval:g}" if reading.max_bval else ""
        cause = f"has too few diffusion directions: {count}{limit}, where {MIN_DIRECTIONS} are needed"
        raise bad_file(first.path, cause, "Check the gradient table, or use another scan")
    x, y, z = gradients.directions.T
    if np.linalg.matrix_rank(np.c_[x * x, y * y, z * z, x * y, x * z, y * z], tol=0.01) < MIN_DIRECTIONS:
        raise bad_file(first.path, "has diffusion directions that lie in one plane or cone", "Check the gradient table")
    return parts


def _b0_part(run: RunFiles, reading: Reading) -> _Part:
    part = _part(run, reading, needs_table=False)
    b0s = ~part.gradients.weighted
    if not b0s.any():
        raise bad_file(part.image.path, "has no b = 0 volume to estimate distortion from", "Use --ignore fieldmaps")
    return replace(_only(part, b0s), notes=())


def _only(part: _Part, chosen: BoolArray) -> _Part:
    kept = part.kept.copy()
    kept[kept] = chosen
    return replace(part, gradients=part.gradients.select(chosen), kept=kept)


def _part(run: RunFiles, reading: Reading, *, needs_table: bool) -> _Part:
    image = read_header(run.image.path)
    return _part_of(run, image, _table(run, image, reading, needs_table=needs_table), reading)


def _part_of(run: RunFiles, image: ImageHeader, listed: Table, reading: Reading) -> _Part:
    table = _with_hidden_b0s(listed, image)
    too_high = table.usable & (table.gradients.bvals > (reading.max_bval or np.inf))
    notes = image.notes + run.notes + table.notes
    if not table.usable.all():
        which = ", ".join(str(index + 1) for index in np.flatnonzero(~table.usable))
        notes += (f"Left out as weighted but without a direction, like a scanner's trace image: volume {which}.",)
    if too_high.any():
        notes += (f"{too_high.sum()} volumes above b = {reading.max_bval:g} s/mm² were left out.",)
    if run.excluded:
        notes += (f"Left out by --exclude, counting from 0: volume {', '.join(map(str, run.excluded))}.",)
    kept = table.usable & ~too_high & ~np.isin(np.arange(len(too_high)), run.excluded)
    return _Part(run, image, table.gradients.select(kept), kept, notes)


def _with_hidden_b0s(table: Table, image: ImageHeader) -> Table:
    """GE lists a b = 0 volume with the nominal b-value and no direction, like a trace image. The signal tells."""
    weighted = table.gradients.weighted
    if table.usable.all() or not (directed := weighted & table.usable).any():
        return table
    samples = np.nan_to_num([volume[::2, ::2, ::2].ravel() for volume in read_volumes(image)], posinf=0, neginf=0)
    typical = samples[directed].mean(0)
    levels = samples[:, typical >= np.percentile(typical, 85)].mean(1)
    lowest = directed & (table.gradients.bvals <= 1.1 * table.gradients.bvals[directed].min())
    relative = levels / max(np.median(levels[lowest]), 1e-30)
    hidden = ~table.usable & (relative > UNWEIGHTED[0]) & (relative < UNWEIGHTED[1])
    if not weighted.all():  # an ADC map has a scale of its own, which may be that bright too
        known = np.median(relative[~weighted])
        hidden &= (relative < LIKE_B0 * known) & (relative > known / LIKE_B0)
    if not hidden.any():
        return table
    which = ", ".join(str(index + 1) for index in np.flatnonzero(hidden))
    note = (
        f"Taken as a b = 0 volume, since it has no direction and is as bright as one,"
        f" despite its b-value: volume {which}."
    )
    gradients = Gradients(np.where(hidden, 0.0, table.gradients.bvals), table.gradients.directions)
    return Table(gradients, table.usable | hidden, (*table.notes, note))


def _table(run: RunFiles, image: ImageHeader, reading: Reading, *, needs_table: bool) -> Table:
    if not run.gradients:
        if not needs_table:
            return Table(Gradients(np.zeros(image.volumes), np.zeros((image.volumes, 3))), np.ones(image.volumes, bool))
        if image.volumes > 1:
            stem = image_stem(image.path)
            raise bad_file(image.path, "has no gradient table", f"Put {stem}.bval and {stem}.bvec beside it")
    paths = [source.path for source in run.gradients]
    table = read_run_table(run, image, reading) if paths else None
    if needs_table and table and [path.suffix for path in paths] == [".bval"] and table.gradients.weighted.any():
        raise bad_file(
            image.path, "has no gradient table, only b-values", f"Put {image_stem(image.path)}.bvec beside it"
        )
    if table is not None and len(table.gradients) == image.volumes:
        return table
    if table is None or image.volumes == 1:
        raise bad_file(image.path, "is a 3-D image, not a series of diffusion volumes", "Give the 4-D scan")
    cause = f"has {image.volumes} volumes, but {paths[0].name} lists {len(table.gradients)}"
    if image.volumes == len(table.gradients) + 1:
        raise bad_file(image.path, cause, "If the last volume is a scanner's trace or ADC image, remove it")
    raise bad_file(image.path, cause, EXPORT_AGAIN)


def _merge(parts: Sequence[_Part]) -> ScanHeader:
    grid, notes, directions = parts[0].image.grid, [], []
    for number, part in enumerate(parts, 1):
        own = list(part.notes)
        if (gap := grid_gap(grid, part.image.grid)) > SAME_PLACE_MM:
            own.append(f"It was planned up to {gap:.1f} mm from the first run, which counts as head motion.")
        notes += [f"Run {number}: {note}" for note in own] if len(parts) > 1 else own
        # Runs are stacked voxel on voxel, so each one's directions turn with its grid.
        turn = nearest_rotation((grid.affine @ inverse(part.image.grid.affine))[:3, :3])
        directions.append(part.gradients.directions @ turn.T)
    if len(parts) > 1:
        notes.append(f"{len(parts)} runs were merged: {' + '.join(str(part.kept.sum()) for part in parts)} volumes.")
    gradients = Gradients(np.concatenate([part.gradients.bvals for part in parts]), np.concatenate(directions))
    runs = tuple(_run(part) for part in parts if part.kept.any())
    return ScanHeader(grid, gradients, runs, _slice_axis(parts[0]), tuple(notes))


def _run(part: _Part) -> Run:
    code = part.files.phase_encoding or ""
    axis = "ijk".index(code[0]) if code else part.image.phase_axis
    sign = {"+": 1, "-": -1}.get(code[1:], 0)
    return Run(int(part.kept.sum()), axis, sign, part.files.readout_time, part.files.echo_time)


def _slice_axis(part: _Part) -> int:
    """As recorded; else the thickest axis, else the short side of a square matrix, else the last."""
    for recorded in (part.files.slice_axis, part.image.slice_axis):
        if recorded is not None:
            return recorded
    spacing: FloatArray = part.image.grid.voxel_mm
    if spacing.max() > THICK_SLICE * np.median(spacing):
        return int(spacing.argmax())
    shortest, middle, longest = sorted(part.image.grid.shape)
    return part.image.grid.shape.index(shortest) if shortest < middle == longest else 2


def _load(parts: Sequence[_Part], threads: int = 1) -> Scan:
    header = _merge(parts)
    whole_numbers = all(part.image.dtype.kind in "iu" and not part.image.scaled for part in parts)
    data = np.empty((len(header.gradients), *header.grid.shape), np.int16 if whole_numbers else np.float32)
    index, not_finite = 0, 0
    for part in parts:
        for volume, kept in zip(ahead(read_volumes(part.image), threads), part.kept, strict=True):
            if not kept:
                continue
            if data.dtype == np.int16 and not _fits_int16(volume):
                data = data.astype(np.float32)
            _reorder(np.ascontiguousarray(volume.T, data.dtype), data[index])
            if data.dtype == np.float32 and (bad := ~np.isfinite(data[index])).any():
                data[index][bad] = 0
                not_finite += int(bad.sum())
            index += 1
    if not any(volume.max() > 0 for volume in data):
        raise bad_file(parts[0].image.path, "holds no signal: no voxel is above zero", CONVERT_AGAIN)
    notes = header.notes + ((f"{not_finite:,} values that were NaN or infinite were set to 0.",) if not_finite else ())
    return Scan(data, header.grid.affine, header.gradients, header.runs, header.slice_axis, notes)


@kernel
def _reorder(stored: Array, volume: Array) -> None:
    """The axes reversed, through a copy of each plane: at the usual sizes its rows share a few lines of the cache."""
    plane = np.empty((volume.shape[2], volume.shape[0] + 8), volume.dtype)
    for j in range(volume.shape[1]):
        for k in range(volume.shape[2]):
            for i in range(volume.shape[0]):
                plane[k, i] = stored[k, j, i]
        for i in range(volume.shape[0]):
            for k in range(volume.shape[2]):
                volume[i, j, k] = plane[k, i]


def _fits_int16(volume: Array) -> bool:
    limits = np.iinfo(np.int16)
    return bool(np.can_cast(volume.dtype, np.int16) or (limits.min <= volume.min() and volume.max() <= limits.max))
