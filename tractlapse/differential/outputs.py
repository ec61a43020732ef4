"""The files of the fixed thresholds, and what identifies a comparison."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tractlapse.core.arrays import unmask
from tractlapse.core.geometry import Grid, Volume, inverse
from tractlapse.core.masking import grown
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.artefacts import FLAGS
from tractlapse.differential.change import FibreChange
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.findings import Findings, conventional
from tractlapse.differential.intervals import fdr_interval
from tractlapse.differential.pathways import Pathway
from tractlapse.differential.result import Result
from tractlapse.differential.sweep import Cell
from tractlapse.io.results.derivatives import FINDING_GAP, write_tracts, write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_text
from tractlapse.io.tabular.tables import Column, Row, write_table
from tractlapse.moved import moved_names
from tractlapse.registration.space import Placement, SubjectSpace
from tractlapse.registration.warp import Warp
from tractlapse.settings.differential import Recipe

__getattr__ = moved_names(__name__)


MASK_NOTE = "The masked tumour or cavity was left out of the test, and the verdict says nothing of it."
CONVENTIONAL_SEEDS = 10_000
MNI_GRID = Grid((91, 109, 91), np.array([[2.0, 0, 0, -90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]]))
LANDING_VOXELS = 3  # more than a voxel's diagonal, with room for the warp to stretch it
MNI = "space-MNI152NLin2009aSym"
# A pair's name for each file, and its ending in a BIDS dataset.
_ENDINGS = {
    "summary.json": "desc-differential_summary.json",
    "qc.json": "desc-differential_qc.json",
    "sweep.tsv": "desc-differential_sweep.tsv",
    "pathways.tsv": "desc-differential_pathways.tsv",
    "change.nii.gz": "model-gqi_param-change_dwimap.nii.gz",
    "decrease_mni.nii.gz": f"{MNI}_desc-decrease_mask.nii.gz",
    "baseline_to_followup.txt": "from-baseline_to-followup_mode-points_xfm.txt",
    "baseline_to_mni.txt": "from-baseline_to-MNI152NLin2009aSym_mode-points_xfm.txt",
    **{name: f"desc-{name}_tractogram" for name in ("decrease", "increase", "conventional")},
    **{f"{name}_density.nii.gz": f"desc-{name}_density.nii.gz" for name in ("decrease", "increase")},
}
# The keys of a summary that come from the fixed thresholds.
THRESHOLD_KEYS = (
    *("threshold_verdict", "threshold_reason", "seeds", "change_threshold", "length_threshold", "decrease", "increase"),
    *("sham_findings", "fdr", "fdr_low", "fdr_high", "fdr_is_upper_bound", "median_change", "pathways"),
)
QC_COLUMN = Column("pass, or fail when --qc-policy warn let the comparison go on")
SWEEP_COLUMNS = {
    "change_threshold": Column("Least change of anisotropy", "%"),
    "length_threshold": Column("Least length", "mm"),
    "decrease": Column("Findings with decreased anisotropy"),
    "increase": Column("Findings with increased anisotropy"),
    "sham": Column("Decreases in the sham scan; without one, the increases"),
    "fdr": Column("sham / decrease, at most 1; without a sham scan, the increases stand in"),
    **{
        f"{name}_volume_mm3": Column(f"Volume of the {name} findings", "mm^3")
        for name in ("decrease", "increase", "sham")
    },
    "qc": QC_COLUMN,
    "fdr_low": Column("Lower end of a 95 % interval for the share of the decreases that are false"),
    "fdr_high": Column("Upper end of that interval"),
}
PATHWAY_COLUMNS = {
    "pathway": Column("The bundle that the findings run along, or Unnamed"),
    "direction": Column("decrease or increase"),
    "count": Column("Findings"),
    "volume_mm3": Column("Volume that they pass; pathways may overlap", "mm^3"),
    "mean_change": Column("Mean change of anisotropy along them", "%"),
    **{f"mni_{axis}": Column("Their centre in MNI space", "mm") for axis in "xyz"},
    **{flag: Column(f"Share of the findings that are {meaning}") for flag, meaning in FLAGS.items()},
    "qc": QC_COLUMN,
    "runner_up": Column("A bundle that fits nearly as well, if any"),
}


@dataclass(frozen=True)
class PairIdentity:
    baseline: str
    followup: str
    sham: str | None
    interval_days: float | None
    recipe: str
    order: str = "given"  # or "assumed"
    order_note: str = ""
    interval_is_nominal: bool = False
    scanner_note: str = ""
    mask_note: str = ""


def identity_keys(identity: PairIdentity) -> dict[str, Any]:
    return {
        name: value for name, value in dataclasses.asdict(identity).items() if name not in ("scanner_note", "mask_note")
    }


def _path(folder: Path, naming: Naming, name: str) -> Path:
    return naming.path(folder, _ENDINGS[name]) if naming.subject else folder / name


def _threshold_summary(result: Result) -> dict[str, Any]:
    thresholds, verdict = result.decrease.thresholds, result.verdict
    return {
        "threshold_verdict": verdict.answer,
        "threshold_reason": verdict.reason,
        "seeds": thresholds.seeds,
        "change_threshold": thresholds.percent,
        "length_threshold": thresholds.length_mm,
        "decrease": _sign_summary(result.decrease) | {"support_mm3": verdict.decrease.found},
        "increase": _sign_summary(result.increase) | {"support_mm3": verdict.increase.found},
        "sham_findings": dataclasses.asdict(result.cell.sham) if result.cell.sham else None,
        "fdr": result.cell.fdr,
        **_interval(result.cell, result.recipe),
        "fdr_is_upper_bound": result.cell.sham is None,
        "median_change": result.median_change,
    }


def _interval(cell: Cell, recipe: Recipe) -> dict[str, float | None]:
    low, high = fdr_interval(cell, recipe) or (None, None)
    return {"fdr_low": low, "fdr_high": high}


def _sign_summary(findings: Findings) -> dict[str, Any]:
    return dataclasses.asdict(findings.extent) | {
        "mean_change": findings.mean_change,
        "written": len(findings.seed_indices),
    }


def sweep_rows(cells: Sequence[Cell], headline: Cell, recipe: Recipe = "default") -> list[Row]:
    """The grid, and after it the chosen thresholds if they are not on it."""
    return [
        {
            "change_threshold": cell.change_threshold,
            "length_threshold": cell.length_threshold,
            "fdr": cell.fdr,
            **_interval(cell, recipe),
            **{name: extent.count for name, extent in extents.items()},
            **{f"{name}_volume_mm3": extent.volume_mm3 for name, extent in extents.items()},
        }
        for cell in dict.fromkeys([*cells, headline])
        for extents in [{"decrease": cell.decrease, "increase": cell.increase, "sham": cell.sham or cell.increase}]
    ]


def _write_threshold_tables(
    folder: Path, naming: Naming, result: Result, cells: Sequence[Cell], pathways: Sequence[Pathway]
) -> None:
    rows = [{**row, **_mark(result)} for row in sweep_rows(cells, result.cell, result.recipe)]
    write_table(_path(folder, naming, "sweep.tsv"), SWEEP_COLUMNS, rows)
    write_table(_path(folder, naming, "pathways.tsv"), PATHWAY_COLUMNS, _pathway_rows(pathways, result))


def _pathway_rows(pathways: Sequence[Pathway], result: Result) -> list[Row]:
    return [
        {"pathway": one.name, **dataclasses.asdict(one), **one.flags, **_mark(result)}
        | dict(zip(("mni_x", "mni_y", "mni_z"), one.centre_mni, strict=True))
        for one in pathways
    ]


def _mark(result: Result) -> dict[str, str]:
    return {"qc": "fail" if result.failed_quality else "pass"}


def _in_scan(streamlines: Streamlines, placement: Placement) -> Streamlines:
    if not placement.warp:
        return streamlines.transformed(placement.space_to_scan)
    return Streamlines(placement.to_scan(streamlines.points).astype(np.float32), streamlines.offsets)


def _change_map(change: FibreChange, baseline: Placement, grid: Grid) -> Volume:
    percent = change.first_fibre_map().sample(baseline.from_scan(grid.points()), order=0)
    return Volume(percent.reshape(grid.shape), grid.affine)


def write_findings(
    folder: Path,
    naming: Naming,
    comparison: Comparison,
    result: Result,
    space: SubjectSpace,
    identity: PairIdentity,
    formats: Sequence[str],
    threads: int = 1,
    from_mni: Warp | None = None,
) -> None:
    """Streamlines and maps in the baseline scan's world, and the transforms out of it. `from_mni` leads to `space`."""
    change, grid, baseline = comparison.require_change(), comparison.grids[0], space.placements[identity.baseline]

    def path(name: str) -> Path:
        return _path(folder, naming, name)

    for name, findings in (("decrease", result.decrease), ("increase", result.increase)):
        streamlines, values = findings.traced(change, threads=threads)
        streamlines = _in_scan(streamlines, baseline)
        write_tracts(path(name), streamlines, grid, formats, {"change": values}, gap=FINDING_GAP)
        write_volume(path(f"{name}_density.nii.gz"), streamlines.density(grid))
    write_tracts(
        path("conventional"),
        _in_scan(conventional(change, CONVENTIONAL_SEEDS), baseline),
        grid,
        formats,
        gap=FINDING_GAP,
    )
    write_volume(path("change.nii.gz"), _change_map(change, baseline, grid))
    passed = Volume(result.decrease.density.data > 0, space.grid.affine)
    write_volume(path("decrease_mni.nii.gz"), _in_mni(passed, space, from_mni), in_mni=True)
    for name, from_space in (
        ("followup", space.placements[identity.followup].linear),
        ("mni", space.space_to_mni),
    ):
        matrix = from_space @ inverse(baseline.linear)
        write_text(path(f"baseline_to_{name}.txt"), "".join(" ".join(f"{x:.8f}" for x in row) + "\n" for row in matrix))


def _in_mni(mask: Volume | None, space: SubjectSpace, from_mni: Warp | None = None) -> Volume:
    """By the space's affine, unless a nonlinear map is given."""
    if mask is None or not mask.data.any():
        return Volume(np.zeros(MNI_GRID.shape, bool), MNI_GRID.affine)
    if not from_mni:
        return Volume(mask.resampled(MNI_GRID, inverse(space.space_to_mni)).data > 0.5, MNI_GRID.affine)
    # The warp is followed only from the voxels around those on which the mask lands.
    landed = np.zeros(MNI_GRID.shape, bool)
    voxels = np.rint(MNI_GRID.to_voxel(from_mni.apply_inverse(mask.grid.points(mask.data > 0)))).astype(int)
    landed[tuple(np.clip(voxels, 0, np.subtract(MNI_GRID.shape, 1)).T)] = True
    near = grown(landed, MNI_GRID, LANDING_VOXELS * max(*MNI_GRID.voxel_mm, *mask.grid.adult.voxel_mm))
    return Volume(unmask(mask.sample(from_mni.apply(MNI_GRID.points(near))) > 0.5, near), MNI_GRID.affine)
