"""Gates as voxels of a grid, and choosing the streamlines that pass them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tractlapse.anatomy._courses import Course, built_in_courses
from tractlapse.bundles.protocols import Protocol, load_protocols
from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray
from tractlapse.core.compiled import bare_kernel
from tractlapse.core.geometry import Grid, Volume, grid_around, inverse
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.mni import TOO_SMALL

MNI_CORNERS = np.array([[-79.0, -111, -73], [79, 77, 89]])
LEAST_SEEN = 0.5  # of an AND gate: with less of it in the field of view, the bundle would be another bundle


@dataclass(frozen=True)
class PlacedGate:
    name: str
    required: bool
    packed: Array  # the mask, eight voxels to a byte
    drawn: bool = False  # by the user

    @classmethod
    def of(cls, name: str, required: bool, mask: BoolArray, *, drawn: bool = False) -> "PlacedGate":
        return cls(name, required, np.packbits(mask), drawn)

    @property
    def label(self) -> str:
        return f"{'and' if self.required else 'not'}-{self.name}"

    def mask(self, grid: Grid) -> BoolArray:
        return np.unpackbits(self.packed, count=int(np.prod(grid.shape))).view(bool).reshape(grid.shape)

    def volume(self, grid: Grid) -> Volume:
        return Volume(self.mask(grid), grid.affine)


@dataclass(frozen=True)
class Gating:
    """One bundle's gates on a grid, the AND gates first and in the bundle's order."""

    name: str
    title: str
    gates: tuple[PlacedGate, ...]
    clip: bool = False
    note: str = ""
    course: Course | None = None  # of a pathway, in the grid's world; any gates then only narrow it
    crossing: bool = False  # tracked along the fibre peaks, as the tensor stops short of it

    @property
    def required(self) -> tuple[PlacedGate, ...]:
        return tuple(gate for gate in self.gates if gate.required)

    def obstacle(self, grid: Grid, seen: BoolArray) -> str:
        """Why no bundle can be selected within the field of view `seen`; empty if one can."""
        if TOO_SMALL in self.note and not any(gate.drawn for gate in self.required):
            return f"{self.note}, so its gates have to be drawn"
        if self.course and self.note and not self.gates:
            return self.note
        if self.course and Volume(seen, grid.affine).sample(self.course.curves.reshape(-1, 3), 0).mean() < LEAST_SEEN:
            return "over half of it lies outside the field of view"
        for gate in self.required:
            inside = seen[gate.mask(grid)]
            if not inside.size and gate.drawn:
                return f"the gate {gate.label} is empty or lies outside the image"
            if not inside.size or (inside.mean() < LEAST_SEEN and not gate.drawn) or not inside.any():
                return f"the gate {gate.label} lies outside the field of view"
        return "" if self.required or self.course else "no AND gate was drawn for this visit"


def place_protocols(
    protocols: Sequence[Protocol],
    grid: Grid,
    to_mni: Callable[[FloatArray], FloatArray],
    note: str = "",
    from_mni: Callable[[FloatArray], FloatArray] | None = None,
) -> list[Gating]:
    """`from_mni` carries the courses of those that are pathways."""
    wanted, courses = {one.name for one in protocols if one.pathway}, {}
    for course in built_in_courses() if wanted else ():
        if from_mni and course.name in wanted:
            curves = from_mni(course.curves.reshape(-1, 3)).reshape(course.curves.shape)
            courses[course.name] = replace(course, curves=curves, radii=course.radii * grid.scale)
    points = np.asfortranarray(to_mni(grid.points()), np.float32)
    return [
        Gating(
            protocol.name,
            protocol.title,
            tuple(PlacedGate.of(gate.name, gate.required, gate.contains(points)) for gate in protocol.gates),
            protocol.clip,
            note,
            courses.get(protocol.name),
            protocol.pathway,
        )
        for protocol in protocols
    ]


class Selector:
    """Tests streamlines against many bundles' gates in one pass: each voxel has a bit for each gate."""

    def __init__(self, gatings: Sequence[Gating], grid: Grid) -> None:
        self._gatings, self._to_voxel = gatings, inverse(grid.affine)
        self._shape = np.array(grid.shape)
        gates = [gate for gating in gatings for gate in gating.gates]
        self._bits = np.zeros((int(self._shape.prod()), len(gates) // 64 + 1), np.uint64)
        for index, gate in enumerate(gates):
            self._bits[np.flatnonzero(gate.mask(grid)), index // 64] |= np.uint64(1 << index % 64)

    def passing(self, lines: Streamlines) -> BoolArray:
        """(streamlines, bundles): which pass every AND gate and no NOT gate."""
        met = np.zeros((len(lines), self._bits.shape[1]), np.uint64)
        _gather(voxels_of(lines.points, self._to_voxel, self._shape), lines.offsets, self._bits, met)
        hits = np.unpackbits(met.astype("<u8").view(np.uint8), axis=1, bitorder="little").view(bool)
        chosen, first = np.zeros((len(lines), len(self._gatings)), bool), 0
        for column, gating in enumerate(self._gatings):
            if gating.required or gating.course:
                wanted = [gate.required for gate in gating.gates]
                chosen[:, column] = (hits[:, first : first + len(wanted)] == wanted).all(1)
            first += len(gating.gates)
        return chosen


def between_gates(lines: Streamlines, gating: Gating, grid: Grid) -> Streamlines:
    """The shortest part of each passing streamline from the middle of the first AND gate to that of the last."""
    if len(gating.required) < 2 or not len(lines):
        return lines
    voxels = voxels_of(lines.points, inverse(grid.affine), np.array(grid.shape))
    first, last = (gating.required[end].mask(grid).ravel()[voxels] & (voxels >= 0) for end in (0, -1))
    ends = np.zeros((len(lines), 2), np.int64)
    _span(first, last, lines.offsets, ends)
    counts = np.abs(ends[:, 1] - ends[:, 0]) + 1
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.repeat(ends[:, 0], counts) + steps * np.repeat(np.sign(ends[:, 1] - ends[:, 0]), counts)
    return Streamlines.from_counts(lines.points[rows], counts)


def match_protocols(lines: Streamlines, protocols: Sequence[Protocol] | None = None) -> dict[str, BoolArray]:
    """For each protocol's title, which streamlines pass it. They are in MNI mm, with steps of at most 2 mm."""
    protocols = load_protocols() if protocols is None else protocols
    # Voxel centres at odd millimetres put the voxels' faces on the gates' faces.
    grid = grid_around(MNI_CORNERS, 2.0, 0)
    grid.affine[:3, 3] += 1
    chosen = Selector(place_protocols(protocols, grid, lambda points: points), grid).passing(lines)
    return {protocol.title: chosen[:, column] for column, protocol in enumerate(protocols)}


def voxels_of(points: FloatArray, to_voxel: FloatArray, shape: IntArray) -> IntArray:
    """The flat index of the voxel that holds each point, and -1 outside the grid."""
    voxels = np.empty(len(points), np.int64)
    _locate(np.ascontiguousarray(points, np.float32), to_voxel, shape, voxels)
    return voxels


@bare_kernel
def _locate(points: FloatArray, to_voxel: FloatArray, shape: IntArray, voxels: IntArray) -> None:
    for n in range(len(points)):
        flat, inside = 0, True
        for axis in range(3):
            position = to_voxel[axis, 3] + 0.5
            for other in range(3):
                position += to_voxel[axis, other] * points[n, other]
            inside &= 0 <= position < shape[axis]
            flat = flat * shape[axis] + int(position)
        voxels[n] = flat if inside else -1


@bare_kernel
def _gather(voxels: IntArray, offsets: IntArray, bits: Array, met: Array) -> None:
    for line in range(len(offsets) - 1):
        for n in range(offsets[line], offsets[line + 1]):
            for word in range(bits.shape[1] if voxels[n] >= 0 else 0):
                met[line, word] |= bits[voxels[n], word]


@bare_kernel
def _span(first: BoolArray, last: BoolArray, offsets: IntArray, ends: IntArray) -> None:
    for line in range(len(offsets) - 1):
        low, high = offsets[line], offsets[line + 1]
        latest_first, latest_last, start, stop, shortest = -1, -1, low, high - 1, high - low
        for n in range(low, high):
            latest_first, latest_last = n if first[n] else latest_first, n if last[n] else latest_last
            if min(latest_first, latest_last) >= 0 and abs(latest_first - latest_last) < shortest:
                start, stop, shortest = latest_first, latest_last, abs(latest_first - latest_last)
        way = 1 if stop >= start else -1
        # Half way into each gate's own run of points is its middle.
        outer_start, outer_stop = start, stop
        while low <= outer_start - way < high and first[outer_start - way]:
            outer_start -= way
        while low <= outer_stop + way < high and last[outer_stop + way]:
            outer_stop += way
        ends[line, 0], ends[line, 1] = (
            start - way * (abs(start - outer_start) // 2),
            stop + way * (abs(outer_stop - stop) // 2),
        )
