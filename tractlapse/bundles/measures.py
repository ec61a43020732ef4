"""What each bundle measures at one visit, or why it cannot be measured."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.bundles.gates import Gating
from tractlapse.bundles.tracking import NO_SEED, Selection, Tracker
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.tabular.tables import Cell
from tractlapse.models.tensor import TensorField
from tractlapse.registration.warp import interpolate

TENSOR_MEASURES = ("fa", "md", "ad", "rd")
FEWEST_STREAMLINES = 5
WHOLE_SHARE = 0.85  # of the largest visit's brain: a visit with less, such as a slab, does not limit the others
CUT_SHARE = 0.1  # of the streamlines: when more end at the edge of the field of view, the bundle is cut
LEAST_MEASURED = 0.9  # of a place: a map's mean over less is one over another place
MOST_MASKED = 0.8  # of a bundle: the rest is then its fringe, and no longer stands for it
LEAST_MASKED = 0.005  # less is not worth a note
EDGE_VOXELS = 2
SHOWN_STREAMLINES = 40
BY_PEAKS = "tracked along the fibre peaks, since the tensor stops short of its gates"
BVAL_TOLERANCE = 0.1


@dataclass(frozen=True)
class Coverage:
    """A bundle that reached farther at one visit than at another would seem to change, so all are tracked alike."""

    shared: BoolArray  # the brain that every whole visit covers
    seen: BoolArray  # likewise, their field of view
    excluded: BoolArray | None = None  # any visit's tumour or cavity, with its margin: tracked through, never measured

    @classmethod
    def of(cls, masks: Sequence[BoolArray], seen: Sequence[BoolArray], excluded: BoolArray | None = None) -> "Coverage":
        largest = max(mask.sum() for mask in masks)
        whole = [index for index, mask in enumerate(masks) if mask.sum() >= WHOLE_SHARE * largest]
        brain, view = (np.asarray(np.all([parts[index] for index in whole], 0)) for parts in (masks, seen))
        return cls(brain, view, excluded)

    def masked(self, points: FloatArray, grid: Grid) -> BoolArray:
        """Which points of the space lie in the excluded tissue."""
        if self.excluded is None:
            return np.zeros(len(points), bool)
        return np.asarray(Volume(self.excluded, grid.affine).sample(points, order=0) > 0)


@dataclass(frozen=True)
class Measured:
    bundle: str
    title: str
    method: str
    values: dict[str, Cell]  # without measures when the note says why there are none
    note: str
    seeds: IntArray
    shown: Streamlines  # a few, for the report


@dataclass(frozen=True)
class VisitBundles:
    bval: float
    bundles: list[Measured]
    shells: str = ""  # those of the NODDI fit, if there is one


class Sampler:
    """A visit's maps at points. Beside the mask's edge only voxels within it count.

    Each of the `others` has a cover of its own, where it is not zero. Its mean is NaN without enough of that.
    """

    def __init__(
        self,
        field: TensorField,
        names: Sequence[str],
        noddi: Mapping[str, Volume] | None = None,
        others: Mapping[str, Volume | None] | None = None,
    ) -> None:
        maps = {name: getattr(field, name).data for name in names}
        if noddi:
            # Neurite measures describe the tissue, so they count by its share of the voxel.
            tissue = (1 - noddi["fwf"].data) * field.mask
            maps |= {"fwf": noddi["fwf"].data * field.mask, "tissue": tissue}
            maps |= {name: noddi[name].data * tissue for name in ("ndi", "odi")}
        self._others = list(others or {})
        for name, image in (others or {}).items():
            values = (image.data if image else 0) * field.mask
            maps |= {name: values, f"{name} cover": values != 0}
        self._names = [*maps, "mask"]
        self._image = Volume(np.stack([*maps.values(), field.mask], -1, dtype=np.float32), field.grid.affine)

    def means(self, points: FloatArray, weights: FloatArray) -> tuple[dict[str, FloatArray], FloatArray]:
        """Weighted means for each row of `weights` (rows, points), and the share of each row that has data."""
        values = interpolate(self._image, points) * self._image.grid.contains(points)[:, None]
        sums = dict(zip(self._names, (weights @ values.astype(float)).T, strict=True))
        mask, tissue = sums.pop("mask"), sums.pop("tissue", None)
        covers = {name: sums.pop(f"{name} cover") for name in self._others}
        means = {
            name: ratio(total, tissue if tissue is not None and name in ("ndi", "odi") else mask)
            for name, total in sums.items()
        }
        for name, cover in covers.items():
            means[name] = np.where(cover > LEAST_MEASURED * mask, ratio(sums[name], cover), np.nan)
        return means, ratio(mask, weights.sum(1))


@dataclass(frozen=True)
class VisitView:
    field: TensorField
    seen: BoolArray
    coverage: Coverage
    to_scan: Callable[[FloatArray], FloatArray]
    noddi: Mapping[str, Volume] | None = None
    caveat: str = ""
    others: Mapping[str, Volume | None] | None = None


def measure_bundles(
    view: VisitView, tracker: Tracker, gatings: Mapping[str, Sequence[Gating]], threads: int = 1
) -> VisitBundles:
    """`gatings` maps each method to its bundles' gates."""
    listed = [(method, gating) for method, some in gatings.items() for gating in some]
    selections = tracker.select([one for _, one in listed], threads)
    return VisitBundles(view.field.bval, measure_selections(view, listed, selections))


