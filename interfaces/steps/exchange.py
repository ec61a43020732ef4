"""Steps that only the public interfaces use: results that the command keeps to itself, as ordinary files."""

import dataclasses
from pathlib import Path

import numpy as np

from tractlapse.bundles.gates import Gating
from tractlapse.bundles.rois import cover
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan, Head
from tractlapse.core.subjects import Source
from tractlapse.differential._reconstruction import Reconstruction, read_reconstruction, shared_space
from tractlapse.differential.outputs import MNI_GRID, SWEEP_COLUMNS, sweep_rows
from tractlapse.differential.result import Result
from tractlapse.differential.sweep import Cell
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage import store
from tractlapse.io.storage.files import write_json, write_text
from tractlapse.io.tabular.tables import write_table
from tractlapse.models.peaks import peak_images
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import Target
from tractlapse.quality.scan import ScanQuality
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.space_files import read_space, write_space
from tractlapse.registration.standard import MniMap


@export
def export_scan_checks(folder: Path, quality: ScanQuality) -> None:
    write_json(folder / "qc.json", {"checks": [dataclasses.asdict(check) for check in quality.checks]})


@step()
def load_space(files: list[Source], scans: dict[str, str]) -> SubjectSpace:
    """A subject space that was made earlier."""
    return read_space([file.path for file in files], scans)


@export
def export_space(folder: Path, space: SubjectSpace, scans: dict[str, str]) -> None:
    write_space(folder, space, scans)
    _write_matrix(folder / "from-subject_to-MNI152NLin2009aSym_mode-points_xfm.txt", space.space_to_mni)


@export
def export_placement(folder: Path, space: SubjectSpace, label: str) -> None:
    placement = space.placements[label]
    _write_matrix(folder / f"{label}_from-subject_to-scan_mode-points_xfm.txt", placement.space_to_scan)
    if any(one.warp for one in space.placements.values()):
        moved = placement.warp.forward(space.grid).data if placement.warp else np.zeros((*space.grid.shape, 3))
        name = f"{label}_from-subject_to-scan_desc-displacement_xfm.nii.gz"
        write_volume(folder / name, Volume(moved, space.grid.affine))


@step()
def place_in_mni(space: SubjectSpace, mni: MniMap, label: str) -> Target:
    """Where MNI space's voxels lie in a visit, and how directions turn on the way."""
    placement, in_space = space.placements[label], mni.warp.apply(MNI_GRID.points())
    inside = Volume(space.mask.astype(np.float32), space.grid.affine).sample(in_space) > 0.5
    mask, points = inside.reshape(MNI_GRID.shape), in_space[inside]
    jacobians = mni.warp.jacobians(MNI_GRID.points(mask))
    if placement.warp:
        jacobians = placement.warp.jacobians(points) @ jacobians
    in_scan = placement.to_scan(points).astype(np.float32)
    return Target(MNI_GRID, mask, in_scan, placement.space_to_scan[:3, :3].T, jacobians)


@export
def export_peaks(folder: Path, scan: AlignedScan, balanced: bool, mni: MniMap | None, stem: str, threads: int) -> None:
    directions, anisotropy = peak_images(scan, balanced=balanced, threads=threads)
    write_volume(folder / f"{stem}_param-peaks_dwimap.nii.gz", directions)
    write_volume(folder / f"{stem}_param-anisotropy_dwimap.nii.gz", anisotropy)
    write_volume(folder / f"{stem}_mask.nii.gz", Volume(scan.mask, scan.grid.affine))
    doubts = [f"Doubtful: {mni.doubt}."] if mni and mni.doubt else []
    write_json(folder / f"{stem}_param-peaks_dwimap.json", {"Axes": "world (RAS)", "Notes": doubts})


@export
def export_reconstruction(
    folder: Path, scan: AlignedScan, quality: ScanQuality, correction: Correction, space: SubjectSpace | None, stem: str
) -> None:
    store.save(folder / f"{stem}_reconstruction.bin", Reconstruction(scan, quality, correction, space))


@step(base_gb=0.7)
def load_reconstructed(file: Source, part: str, space: SubjectSpace) -> AlignedScan | ScanQuality | Correction:
    """One field of a `Reconstruction`. It waits for `space`, whose step refuses files that do not belong together."""
    found: AlignedScan | ScanQuality | Correction = getattr(read_reconstruction(file.path), part)
    return found


@step(base_gb=0.3)
def blank_head(quality: ScanQuality) -> Head:
    """A reconstructed scan's own grid, which gives its field of view. Its images are not kept."""
    grid = quality.protocol.grid
    return Head(grid.affine, np.zeros(grid.shape, bool), *np.zeros((2, *grid.shape), np.float32))


@step(base_gb=0.7)
def load_shared_space(files: dict[str, Source]) -> SubjectSpace:
    """The space that reconstructions were made in."""
    return shared_space({label: file.path for label, file in files.items()})


@export
def export_sweep(folder: Path, cells: list[Cell], result: Result) -> None:
    mark = {"qc": "fail" if result.failed_quality else "pass"}
    rows = [{**row, **mark} for row in sweep_rows(cells, result.cell, result.recipe)]
    write_table(folder / "sweep.tsv", SWEEP_COLUMNS, rows)
    chosen = {**sweep_rows([], result.cell, result.recipe)[0], **mark, "fdr_is_upper_bound": result.cell.sham is None}
    write_json(folder / "fdr.json", chosen)


@export
def export_carried_gates(folder: Path, gatings: list[Gating], space: SubjectSpace, head: Head, naming: Naming) -> None:
    """The template's gates on a visit's own grid."""
    for gating in gatings:
        for gate in gating.gates:
            carried = cover(gate.volume(space.grid), head.grid, space.placements[naming.session].to_scan)
            path = naming.path(folder, f"tract-{gating.name}_{gate.label}_mask.nii.gz", "gates")
            write_volume(path, Volume(carried, head.affine))


@export
def export_timeline(folder: Path, days: dict[str, float | None], naming: Naming) -> None:
    write_json(naming.path(folder, "timeline.json"), {"participant_id": naming.subject, "days": days})


def _write_matrix(path: Path, matrix: FloatArray) -> None:
    write_text(path, "".join(" ".join(f"{value:.8f}" for value in row) + "\n" for row in matrix))
