"""Bringing a subject's visits to one protocol as they are read: the same shells, and the same matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.errors import InputError
from tractlapse.core.scan import Gradients, Scan
from tractlapse.core.subjects import Matching, RunFiles, Subject, Visit
from tractlapse.io.imaging.images import read_header, read_volumes
from tractlapse.io.imaging.scans import ScanHeader, read_run_table, read_scan
from tractlapse.preprocess.zero_filling import is_zero_filled, on_matrix
from tractlapse.quality._stored_values import fingerprint
from tractlapse.quality.common import common_shells, same_table
from tractlapse.quality.protocol import VOXEL_TOLERANCE, describe_table
from tractlapse.settings.inputs import Reading

SAMPLED_VOLUMES = 4
_Sample = Callable[[Visit], list[Array]]  # a few of its weighted volumes


def read_matched(runs: Sequence[RunFiles], reading: Reading, matching: Matching, threads: int = 1) -> Scan:
    return _matched(read_scan(runs, reading, matching.bvals, threads), matching)


def _matched(scan: Scan, matching: Matching) -> Scan:
    if matching.bvals and not (kept := np.isin(scan.gradients.bvals, matching.bvals)).all():
        parts = np.split(kept, np.cumsum([run.volumes for run in scan.runs])[:-1])
        runs = tuple(replace(run, volumes=int(part.sum())) for run, part in zip(scan.runs, parts, strict=True))
        runs = tuple(run for run in runs if run.volumes)
        scan = replace(scan, data=scan.data[kept], gradients=scan.gradients.select(kept), runs=runs)
    scan = on_matrix(scan, matching.shape) if matching.shape else scan
    return replace(scan, notes=scan.notes + matching.notes, matched=matching.notes, copy_of=matching.copy_of)


def match_visits(subject: Subject, headers: Mapping[str, ScanHeader], reading: Reading, *, adjust: bool) -> Subject:
    """The subject with each visit's `matching`, or its `objection`. Unless `adjust`, scans stay as they are."""
    return _match(subject, headers, lambda visit: _some_weighted(visit.runs, reading), adjust=adjust)


def _match_scans(scans: Mapping[str, Scan], sham: str | None, *, adjust: bool) -> Subject:
    """As `match_visits`, for scans in memory. The first is the baseline."""

    def some_weighted(visit: Visit) -> list[Array]:
        scan = scans[visit.label]
        return list(scan.data[np.flatnonzero(scan.gradients.weighted)[:SAMPLED_VOLUMES]])

    subject = Subject("", tuple(Visit(label, ()) for label in scans), next(iter(scans)), sham)
    headers = {label: ScanHeader(one.grid, one.gradients, one.runs, one.slice_axis, ()) for label, one in scans.items()}
    return _match(subject, headers, some_weighted, adjust=adjust)


def _match(subject: Subject, headers: Mapping[str, ScanHeader], sample: _Sample, *, adjust: bool) -> Subject:
    tables = {label: header.gradients for label, header in headers.items()}
    agreed = [tables[subject.baseline]]
    objections = {}
    for visit in subject.followups:
        own = tables[visit.label]
        shells = common_shells([*agreed, own])
        if same_table(agreed[0], own) or (
            shells and (adjust or len(shells) == len(own.shells()) == len(agreed[0].shells()))
        ):
            agreed.append(own)
        else:
            objections[visit.label] = (
                f"Its {describe_table(own)} cannot be set beside the baseline's {describe_table(agreed[0])}: "
                "diffusion measures depend on the b-value."
            )
    prints = {visit.label: _fingerprint(visit, sample) for visit in subject.visits}
    visits = []
    for visit in subject.visits:
        matching = Matching()
        if adjust and visit.label not in objections:
            matching = _with_shells(tables[visit.label], agreed)
            matching = _with_matrix(matching, visit, headers, sample)
        original = next(label for label in (subject.baseline, *prints) if prints[label] == prints[visit.label])
        if prints[visit.label] and original != visit.label:
            matching = replace(matching, copy_of=original)
        objection = objections.get(visit.label, "")
        visits.append(replace(visit, matching=matching, objection=objection, fingerprint=prints[visit.label]))
    return replace(subject, visits=tuple(visits))


def _fingerprint(visit: Visit, sample: _Sample) -> str:
    try:
        return fingerprint(sample(visit))
    except InputError:  # reading the visit will say so, and cost only that visit
        return ""


def _with_shells(own: Gradients, agreed: Sequence[Gradients]) -> Matching:
    kept = ~own.weighted
    for volumes in common_shells([own, *agreed]):
        kept[volumes[0]] = True
    if kept.all() or not kept[own.weighted].any() or all(same_table(own, other) for other in agreed):
        return Matching()
    note = f"Its {describe_table(own.select(~kept))} were left out, because not every visit has that b-value in full."
    return Matching(tuple(np.unique(own.bvals[kept]).tolist()), notes=(note,))


def _with_matrix(matching: Matching, visit: Visit, headers: Mapping[str, ScanHeader], sample: _Sample) -> Matching:
    """The coarsest of the other visits' voxel sizes that this visit turns out to have been acquired at."""
    own = headers[visit.label]
    choices = [factors for other in headers.values() if (factors := _factors(own, other)) is not None]
    volumes = sample(visit) if choices else []
    for factors in sorted(choices, key=lambda factors: -factors.prod()):
        if len(volumes) > 1 and is_zero_filled(volumes, factors):
            shape = tuple(int(size) for size in np.rint(np.array(own.grid.shape) / factors))
            sizes = [" × ".join(map(str, one)) for one in (own.grid.shape, shape)]
            note = f"It was zero-filled to {sizes[0]} voxels, and was brought back to {sizes[1]} like another visit."
            return replace(matching, shape=shape, notes=(*matching.notes, note))
    return matching


def _factors(own: ScanHeader, other: ScanHeader) -> FloatArray | None:
    """How much longer the other's voxels are along each axis, if its slices are the same and none is shorter."""
    axes, others = (
        [one.slice_axis, *sorted({0, 1, 2} - {one.slice_axis}, key=lambda axis: one.grid.voxel_mm[axis])]
        for one in (own, other)
    )
    factors = np.ones(3)
    factors[axes] = other.grid.voxel_mm[others] / own.grid.voxel_mm[axes]
    factors[np.abs(np.log(factors)) <= VOXEL_TOLERANCE] = 1
    return factors if factors.min() == 1 < factors.max() and factors[own.slice_axis] == 1 else None


def _some_weighted(runs: Sequence[RunFiles], reading: Reading) -> list[Array]:
    for run in runs:
        header = read_header(run.image.path)
        table = read_run_table(run, header, reading)
        if (weighted := table.gradients.weighted & table.usable).sum() >= SAMPLED_VOLUMES:
            volumes = (volume for volume, used in zip(read_volumes(header), weighted, strict=False) if used)
            return list(islice(volumes, SAMPLED_VOLUMES))
    return []
