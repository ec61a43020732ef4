"""Differential tractography at fixed thresholds, in memory."""

from dataclasses import dataclass, field
from typing import Any

from tractlapse.api._dwi import DWI
from tractlapse.api._values import frame_of, image_of, tractogram_of
from tractlapse.api._visits import Alignment, Policy, Visits, computing
from tractlapse.differential._named import describe_findings
from tractlapse.differential.findings import Thresholds
from tractlapse.differential.outputs import (
    PATHWAY_COLUMNS,
    SWEEP_COLUMNS,
    _change_map,
    _in_scan,
    _mark,
    _pathway_rows,
    sweep_rows,
)
from tractlapse.differential.report import PAPER_CAUTION
from tractlapse.differential.result import _scaled, evaluate
from tractlapse.differential.sweep import sweep
from tractlapse.settings.analysis import General
from tractlapse.settings.differential import Differential, Recipe


@dataclass(frozen=True, eq=False)
class DifferenceResult:
    """What `track_difference` found, on the baseline's grid and in RAS mm. For a verdict, use `detect_change`.

    Attributes
    ----------
    fdr : float or None
        The false discovery rate of the decreases; None without any.
    fdr_is_upper_bound : bool
        True without a sham, for which the increases then stand in.
    warnings : tuple of str
        Checks that did not pass, and other grounds for caution.
    decrease, increase : StatefulTractogram
        At most 250,000 findings each, with the `change` at each point, in percent of the mean of both scans.
    pathways, sweep : DataFrame
        Like `pathways.tsv` and `sweep.tsv`: the findings by named bundle, and at other thresholds.
    change_map : nibabel image
        The change of each voxel's first fibre, in the same percent.
    """

    fdr: float | None
    fdr_is_upper_bound: bool
    warnings: tuple[str, ...]
    decrease: Any = field(repr=False)
    increase: Any = field(repr=False)
    pathways: Any = field(repr=False)
    sweep: Any = field(repr=False)
    change_map: Any = field(repr=False)


def track_difference(
    baseline: DWI,
    followup: DWI,
    *,
    sham: DWI | None = None,
    change_threshold: float = Differential.change_threshold,
    length_threshold: float | None = None,
    seeds: int = Differential.seeds,
    recipe: Recipe = "default",
    random_seed: int = 0,
    registration: Alignment = "rigid",
    qc_policy: Policy = "stop",
    threads: int | None = None,
) -> DifferenceResult:
    """Track the stretches of pathway whose anisotropy changed beyond fixed thresholds (Yeh et al. 2019).

    The change along a fibre is 200 (ψ₂ − ψ₁) / (ψ₂ + ψ₁) percent, so 30 is a fall of 26 % from baseline.

    Parameters
    ----------
    baseline, followup, sham : DWI
        As for `detect_change`. A sham gives the false discovery rate.
    change_threshold : float
        The least change to track, in percent.
    length_threshold : float, optional
        The least length of a finding, in mm. By default 40 mm, which shrinks with the brain.
    seeds : int
        Seed points in the white matter.
    recipe : {"default", "paper"}
        The default treats both scans alike; paper is the method as published.

    Returns
    -------
    DifferenceResult

    Examples
    --------
    >>> tracked = tractlapse.track_difference(baseline, followup, change_threshold=20, seeds=20_000)
    >>> len(tracked.decrease) > len(tracked.increase)
    True
    """
    length_mm = Differential.length_threshold if length_threshold is None else length_threshold
    Differential(recipe, change_threshold, length_mm, seeds), General(random_seed=random_seed)  # they check the limits
    thresholds = Thresholds(change_threshold, length_mm, int(seeds), random_seed)
    with computing(threads) as cores:
        visits = Visits.of_pair(baseline, followup, sham, cores, registration, qc_policy, recipe)
        comparison, null = visits.comparison("followup"), None if sham is None else visits.comparison("sham")
        change, space, grid = comparison.require_change(), visits.compared_in, comparison.grids[0]
        result = evaluate(comparison, null, thresholds if length_threshold else _scaled(thresholds, comparison), cores)
        cells = sweep(change, null.require_change() if null else None, thresholds.seeds, random_seed, cores)
        findings, labels = (result.decrease, result.increase), ("baseline", "followup")
        pathways = describe_findings(findings, comparison, space, labels, visits.anatomy, visits.space)
        traced = [one.traced(change, threads=cores) for one in findings]
    placement = space.placements["baseline"]
    decrease, increase = (tractogram_of(_in_scan(lines, placement), grid, change=along) for lines, along in traced)
    doubts = [str(check) for check in result.checks if check.status != "pass"]
    return DifferenceResult(
        fdr=result.cell.fdr,
        fdr_is_upper_bound=sham is None,
        warnings=(*doubts, PAPER_CAUTION) if recipe == "paper" else tuple(doubts),
        decrease=decrease,
        increase=increase,
        pathways=frame_of(_pathway_rows(pathways, result), PATHWAY_COLUMNS),
        sweep=frame_of(({**row, **_mark(result)} for row in sweep_rows(cells, result.cell, recipe)), SWEEP_COLUMNS),
        change_map=image_of(_change_map(change, placement, grid)),
    )
