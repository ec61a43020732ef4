"""Steps of differential tractography."""

import dataclasses
from pathlib import Path

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change._outputs import output_path, write_tables
from tractlapse.change.conclusion import with_test
from tractlapse.change.evidence import Evidence
from tractlapse.change.names import Names
from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import inverse
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.core.subjects import Source
from tractlapse.differential._named import describe_findings
from tractlapse.differential.comparison import Comparison, _side, all_checks, compare
from tractlapse.differential.findings import Thresholds
from tractlapse.differential.known import _naming_bundles, known_bundles
from tractlapse.differential.outputs import PairIdentity, write_findings
from tractlapse.differential.pathways import Pathway, describe_pathways
from tractlapse.differential.result import Result, _scaled, evaluate
from tractlapse.differential.sweep import Cell, sweep
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json
from tractlapse.preprocess.correction import Correction
from tractlapse.quality.scan import ScanQuality
from tractlapse.registration._masked import without
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.warp import Warp
from tractlapse.settings.differential import Recipe


@step(base_gb=0.6, copies=0.5)
def compare_scans(
    role: str,
    scans: list[AlignedScan],
    qualities: list[ScanQuality],
    corrections: list[Correction],
    recipe: Recipe,
    stop: bool,
    threads: int,
    excluded: BoolArray | None = None,
) -> Comparison:
    """Check the baseline and one other scan, in that order, and measure the change along each fibre."""
    scans = [without(scan, excluded) for scan in scans]
    baseline, other = map(_side, ("baseline", role), scans, qualities, corrections)
    return compare(baseline, other, recipe, stop=stop, threads=threads)


@step(base_gb=0.6)
def sweep_thresholds(
    comparison: Comparison, sham: Comparison | None, seeds: int, random_seed: int, threads: int
) -> list[Cell]:
    """Track the difference at every pair of thresholds."""
    return sweep(comparison.require_change(), sham.require_change() if sham else None, seeds, random_seed, threads)


@step(base_gb=0.9)
def track_difference(
    comparison: Comparison, sham: Comparison | None, thresholds: Thresholds, threads: int, adult_length: bool = False
) -> Result:
    """The findings and the verdict at the chosen thresholds. An `adult_length` shrinks with the brain."""
    return evaluate(comparison, sham, _scaled(thresholds, comparison) if adult_length else thresholds, threads)


@step(base_gb=0.7)
def track_known(comparison: Comparison, space: SubjectSpace, atlas: dict[str, Source]) -> dict[str, Streamlines]:
    """As much of each named bundle as naming uses."""
    return _naming_bundles(comparison.require_change(), space, {name: source.path for name, source in atlas.items()})


@step(base_gb=0.7)
def name_pathways(
    comparison: Comparison,
    result: Result,
    space: SubjectSpace,
    identity: PairIdentity,
    atlas: dict[str, Source],
    known: dict[str, Streamlines] | None = None,
) -> list[Pathway]:
    """Group the findings by named bundle, and flag those that look like artefacts."""
    paths, labels = {name: source.path for name, source in atlas.items()}, (identity.baseline, identity.followup)
    bundles = known_bundles(comparison.require_change(), space, paths) if known is None else known.items()
    return describe_pathways((result.decrease, result.increase), comparison, space, labels, lambda: bundles)


@step(base_gb=0.7)
def name_findings(
    comparison: Comparison,
    result: Result,
    space: SubjectSpace,
    identity: PairIdentity,
    anatomy: Anatomy,
    shared: SubjectSpace,
) -> list[Pathway]:
    """Group the findings by the subject's pathways, and flag those that look like artefacts."""
    labels = (identity.baseline, identity.followup)
    return describe_findings((result.decrease, result.increase), comparison, space, labels, anatomy, shared)


@export
def export_checks(folder: Path, comparison: Comparison, sham: Comparison | None, naming: Naming) -> None:
    checks = [dataclasses.asdict(check) for check in all_checks(comparison, sham)]
    write_json(output_path(folder, naming, "qc.json"), {"checks": checks})


@export
def export_tables(
    folder: Path,
    result: Result,
    cells: list[Cell],
    pathways: list[Pathway],
    identity: PairIdentity,
    naming: Naming,
    evidence: Evidence | None = None,
    names: Names | None = None,
) -> None:
    test = with_test(result, evidence, names, (identity.baseline, identity.followup))
    write_tables(folder, naming, result, cells, pathways, identity, test, result.scale)


@export
def export_findings(
    folder: Path,
    comparison: Comparison,
    result: Result,
    space: SubjectSpace,
    identity: PairIdentity,
    formats: tuple[str, ...],
    naming: Naming,
    anatomy: Anatomy | None = None,
    shared: SubjectSpace | None = None,
) -> None:
    """The anatomy lies in the `shared` space, which under the paper's recipe is not the comparison's."""
    from_mni = None
    if anatomy and anatomy.mni and shared:
        warp = anatomy.mni.warp
        from_mni = Warp(warp.velocity, inverse(space.space_to_mni) @ shared.space_to_mni @ warp.affine)
    write_findings(folder, naming, comparison, result, space, identity, formats, from_mni=from_mni)
