"""Each bundle's change over a subject's visits, by itself and relative to the whole white matter, with intervals."""

from collections.abc import Mapping, Sequence

import numpy as np

from tractlapse.anatomy._brainstem import brainstem_share
from tractlapse.bundles._noise import ChangeNoise
from tractlapse.bundles.measures import TENSOR_MEASURES, Coverage, VisitBundles
from tractlapse.bundles.subject_change import FEWEST_FOR_AN_INTERVAL, percent_change
from tractlapse.bundles.tables import BUNDLE, _comparabilities
from tractlapse.bundles.template import METHOD, TemplateBundle
from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.io.tabular.tables import Cell, Column, Row
from tractlapse.models.tensor import TensorField
from tractlapse.report.blocks import Block, Table, Text

WHITE_FA, FEWEST_VOXELS = 0.2, 200
Z_95 = 1.96
PULSATION = 0.04  # the SD that the brainstem adds to the change of a bundle that runs wholly within it
SUBJECT_CHANGE_COLUMNS = (
    {"participant_id": Column("Subject")}
    | BUNDLE
    | {
        "measure": Column("A measure of the method template"),
        "first_session": Column("The first of the visits that measured the bundle alike"),
        "last_session": Column("The last"),
        "change": Column("Along the line through those visits, as a share of where it starts", "%"),
        "low": Column("Lower end of its 95 % interval, which is not corrected for the other bundles", "%"),
        "high": Column("Upper end", "%"),
        "white_matter": Column("The same change of the whole white matter", "%"),
        "relative": Column("The change of the ratio of the bundle to the whole white matter", "%"),
        "relative_low": Column("Lower end of its 95 % interval", "%"),
        "relative_high": Column("Upper end", "%"),
    }
)
ABOUT = (
    "A change is not a finding by itself: each interval holds the truth about 19 times in 20, so among this many some "
    "will miss zero by chance. The noise is judged from this subject's own white matter. A change of the whole white "
    f"matter may be the scanner's, so with fewer than {FEWEST_FOR_AN_INTERVAL} visits it widens the plain interval. "
    "The relative change is free of it."
)


def visit_times(labels: Sequence[str], days: Mapping[str, float | None]) -> dict[str, float]:
    """Days if all visits have their own, else the visits' numbers."""
    dated = None not in days.values() and len(set(days.values())) == len(days)
    return {label: (days[label] or 0) if dated else number for number, label in enumerate(labels)}


def change_rows(
    tensors: Mapping[str, TensorField],
    visits: Mapping[str, VisitBundles],
    fixed: Sequence[TemplateBundle],
    coverage: Coverage,
    days: Mapping[str, float | None],
    space_to_mni: FloatArray | None = None,
) -> list[Row]:
    """A row for each bundle and measure, over the visits that were scanned like the first and that show the bundle."""
    protocols = _comparabilities({label: (visit.bval, visit.shells) for label, visit in visits.items()})
    measured = {
        label: {one.bundle: one.values for one in visit.bundles if one.method == METHOD and "fa" in one.values}
        for label, visit in visits.items()
        if visit.bval and protocols[label].tensor
    }
    by_visits: dict[tuple[str, ...], list[TemplateBundle]] = {}
    for one in fixed:
        if len(labels := tuple(label for label, found in measured.items() if one.gating.name in found)) > 1:
            by_visits.setdefault(labels, []).append(one)

    rows: list[Row] = []
    for labels, bundles in by_visits.items():
        fields, times = (
            [tensors[label] for label in labels],
            np.array([visit_times(list(visits), days)[n] for n in labels]),
        )
        grid, brain = fields[0].grid, coverage.shared & np.all([field.mask for field in fields], 0)
        if coverage.excluded is not None:
            brain &= ~coverage.excluded
        white = brain & (np.mean([field.fa.data for field in fields], 0) > WHITE_FA)
        for measure in TENSOR_MEASURES if white.sum() >= FEWEST_VOXELS else ():
            noise = _noise_of([getattr(field, measure).data for field in fields], times, brain, white, fields[0])
            for one in bundles:
                values = np.array([measured[label][one.gating.name][measure] for label in labels], float)
                voxels = np.rint(grid.to_voxel(one.points)).astype(int)
                stem = 0 if space_to_mni is None else brainstem_share(voxels, one.weights, space_to_mni @ grid.affine)
                deviation = float(np.hypot(noise.deviation(voxels, one.weights), PULSATION * stem))
                place = {"bundle": one.gating.name, "measure": measure, "first_session": labels[0]}
                rows.append(place | {"last_session": labels[-1]} | _intervals(times, values, noise.whole, deviation))
    return rows


def change_table(rows: Sequence[Row], titles: Mapping[str, str]) -> list[Block]:
    """The report's tables of FA and MD."""
    blocks: list[Block] = []
    for measure, sign, worst in (("fa", 1, "fall"), ("md", -1, "rise")):
        own = sorted(
            (row for row in rows if row["measure"] == measure), key=lambda row: sign * float(row["change"] or 0)
        )
        if not own:
            return []
        names = ("change", "low", "high", "relative", "relative_low", "relative_high")
        cells: list[list[Cell]] = [
            [titles[str(row["bundle"])], *(round(float(row[name] or 0), 1) + 0.0 for name in names)] for row in own
        ]
        usual, label = own[len(own) // 2], measure.upper()
        caption = (
            f"Change from {usual['first_session']} to {usual['last_session']}; the largest {worst} of {label} first. "
            f"The whole white matter changed by {usual['white_matter']:+.1f} %"
        )
        columns = [
            "Bundle",
            f"Change of {label} (%)",
            "95 % from",
            "to",
            "Relative to the whole (%)",
            "95 % from",
            "to",
        ]
        blocks.append(Table(caption, columns, cells, folded="" if measure == "fa" else f"Change of {label}"))
    return [*blocks, Text(ABOUT, "note")]


def _noise_of(
    images: Sequence[FloatArray], times: FloatArray, brain: BoolArray, white: BoolArray, field: TensorField
) -> ChangeNoise:
    """From the straight line through each voxel's values."""
    span = (times - times.min()) / np.ptp(times)
    weights = np.linalg.pinv(np.c_[span, np.ones(len(span))]).astype(np.float32)
    change, level = np.tensordot(weights, np.array(images), 1) * brain
    return ChangeNoise(change, level, brain, white, field.grid)


def _intervals(times: FloatArray, values: FloatArray, whole: float, deviation: float) -> dict[str, Cell]:
    """With few visits, the whole white matter's change is the one sample of the scanner's drift, and so its SD."""
    change, low, high = percent_change(times, values)
    assert change is not None
    if low is None:
        margin = 100 * Z_95 * float(np.hypot(deviation, whole))
        low, high = change - margin, change + margin
    relative, margin = (change - 100 * whole) / (1 + whole), 100 * Z_95 * deviation / (1 + whole)
    plain = {"change": change, "low": low, "high": high, "white_matter": 100 * whole}
    return {**plain, "relative": relative, "relative_low": relative - margin, "relative_high": relative + margin}
