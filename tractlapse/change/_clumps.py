"""Scans whose errors come in more clumps than their spread foretells, as with coarse voxels and little noise."""

from collections.abc import Iterable

import numpy as np
import scipy

from tractlapse.change._finding import Survey
from tractlapse.core.arrays import BoolArray

BLOCK = 5  # voxels
RANK, USUAL = 3, 0.7  # the clump that is looked at, and the share of the critical Z that it reaches in ordinary scans
CLEAR = 2.0  # times the critical Z, which no such error reaches
STEEPER = 1.5  # a heavy tail's highest clump grows faster than its third
MOST_CAUTION = 1.8


def caution_for(surveys: Iterable[Survey]) -> float:
    """A factor of at least 1 on all errors, from how far the quieter sign's third highest clump exceeds the usual.

    Such errors go both ways in many places. Disease seldom does, and clear findings do not count.
    """
    surveys = list(surveys)
    clear = np.any([one.significant_sites(CLEAR) for one in surveys], axis=0)
    ignored = surveys[0].sites.around(clear, 2)
    heights = [min(_clump(one, sign, ignored) for sign in (-1, 1)) for one in surveys]
    return float(np.clip((max(heights) / USUAL) ** STEEPER, 1, MOST_CAUTION))


def _clump(survey: Survey, sign: int, ignored: BoolArray) -> float:
    """The height of the `RANK`-th highest peak among the blocks' strongest pools."""
    blocks = survey.sites.lattice.voxels[survey.sites.homes] // BLOCK
    highest = np.zeros(blocks.max(0) + 1)
    for key, family in survey.families.items():
        if family.centres is not None and key != "lobe":
            notable = (sign * survey.standing[key] > USUAL / 2) & ~ignored[family.centres]
            np.maximum.at(highest, tuple(blocks[family.centres[notable]].T), sign * survey.standing[key][notable])
    peaks = np.sort(highest[highest == scipy.ndimage.maximum_filter(highest, 3)])
    return float(peaks[-RANK]) if len(peaks) >= RANK else 0.0
