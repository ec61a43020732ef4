"""What the fixed thresholds say. It is tracked at a fixed density of seeds, so `--seeds` cannot move it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tractlapse.core.arrays import BoolArray, even_choice, unmask
from tractlapse.core.geometry import Volume
from tractlapse.differential.change import DECREASE, INCREASE, FibreChange
from tractlapse.differential.tracing import DifferenceTracker

SEEDS_PER_MM3 = 2.0
LEAST_SUPPORT_MM3 = 100.0
LEAST_SUPPORT_IF_SHIFTED_MM3 = 1000.0
MAX_FDR = 0.1
FIRM_SHARE = 0.9  # of a finding's length; a true tract may end in cortex, so not all of it
MOST_INSPECTED = 4000

Answer = Literal["change", "no-change", "inconclusive"]


@dataclass(frozen=True)
class Support:
    """The volume of white matter, in mm³, whose seeds end in a finding."""

    found: float
    firm: float  # in deep, clear white matter, and with the whole brain's shift taken out
    expected: float  # from the sham scan, or else from the opposite sign


@dataclass(frozen=True)
class Verdict:
    answer: Answer
    reason: str
    decrease: Support
    increase: Support


def support_mm3(change: FibreChange, usable: BoolArray, length_mm: float) -> float:
    return _tracker(change, usable).prune([length_mm])[0].count / _seeds_per_mm3(change)


def firm_support_mm3(change: FibreChange, usable: BoolArray, length_mm: float) -> float:
    """The support of the findings that run nearly all the way through firm fibres."""
    tracker = _tracker(change, usable)
    indices = tracker.findings(length_mm)[1]
    if not len(indices):
        return 0.0
    lines = tracker.streamlines(even_choice(indices, MOST_INSPECTED))
    firm = Volume(unmask(np.asarray((usable & change.firm).any(1)), change.mask), change.grid.affine)
    shares = np.bincount(lines.owners, firm.sample(lines.points, order=0) > 0) / lines.counts
    return float(np.mean(shares >= FIRM_SHARE)) * len(indices) / _seeds_per_mm3(change)


def _seeds_per_mm3(change: FibreChange) -> float:
    return SEEDS_PER_MM3 / change.grid.scale**3


def _tracker(change: FibreChange, usable: BoolArray) -> DifferenceTracker:
    seeds = max(1, round(_seeds_per_mm3(change) * int(change.mask.sum()) * change.grid.voxel_volume))
    return DifferenceTracker(change.fibres, usable, seeds, random_seed=0)


def judge(change: FibreChange, sham: FibreChange | None, percent: float, length_mm: float) -> Verdict:
    found, firm = {}, {}
    for sign in (DECREASE, INCREASE):
        found[sign] = support_mm3(change, change.beyond(sign, percent), length_mm)
        firm[sign] = firm_support_mm3(change, change.beyond(sign, percent + sign * change.median), length_mm)
    # A shift inflates one sign and hides the other, so the substitute sham is the larger of its two readings.
    expected = {
        sign: support_mm3(sham, sham.beyond(sign, percent), length_mm) if sham else max(found[-sign], firm[-sign])
        for sign in found
    }
    decrease, increase = (Support(found[sign], firm[sign], expected[sign]) for sign in (DECREASE, INCREASE))
    answer = decide(decrease, increase, true_sham=sham is not None, shifted=change.shifted, scale=change.grid.scale)
    return Verdict(*answer, decrease, increase)


def decide(
    decrease: Support, increase: Support, *, true_sham: bool, shifted: bool = False, scale: float = 1.0
) -> tuple[Answer, str]:
    least, least_if_shifted = LEAST_SUPPORT_MM3 * scale**3, LEAST_SUPPORT_IF_SHIFTED_MM3 * scale**3
    if max(decrease.found, increase.found) < least:
        return "no-change", "No pathway changed beyond the thresholds, apart from at most a handful of tracks."
    word, main, opposite = (
        ("fell", decrease, increase) if decrease.found >= increase.found else ("rose", increase, decrease)
    )
    if opposite.found >= max(least, MAX_FDR * main.found):
        return "inconclusive", (
            "Anisotropy both fell and rose widely, which points to noise, motion, misalignment "
            "or thresholds that are too low."
        )
    if main.firm < (least_if_shifted if shifted else least):
        return "inconclusive", (
            f"Anisotropy {word} along some tracks, but mostly at the surface or in cortex, where artefacts are common, "
            "or little more than in the brain as a whole, as after a change of scanner."
        )
    if main is increase and not true_sham:
        return "inconclusive", (
            "Anisotropy rose along some pathways. Without a sham scan, recovery cannot be told from a "
            "difference between the acquisitions. Check also that the scans are in the right order."
        )
    yardstick = "the sham scan" if true_sham else "the opposite sign"
    if main.expected > MAX_FDR * min(main.found, main.firm):
        return (
            "inconclusive",
            f"Anisotropy {word} along some pathways, but {yardstick} shows too many findings as well.",
        )
    return "change", f"Anisotropy {word} along whole stretches of pathway, far more than {yardstick} explains."