def measure_selections(
    view: VisitView, listed: Sequence[tuple[str, Gating]], selections: Sequence[Selection]
) -> list[Measured]:
    grid, sampler = view.field.grid, Sampler(view.field, TENSOR_MEASURES, view.noddi, view.others)
    seen = view.seen & view.coverage.seen
    own_edge, shared_edge = _near(view.coverage.shared & ~view.field.mask, grid), _near(~seen, grid)
    bundles = []
    for (method, gating), found in zip(listed, selections, strict=True):
        lines = found.lines
        if obstacle := gating.obstacle(grid, seen):
            bundles.append(unmeasured(gating, method, obstacle))
        elif len(lines) < FEWEST_STREAMLINES:
            why = (
                f"under {FEWEST_STREAMLINES} streamlines pass the gates"
                if len(lines)
                else "no streamline passes the gates"
            )
            why = "could not be tracked" if gating.course and not gating.gates else why
            bundles.append(unmeasured(gating, method, joined(why, gating.note), len(lines)))
        elif _is_cut(lines, own_edge):
            bundles.append(unmeasured(gating, method, "cut by a field of view that is smaller than at other visits"))
        elif (masked := view.coverage.masked(lines.points, grid)).mean() > MOST_MASKED:
            bundles.append(unmeasured(gating, method, masked_note(float(masked.mean())), len(lines)))
        else:
            means = sampler.means(lines.points, 1.0 - masked[None])[0]
            values: dict[str, Cell] = {name: float(mean[0]) for name, mean in means.items()}
            values |= {"streamlines": len(lines), "volume_mm3": bundle_volume(lines, grid, view.to_scan)}
            cut = "ends at the edge of the field of view" if _is_cut(lines, shared_edge) else ""
            how = BY_PEAKS if gating.crossing and not gating.course and found.seeds[0] == NO_SEED else ""
            note = joined(view.caveat, gating.note, cut, how, masked_note(float(masked.mean())))
            shown = lines.keep(lines.spread(SHOWN_STREAMLINES))
            shown = Streamlines(np.round(4 * shown.points) / 4, shown.offsets)
            bundles.append(Measured(gating.name, gating.title, method, values, note, found.seeds, shown))
    return bundles


def unmeasured(gating: Gating, method: str, why: str, streamlines: int | None = None) -> Measured:
    none = Streamlines.from_list([])
    return Measured(gating.name, gating.title, method, {"streamlines": streamlines}, why, np.empty(0, np.int32), none)


def masked_note(share: float) -> str:
    """What a reader must know of a bundle that has this share in or beside a tumour or a cavity."""
    if share < LEAST_MASKED:
        return ""
    where = f"{max(share, 0.01):.0%} of it lies in or beside the mask of a tumour or a cavity"
    return where if share > MOST_MASKED else f"{where}, and is left out of its means"


def bundle_volume(lines: Streamlines, grid: Grid, to_scan: Callable[[FloatArray], FloatArray]) -> float:
    """The volume of the voxels that the streamlines pass, as large as they are in the scan."""
    centres = grid.points(lines.density(grid).data > 0)
    edges = [to_scan(centres + edge / 2) - to_scan(centres - edge / 2) for edge in grid.affine[:3, :3].T]
    return float(np.abs((np.cross(edges[0], edges[1]) * edges[2]).sum(1)).sum())


def comparable(bval: float, other: float) -> bool:
    """Tensor measures depend on the b-value, so a change of protocol would read as a change of tissue."""
    return abs(bval - other) <= BVAL_TOLERANCE * max(bval, other)


def joined(*notes: str) -> str:
    return "; ".join(note for note in notes if note)


def _near(region: BoolArray, grid: Grid) -> Volume:
    return Volume(scipy.ndimage.maximum_filter(region, 2 * EDGE_VOXELS - 1).astype(np.float32), grid.affine)


def _is_cut(lines: Streamlines, edge: Volume) -> bool:
    ends = [edge.sample(lines.points[rows], order=0) > 0 for rows in (lines.offsets[:-1], lines.offsets[1:] - 1)]
    return bool(np.mean(ends[0] | ends[1]) > CUT_SHARE)
