"""A user's own regions and bundles, carried to the subject space and checked there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from tractlapse.anatomy._atlas import atlas_pathways, identities_of
from tractlapse.anatomy._courses import built_in_courses
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._peaks import Peaks
from tractlapse.anatomy._tracing import _rows_at
from tractlapse.core._gathering import rows_of
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, even_choice
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume, inverse, transform
from tractlapse.core.masking import grown
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.multimodal import Anatomy as Registered
from tractlapse.registration.space import Placement, SubjectSpace
from tractlapse.registration.standard import MniMap
from tractlapse.registration.warp import Warp

MOST_STREAMLINES, STEP_MM = 5000, 1.0
BLUR_MM, FAINTEST = 2.5, 0.005  # of a bundle's weights, as for the built-in ones
NEAR_MM, LEAST_IN_BRAIN = 4.0, 0.75
HEAD_CENTRE, HEAD_RADII = (0, -18, 8), (80, 100, 85)  # an ellipsoid around the brain, in MNI mm
LEAST_IN_VIEW = 0.5
CHECKED_POINTS, TRIED_MM = 3000, (-12, -6, 0, 6, 12)
LEAST_AGREEMENT, MOST_GAIN = 0.45, 1.3  # with the fibres; and by how much a shifted copy may agree better


@dataclass(frozen=True)
class Place:
    """Weighted voxels of the subject space's grid. It has none when the note says why."""

    name: str  # letters and digits
    title: str
    voxels: IntArray  # (n, 3)
    weights: FloatArray
    label: int | None = None  # of a region, in its image
    drawn_mm3: float | None = None
    lines: Streamlines | None = None  # of a bundle
    note: str = ""


@dataclass(frozen=True)
class World:
    """The way between the subject space and the world of a user's file."""

    to_file: Callable[[FloatArray], FloatArray]
    from_file: Callable[[FloatArray], FloatArray]
    title: str
    doubt: str = ""  # why nothing can be carried

    @classmethod
    def of_mni(cls, mni: MniMap, space: SubjectSpace) -> "World":
        return cls(mni.to_mni, mni.warp.apply, "MNI space", space.template_doubt or mni.doubt)

    @classmethod
    def of_visit(cls, placement: Placement, title: str, image: Registered | None = None) -> "World":
        """That of a visit's scan, or of an anatomical `image` that is registered to it."""
        if image is None:
            return cls(placement.to_scan, placement.from_scan, title)

        def to_file(points: FloatArray) -> FloatArray:
            in_scan = placement.to_scan(points)
            return transform(inverse(image.to_scan), image.shifts.undistorted(in_scan) if image.shifts else in_scan)

        def from_file(points: FloatArray) -> FloatArray:
            placed = transform(image.to_scan, points)
            return placement.from_scan(image.shifts.distorted(placed) if image.shifts else placed)

        return cls(to_file, from_file, title, image.objection and f"{title} {image.objection}")


def place_regions(
    labels: Volume, names: Mapping[int, str], world: World, space: SubjectSpace, seen: BoolArray, file: Path | str
) -> list[Place]:
    """Each label with the share that it fills of each voxel, judged at eight points."""
    present, counts = (one.tolist() for one in np.unique(labels.data[labels.data > 0], return_counts=True))
    blank = {
        label: _blank(names[label], world.doubt, label=label, drawn_mm3=count * labels.grid.voxel_volume)
        for label, count in zip(present, counts, strict=True)
    }
    if world.doubt:
        return list(blank.values())
    voxels = np.argwhere(labels.data > 0)
    voxels = voxels[even_choice(np.arange(len(voxels)), 200_000)]
    in_view = _require_in_brain(world.from_file(transform(labels.affine, voxels)), world, space, seen, file)
    owners, brain = labels.data[tuple(voxels.T)], np.argwhere(space.mask)
    corners = [transform(space.grid.affine, brain + offset) for offset in product((-0.25, 0.25), repeat=3)]
    found = np.stack([labels.sample(world.to_file(points), 0) for points in corners], 1).astype(np.int64)
    keys, hits = np.unique((found * len(brain) + np.arange(len(brain))[:, None])[found > 0], return_counts=True)
    places = []
    for label, place in blank.items():
        own = slice(*np.searchsorted(keys, [label * len(brain), (label + 1) * len(brain)]))
        if not len(keys[own]) or in_view[owners == label].sum() < LEAST_IN_VIEW * (owners == label).sum():
            places.append(replace(place, note="over half of it lies outside the scanned brain"))
        else:
            places.append(replace(place, voxels=brain[keys[own] % len(brain)], weights=hits[own] / len(corners)))
    return places


