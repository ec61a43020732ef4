"""The test of change between two scans in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tractlapse.anatomy._atlas import require_pathways
from tractlapse.api._dwi import DWI
from tractlapse.api._own import drawn_masks, own_places
from tractlapse.api._values import frame_of, image_of, tractogram_of
from tractlapse.api._visits import Alignment, Policy, Visits, computing, listed
from tractlapse.bundles._maps import means_in
from tractlapse.change._entry import examine_visits
from tractlapse.change.conclusion import Conclusion, conclude
from tractlapse.change.evidence import Evidence
from tractlapse.change.files import REGION_COLUMNS, _images, _region_rows, _tracts, summary_of
from tractlapse.change.names import names_of
from tractlapse.core.geometry import Volume
from tractlapse.differential.comparison import Comparison, all_checks
from tractlapse.differential.findings import Thresholds
from tractlapse.differential.outputs import MASK_NOTE
from tractlapse.differential.result import _scaled, _threshold_verdict
from tractlapse.io.tabular.tables import Row
from tractlapse.own._reading import OWN_COLUMNS, Reader, own_rows, quality_doubt
from tractlapse.own._surgery import MASK_COLUMNS, NEAR_COLUMNS, mask_rows, near_rows
from tractlapse.settings.differential import Differential
from tractlapse.stats.scanners import scanner_warning


@dataclass(frozen=True, eq=False)
class ChangeResult:
    """What `detect_change` found. Images and streamlines are on the baseline's grid, in RAS mm.

    Attributes
    ----------
    verdict : str
        `change`, `no-change` or `inconclusive`.
    reason : str
        The verdict in a sentence or two.
    p : float or None
        Family-wise over the whole brain. None if the scans share too little white matter to be tested.
    warnings : tuple of str
        Checks that did not pass, and other grounds for caution.
    regions : DataFrame
        A row for each region, strongest first, with the columns of `regions.tsv`. `change` is in percent of baseline.
    region_map : nibabel image
        Each region's `label`, and 0 elsewhere.
    maps : dict of nibabel images
        All of the test's images, named like the command's files without `.nii.gz`.
    streamlines : StatefulTractogram
        Streamlines through the regions, with the `label` of each point.
    summary : dict
        What `summary.json` holds under `test`, such as `detectable_loss`.
    own, masks, near_mask : DataFrame
        Like the tables of these names: your regions and bundles, your masks, and each pathway beside those.
    other_maps : DataFrame
        Like `regions_maps.tsv`: the mean of each of the argument `maps` in each region, at both visits.
    """

    verdict: str
    reason: str
    p: float | None
    warnings: tuple[str, ...]
    regions: Any = field(repr=False)
    region_map: Any = field(repr=False)
    maps: dict[str, Any] = field(repr=False)
    streamlines: Any = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    own: Any = field(repr=False)
    masks: Any = field(repr=False)
    near_mask: Any = field(repr=False)
    other_maps: Any = field(repr=False)


def detect_change(
    baseline: DWI,
    followup: DWI,
    *,
    sham: DWI | None = None,
    expect: str | Sequence[str] = (),
    baseline_mask: Any = None,
    followup_mask: Any = None,
    regions: Any = None,
    own_bundles: Mapping[str, Any] | None = None,
    own_space: str | None = None,
    maps: Sequence[str] = (),
    registration: Alignment = "rigid",
    qc_policy: Policy = "stop",
    threads: int | None = None,
) -> ChangeResult:
    """Test which pathways changed between two scans of one person, with the numbers of `tractlapse pair`.

    The scans are checked, corrected, registered and compared in this process, and no file is written.

    Parameters
    ----------
    baseline, followup : DWI
        The earlier scan and the later one. Their order sets the sign of every change.
    sham : DWI, optional
        A rescan in which nothing can have changed.
    expect : str or sequence of str
        Pathways that you expect to change, such as "Corticospinal". They are tested first, with half of the error.
    baseline_mask, followup_mask : nibabel image, optional
        A tumour or a cavity to leave out, on any grid in that scan's own world. For a T1w, use `run_pair`.
    regions : nibabel image, optional
        A mask or a label image, to measure and test.
    own_bundles : dict, optional
        By name, a StatefulTractogram or a list of arrays (points, 3) in RAS mm.
    own_space : {"mni", "baseline", "followup"}, optional
        Where `regions` and `own_bundles` lie. Needed with either.
    maps : list of str
        Further measures to average in the changed regions, as for `track_bundles`. They have no say in the verdict.
    registration : {"rigid", "nonlinear"}
        Nonlinear is for brains that shifted, as after surgery or with growth.
    qc_policy : {"stop", "warn"}
        After a failed check, raise, or go on to a verdict of `inconclusive`.
    threads : int, optional
        By default all granted cores. Results do not depend on it.

    Returns
    -------
    ChangeResult

    Raises
    ------
    QualityStop
        If a check fails.

    Examples
    --------
    >>> result = tractlapse.detect_change(baseline, followup)
    >>> result.verdict, result.p < 0.05
    ('change', True)
    >>> result.region_map.shape == baseline.image.shape[:3]
    True
    """
    require_pathways(() if own_bundles else listed(expect), flag="expect")
    with computing(threads) as cores:
        visits = Visits.of_pair(baseline, followup, sham, cores, registration, qc_policy)
        visits.masks = drawn_masks({"baseline": baseline_mask, "followup": followup_mask}, visits)
        visits.places = own_places(regions, own_bundles, own_space, visits)
        others = {label: visits.maps(label, listed(maps)) for label in ("baseline", "followup") if maps}
        comparison, null = visits.compared_and_mapped()
        test = _test(visits, comparison, null, listed(expect))
        own, masks, near = _own_tables(visits, comparison)
        placement, grid = visits.space.placements["baseline"], comparison.grids[0]
        images = _images(test.evidence, placement, grid)
        lines, labels = _tracts(test.evidence, placement)
        found = test.evidence.labels() if test.evidence and others else None
        means = [row for label, placed in others.items() for row in means_in(found, placed, "label", label)]
    named = {name.removesuffix(".nii.gz"): image_of(image) for name, image in images.items()}
    doubts = [str(check) for check in all_checks(comparison, null) if check.status != "pass"]
    scanner = scanner_warning({"baseline": baseline._acquired.scanner, "followup": followup._acquired.scanner})
    summary = summary_of(test)
    return ChangeResult(
        verdict=test.answer,
        reason=test.reason,
        p=summary["p"],
        warnings=tuple(filter(None, (*doubts, *test.warnings, scanner, MASK_NOTE * bool(masks)))),
        regions=frame_of(_region_rows(test.names), REGION_COLUMNS),
        region_map=named["regions"],
        maps=named,
        streamlines=tractogram_of(lines, grid, label=labels),
        summary=summary,
        own=frame_of(own, OWN_COLUMNS),
        masks=frame_of(masks, MASK_COLUMNS),
        near_mask=frame_of(near, NEAR_COLUMNS),
        other_maps=frame_of(means, ["session_id", "label", *listed(maps)]),
    )


def _own_tables(visits: Visits, comparison: Comparison) -> tuple[list[Row], list[Row], list[Row]]:
    if not visits.places and not visits.masks:
        return [], [], []
    reader = Reader(visits.time_points, visits.excluded, quality_doubt(comparison.checks), visits.space.space_to_mni)
    own = own_rows(reader, visits.places)
    if visits.excluded is None:
        return own, [], []
    masks = mask_rows(visits.masks, visits.excluded, visits.anatomy, visits.space)
    return own, masks, near_rows(visits.masks, visits.anatomy, visits.space, reader)


def _test(visits: Visits, comparison: Comparison, sham: Comparison | None, expect: Sequence[str]) -> Conclusion:
    """The calls that the graph in `workflows/differential.py` makes, in their order."""

    def examined(label: str, null: Evidence | None) -> Evidence | None:
        labels = ("baseline", label)
        scans = [visits.aligned(one) for one in labels]
        excluded = None if visits.excluded is None else Volume(visits.excluded, visits.space.grid.affine)
        return examine_visits(
            scans, (0, 1), visits.space, null, visits.threads, visits.anatomy, expect, excluded, labels
        )

    # The fixed thresholds' verdict has its own density of seeds. Asked for first, it also raises after a failed check.
    usual = Thresholds(Differential.change_threshold, Differential.length_threshold, seeds=0, random_seed=0)
    thresholds = _threshold_verdict(comparison, sham, _scaled(usual, comparison))
    evidence = examined("followup", examined("sham", None) if sham else None)
    names = names_of(evidence)
    return conclude(evidence, names, all_checks(comparison, sham), ("baseline", "followup"), thresholds)
