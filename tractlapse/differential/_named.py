"""The findings of the fixed thresholds, grouped by the subject's pathways."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tractlapse.anatomy._naming import Match, best_names, matches
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._tracing import fibres_followed
from tractlapse.bundles.protocols import load_protocols
from tractlapse.core.arrays import IntArray
from tractlapse.core.geometry import inverse
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.artefacts import flag_artefacts
from tractlapse.differential.comparison import Comparison
from tractlapse.differential.findings import Findings
from tractlapse.differential.pathways import LEAST_PART, MOST_FINDINGS, UNNAMED, Pathway, _pathway
from tractlapse.registration.space import SubjectSpace

LEAST_SHARE = 0.2  # a finding runs along a pathway if that has this share of its fibres, on average
LEAST_OVERLAP = 0.5  # a finding belongs to a group that follows this share of its fibres


def describe_findings(
    signs: Iterable[Findings],
    comparison: Comparison,
    compared_in: SubjectSpace,
    labels: tuple[str, str],
    anatomy: Anatomy,
    space: SubjectSpace,
) -> list[Pathway]:
    """The findings by pathway, largest first. The anatomy lies in `space`; the paper's recipe compares in another."""
    change, pathways = comparison.require_change(), []
    to_space = inverse(space.space_to_mni) @ compared_in.space_to_mni
    for findings in (one for one in signs if one.extent.count):
        lines, values = findings.traced(change, MOST_FINDINGS)
        flags = flag_artefacts(lines, compared_in, dict(zip(labels, comparison.grids, strict=True)))
        in_space = lines.transformed(to_space)
        groups, names = name_streamlines(in_space, anatomy)
        rows = []
        for index in np.unique(groups):
            name, runner_up = names[index] if index >= 0 else (UNNAMED, None)
            row = _pathway(name, findings, lines, values, groups == index, flags, compared_in, runner_up)
            if anatomy.mni:
                centre = anatomy.mni.to_mni(in_space.keep(groups == index).points[::7]).mean(0)
                row = replace(row, centre_mni=tuple(centre.round().tolist()))
            rows.append(row)
        pathways += sorted(rows, key=lambda row: (row.name == UNNAMED, -row.volume_mm3))
    return pathways


def name_streamlines(lines: Streamlines, anatomy: Anatomy) -> tuple[IntArray, list[tuple[str, str | None]]]:
    """Each streamline's group or −1, and each group's pathway with any that fits about as well.

    The pathway that best explains the fibres of all streamlines takes those that run along it, and their fringe:
    those that mostly follow the same fibres, and would else give the same tissue a second name. The rest are named in
    the same way, until no pathway would take a fair part. Each name has one group.
    """
    groups, rivals = np.full(len(lines), -1), dict[str, str | None]()
    followed = fibres_followed(lines, anatomy.peaks)
    owners, followed = lines.owners[followed >= 0], followed[followed >= 0]
    lengths = np.maximum(np.bincount(owners, minlength=len(lines)), 1)
    while True:
        changed = np.zeros(anatomy.peaks.amounts.size, bool)
        changed[followed[groups[owners] < 0]] = True
        found = matches(anatomy, changed)
        for rank, match in enumerate(found):
            shares = np.zeros(len(changed), np.float32)
            shares[match.pathway.fibres] = match.pathway.shares
            along = (groups < 0) & (np.bincount(owners, shares[followed], len(lines)) / lengths >= LEAST_SHARE)
            if along.sum() >= LEAST_PART * len(lines):
                name, rival = _name_and_rival(found[rank:])
                rivals.setdefault(name, rival)
                overlap = np.bincount(owners, np.isin(followed, followed[along[owners]]), len(lines)) / lengths
                groups[(groups < 0) & (overlap >= LEAST_OVERLAP)] = list(rivals).index(name)
                break
        else:
            return groups, list(rivals.items())


def _name_and_rival(found: list[Match]) -> tuple[str, str | None]:
    """Of two that fit about equally, one of the main bundles comes first, as the name that readers know."""
    if best_names(found)[0] == found[0].pathway.title:
        return found[0].pathway.title, None
    main = {one.name for one in load_protocols()}
    first, second = sorted((one.pathway for one in found[:2]), key=lambda one: one.name not in main)
    return first.title, second.title