def place_bundle(
    title: str, lines: Streamlines, world: World, space: SubjectSpace, seen: BoolArray, peaks: Peaks, file: Path | str
) -> Place:
    """A bundle in the wrong space misses the brain, or does not run along its fibres, and is refused."""
    if world.doubt or not len(lines):
        return _blank(title, world.doubt or "its file holds no streamlines")
    lines = _stepped(lines.keep(lines.spread(MOST_STREAMLINES)), STEP_MM * space.scale, file)
    lines = Streamlines(world.from_file(lines.points).astype(np.float32), lines.offsets)
    if _require_in_brain(lines.points, world, space, seen, file).mean() < LEAST_IN_VIEW:
        return _blank(title, "over half of it lies outside the scanned brain")
    here, best, mm = agreement(lines, peaks)
    if here < LEAST_AGREEMENT or best > MOST_GAIN * here:
        better = f", and {best:.0%} would if it were moved by {mm:.0f} mm" * (best > MOST_GAIN * here)
        raise bad_file(file, f"is not in {world.title}: {here:.0%} of it runs along the fibres{better}", _remedy(world))
    density = Volume(lines.density(space.grid).data.astype(np.float32), space.grid.affine)
    weights = density.smoothed(BLUR_MM * space.scale).data
    inside = space.mask & (weights > FAINTEST * weights.max())
    return Place("", title, np.argwhere(inside), weights[inside], lines=lines)


def agreement(lines: Streamlines, peaks: Peaks) -> tuple[float, float, float]:
    """The share of the points within 30° of a fibre; the best such share of a shifted copy; and that shift in mm."""
    chosen = even_choice(np.arange(len(lines.points)), CHECKED_POINTS)
    voxels, tangents, rows_at = peaks.grid.to_voxel(lines.points[chosen]), lines.tangents()[chosen], rows_of(peaks.mask)
    shifts, shares = np.array(list(product(TRIED_MM, repeat=3))) * peaks.grid.scale, []
    for shift in shifts:
        rows = _rows_at(voxels + shift / peaks.grid.voxel_mm, rows_at)
        cosines = np.abs(np.einsum("pkc,pc->pk", peaks.directions[rows], tangents)).max(1)
        shares.append(np.sum((rows >= 0) & (cosines > np.cos(np.radians(30)))))
    scanned = max(int((_rows_at(voxels, rows_at) >= 0).sum()), 1)
    here, best = shares[len(shares) // 2] / scanned, min(max(shares) / scanned, 1)
    return float(here), float(best), float(np.linalg.norm(shifts[np.argmax(shares)]))


def named(places: Sequence[Place], taken: Sequence[str] = ()) -> list[Place]:
    """Each with a name of its own. One that a built-in bundle or any in `taken` has begins with Own."""
    built_in = {name.lower() for name in (*taken, "CallosalBody", *(one.name for one in built_in_courses()))}
    titles = [one.title + "_" * number for number, one in enumerate(places)]  # keeps equal titles apart
    names = [name for name, _, _ in identities_of(titles).values()]
    return [
        replace(one, name=f"Own{name}", title=f"{one.title} (yours)")
        if name.lower() in built_in
        else replace(one, name=name)
        for one, name in zip(places, names, strict=True)
    ]


def with_own_bundles(anatomy: Anatomy, places: Sequence[Place], threads: int = 1) -> Anatomy:
    """They join the pathways, and so are tested and name findings like those."""
    own = {one.title: one for one in places if one.lines}
    if not own or not anatomy.pathways:
        return anatomy
    bundles = {title: one.lines for title, one in own.items() if one.lines}
    added = atlas_pathways(anatomy.peaks, MniMap(Warp.linear(np.eye(4)), 1.0), bundles, threads).pathways
    families = {one.title: own[one.title].name.removesuffix(one.side.capitalize()) for one in added}
    renamed = (replace(one, name=own[one.title].name, family=families[one.title]) for one in added)
    return replace(anatomy, pathways=(*anatomy.pathways, *renamed))


def _blank(title: str, note: str, label: int | None = None, drawn_mm3: float | None = None) -> Place:
    return Place("", title, np.empty((0, 3), int), np.empty(0), label, drawn_mm3, None, note)


def _remedy(world: World) -> str:
    return f"Check that it overlays {world.title} in RAS mm. Put MNI, or a visit's label, in its name if it lies there"


def _require_in_brain(
    points: FloatArray, world: World, space: SubjectSpace, seen: BoolArray, file: Path | str
) -> BoolArray:
    """Which points lie in the scanned brain. Those where it would go on beyond the field of view are no fault."""
    near = Volume(grown(space.mask, space.grid, NEAR_MM * space.scale), space.grid.affine).sample(points, 0) > 0
    in_view = Volume(seen, space.grid.affine).sample(points, 0) > 0
    in_head = (((transform(space.space_to_mni, points) - HEAD_CENTRE) / HEAD_RADII) ** 2).sum(1) < 1
    if (share := float(np.mean(near | (in_head & ~in_view)))) < LEAST_IN_BRAIN:
        raise bad_file(file, f"is not in {world.title}: only {share:.0%} of it lies in the brain", _remedy(world))
    return np.asarray(near & in_view)


def _stepped(lines: Streamlines, step_mm: float, file: Path | str) -> Streamlines:
    """With even steps, since a compressed file's would skip voxels."""
    stepped = []
    for line in lines:
        arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
        if arc[-1] > 2000 * step_mm:
            raise bad_file(file, f"holds a streamline of {arc[-1]:.0f} mm", "Give its points in RAS millimetres")
        places = np.linspace(0, arc[-1], int(arc[-1] / step_mm) + 2)
        stepped.append(np.stack([np.interp(places, arc, axis) for axis in line.T], 1))
    return Streamlines.from_list(stepped)
