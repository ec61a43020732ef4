"""Uneven weighting and injuries planted in real scans, for tests and for validation."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.scan import Scan
from tractlapse.models.restore import design_matrix
from tractlapse.models.tensor import anisotropy
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import Target, resample_to
from tractlapse.preprocess.weighting import with_weighting


def unevenly_weighted(scan: Scan, factors: FloatArray) -> Scan:
    """The scan as if each weighted volume's b-value had been `factors` (volumes, x, y, z) times as large."""
    baseline = np.maximum(scan.mean(~scan.gradients.weighted), 1e-3)
    return replace(scan, data=(scan.data * np.clip(scan.data / baseline, 1e-3, 1) ** (factors - 1)).astype(np.float32))


def tensor_maps(scan: Scan, correction: Correction, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """FA and MD on the scan's grid by least squares, NaN outside the mask."""
    aligned = resample_to(scan, correction, Target.own(scan.grid, mask))
    fits = np.log(np.maximum(aligned.signal(), aligned.scale)) @ np.linalg.pinv(design_matrix(aligned.gradients)).T
    fa, md = np.full((2, *mask.shape), np.nan)
    fa[aligned.mask], md[aligned.mask] = anisotropy(fits[:, :6]), fits[:, :3].mean(1)
    return fa, md


def injuries(path: Path) -> dict[str, tuple[FloatArray, BoolArray]]:
    """Each injury's data, laid out as `Scan.data`, and its region."""
    import disease
    import scans

    scan = scans.read(path)
    focal, half, whole = disease.stretch(scan, 2, 40), disease.white_matter(scan, True), disease.white_matter(scan)
    side = disease.world(scan)[..., 0] < disease.world(scan)[whole][:, 0].mean()
    tissue = side & (scans.tensor_maps(scan)[0] > 0)
    planted = {
        "40 mm of a bundle loses 30 % of its anisotropy": (scans.injured(scan, focal, 0.3), focal),
        "A hemisphere's white matter loses 25 %": (scans.injured(scan, half, 0.25), half),
        "A hemisphere's white matter loses 70 %": (scans.injured(scan, half, 0.7), half),
        "All white matter loses 20 %": (scans.injured(scan, whole, 0.2), whole),
        "Oedema of a whole hemisphere, grey matter too": (disease.oedema(scan, tissue, 0.25), tissue),
        "Ischaemia of a whole hemisphere, grey matter too": (disease.ischaemia(scan, tissue, 0.35), tissue),
    }
    return {name: (np.ascontiguousarray(np.moveaxis(one.data, -1, 0)), where) for name, (one, where) in planted.items()}


def kept_of_injury(
    scan: Scan, correction: Correction, mask: BoolArray, data: FloatArray, region: BoolArray
) -> FloatArray:
    """The change of (FA, MD) in (the injured white matter, the rest), with the weighting (kept, estimated anew)."""
    healthy = with_weighting(scan, correction, mask)
    hurt, before = replace(scan, data=data), np.array(tensor_maps(scan, healthy, mask))
    changes = [
        np.array(tensor_maps(hurt, one, mask)) - before for one in (healthy, with_weighting(hurt, correction, mask))
    ]
    white = before[0] > 0.25
    return np.array([[np.nanmean(one[:, white & part], 1) for one in changes] for part in (region, ~region)]).transpose(
        2, 0, 1
    )
