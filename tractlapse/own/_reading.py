"""FA and the diffusivities of any weighted voxels at two visits, and the test of their change."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tractlapse.anatomy._brainstem import brainstem_share
from tractlapse.anatomy._own import Place
from tractlapse.anatomy._standard import plain_tensors
from tractlapse.bundles._course import FEWEST_VOXELS, WHITE_FA
from tractlapse.bundles._noise import ChangeNoise
from tractlapse.bundles.measures import TENSOR_MEASURES, comparable, joined
from tractlapse.change._slack import SLACK
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.scan import AlignedScan
from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.quality.check import Check, failures
from tractlapse.quality.common import matched_scans

# Student's t stands for the heavy tails that artefacts give the noise, the more so the smaller the region.
TAIL_MM3, TAIL_DF = (500, 2000), (4, 8)
PULSATION = SLACK["diffusivity"]["brainstem"]  # it darkens the weighted images, and so moves every tensor measure
LEAST_MEASURED = 0.5  # of a region's weight
READING_COLUMNS = {
    "measure": Column("fa, or md, ad or rd in um^2/ms"),
    "baseline": Column("Its mean at the baseline"),
    "followup": Column("Its mean at the follow-up"),
    "change": Column("As a share of the baseline", "%"),
    "low": Column("Lower end of its 95 % interval", "%"),
    "high": Column("Upper end", "%"),
    "p": Column("Of that change, uncorrected"),
    "p_corrected": Column("Corrected for all rows of this table, by Holm's method"),
    "note": Column("Why there is no value, or why to be careful with it"),
}
OWN_COLUMNS = {
    "name": Column("The region's or the bundle's name in letters and digits"),
    "title": Column("As the user gave it"),
    "label": Column("A region's value in its image"),
    "drawn_mm3": Column("Its volume in that image; in MNI space, that of the template's brain", "mm^3"),
    "measured_mm3": Column("The part that both scans show, outside any mask, in this brain", "mm^3"),
} | READING_COLUMNS


class Reader:
    """Two aligned scans, in the tissue that both show and that is not `excluded`.

    The noise is each place's own, since a user's regions also lie in grey matter and beside fluid. The brainstem
    pulsates as a whole, which no noise around it shows, so given `space_to_mni` a region errs by its share there too.
    """

    def __init__(
        self,
        scans: Sequence[AlignedScan],
        excluded: BoolArray | None = None,
        doubt: str = "",
        space_to_mni: FloatArray | None = None,
    ) -> None:
        self._doubt, self._to_mni = doubt, space_to_mni
        before, after = map(plain_tensors, matched_scans(list(scans)))
        self.grid, self.brain = before.grid, before.mask & after.mask & (True if excluded is None else ~excluded)
        white = self.brain & (before.fa.data + after.fa.data > 2 * WHITE_FA)
        self._images = {
            name: [getattr(one, name).data * self.brain for one in (before, after)] for name in TENSOR_MEASURES
        }
        self._obstacle = "the scans share too little white matter" if white.sum() < FEWEST_VOXELS else ""
        if not comparable(before.bval, after.bval):
            self._obstacle = "the scans' b-values differ"
        self._noise = {
            name: ChangeNoise(two - one, one, self.brain, white, self.grid)
            for name, (one, two) in self._images.items()
            if not self._obstacle
        }

    def read(self, voxels: IntArray, weights: FloatArray, note: str = "") -> list[dict[str, Cell]]:
        """A row for each measure. Its SD joins the region's own noise and the whole white matter's change."""
        own = tuple(voxels.T)
        shown = weights * self.brain[own]
        if why := note or self._obstacle or ("" if shown.any() else "none of it is left to measure"):
            return [{"measure": name, "note": why} for name in TENSOR_MEASURES]
        part = "" if shown.sum() >= LEAST_MEASURED * weights.sum() else "over half of it is masked or was not scanned"
        rows, volume = [], weights.sum() / weights.max() * self.grid.adult.voxel_volume
        freedom = float(np.interp(volume, TAIL_MM3, TAIL_DF))
        pulsation = 0.0
        if self._to_mni is not None:
            pulsation = PULSATION * brainstem_share(voxels, shown, self._to_mni @ self.grid.affine)
        for name, images in self._images.items():
            before, after = (float(shown @ image[own] / shown.sum()) for image in images)
            change, noise = 100 * (after / max(before, 1e-6) - 1), self._noise[name]
            deviation = max(100 * math.hypot(noise.deviation(voxels, weights), noise.whole, pulsation), 1e-6)
            margin = deviation * float(scipy.special.stdtrit(freedom, 0.975))
            p = 2 * float(scipy.special.stdtr(freedom, -abs(change) / deviation))
            values = (name, before, after, change, change - margin, change + margin, p, None, joined(self._doubt, part))
            rows.append(dict[str, Cell](zip(READING_COLUMNS, values, strict=True)))
        return rows


def quality_doubt(checks: Sequence[Check]) -> str:
    return "the scans failed quality control, so do not rely on this" if failures(checks) else ""


def own_rows(reader: Reader, places: Sequence[Place]) -> list[Row]:
    rows = []
    for one in places:
        about: dict[str, Cell] = {"name": one.name, "title": one.title, "label": one.label, "drawn_mm3": one.drawn_mm3}
        if one.label is not None and len(one.weights):
            about["measured_mm3"] = float(one.weights @ reader.brain[tuple(one.voxels.T)]) * reader.grid.voxel_volume
        rows += [about | row for row in reader.read(one.voxels, one.weights, one.note)]
    return corrected(rows)


def corrected(rows: Sequence[dict[str, Cell]]) -> list[Row]:
    """Holm's step-down correction (1979), which holds however the rows depend on each other."""
    tested = sorted((row for row in rows if row.get("p") is not None), key=lambda row: float(row["p"] or 0))
    highest = 0.0
    for rank, row in enumerate(tested):
        row["p_corrected"] = highest = max(highest, min((len(tested) - rank) * float(row["p"] or 0), 1.0))
    return list(rows)
