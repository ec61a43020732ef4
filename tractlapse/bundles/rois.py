"""Gates as files: the names that we write them under, and finding and placing those that users drew."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tractlapse.bundles.gates import Gating, PlacedGate, voxels_of
from tractlapse.bundles.protocols import NAME, RESERVED
from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Grid, Volume, inverse, transform
from tractlapse.core.subjects import Source
from tractlapse.io.imaging.images import read_volume

FILE_NAME = re.compile(
    rf"(?P<subject>sub-[^_]+)(_(?P<session>ses-[^_]+))?(?P<space>_space-subject)?"
    rf"_tract-(?P<tract>{NAME.pattern})_(?P<kind>and|not)-(?P<gate>{NAME.pattern})_mask\.nii(\.gz)?"
)
EXAMPLE = "sub-01[_ses-1][_space-subject]_tract-CingulumLeft_and-genu_mask.nii.gz"


@dataclass(frozen=True)
class DrawnGate:
    source: Source
    tract: str
    name: str
    required: bool
    visit: str | None  # None on the template
    in_scan: bool  # drawn in the scan's world, not in the subject space


def gate_ending(gating: Gating, gate: PlacedGate) -> str:
    return f"space-subject_tract-{gating.name}_{gate.label}_mask.nii.gz"


def find_drawn_gates(folder: Path, out: Path, subject: str, visits: Collection[str] | None) -> list[DrawnGate]:
    """A subject's gates anywhere below `folder`. With `visits`, one for any other visit is an error."""
    if not folder.is_dir():
        raise bad_file(folder, "is not a folder", "Give --rois the folder that holds your gates")
    paths = [path for path in sorted(folder.rglob("*.nii*")) if not _is_hidden(path.relative_to(folder))]
    if not paths:
        raise bad_file(folder, "holds no NIfTI file", f"Name each gate like {EXAMPLE}")
    gates: dict[tuple[str | None, ...], DrawnGate] = {}
    for path in paths:
        real, home = path.resolve(), out.resolve()
        if real.is_relative_to(home) and real.relative_to(home).parts[0].startswith("sub-"):
            raise bad_file(
                path, "is among the outputs, which a run overwrites", "Copy your gates to a folder of their own"
            )
        if not (match := FILE_NAME.fullmatch(path.name)):
            # Images to draw on may lie beside the gates; a misspelt gate may not.
            if path.name.endswith(("_dwimap.nii.gz", "_dwimap.nii")):
                continue
            raise bad_file(path, "is not named like a gate", f"Name it like {EXAMPLE}, or move it out of --rois")
        if match["subject"] == subject:
            gate = _drawn_gate(path, match, visits)
            key = (gate.visit, gate.tract.lower(), match["kind"], gate.name.lower())
            if gates.setdefault(key, gate) is not gate:
                raise bad_file(path, f"is the same gate as {gates[key].source.path}", "Keep one of them")
    return [gates[key] for key in sorted(gates, key=str)]


def redrawn(placed: Sequence[Gating], drawn: Sequence[DrawnGate], grid: Grid) -> list[Gating]:
    """The template's gates, with the user's in place of those of the same name, and added where the name is new."""
    return [_merged(gating, drawn, grid, None) for gating in _with_new_bundles(placed, drawn)]


def manual_gatings(
    known: Sequence[Gating], drawn: Sequence[DrawnGate], visit: str, grid: Grid, from_scan: Callable[..., FloatArray]
) -> list[Gating]:
    """Only the user's gates of one visit, for every bundle that has such gates at any visit."""
    tracts, own = {gate.tract.lower() for gate in drawn}, [gate for gate in drawn if gate.visit == visit]
    gatings = []
    for gating in _with_new_bundles(known, drawn):
        if gating.name.lower() in tracts:
            # The protocol lends its order to gates of the same name, and nothing else.
            merged = _merged(
                replace(gating, note="", course=None, gates=tuple(replace(g, drawn=False) for g in gating.gates)),
                own,
                grid,
                from_scan,
            )
            gatings.append(replace(merged, gates=tuple(gate for gate in merged.gates if gate.drawn)))
    return gatings


def cover(mask: Volume, grid: Grid, carry: Callable[..., FloatArray] | None = None) -> BoolArray:
    """The voxels of `grid` that a mask reaches into. A gate of one fine or oblique slice must not get holes."""
    divisions = np.ceil(2 * mask.grid.voxel_mm / grid.voxel_mm.min() - 1e-3).astype(int)
    offsets = (np.argwhere(np.ones(divisions)) + 0.5) / divisions - 0.5
    centres, covered = np.argwhere(mask.data > 0), np.zeros(grid.shape, bool)
    for offset in offsets if len(centres) else ():
        points = transform(mask.affine, centres + offset)
        voxels = voxels_of(carry(points) if carry else points, inverse(grid.affine), np.array(grid.shape))
        covered.flat[voxels[voxels >= 0]] = True
    return covered


def _drawn_gate(path: Path, match: re.Match[str], visits: Collection[str] | None) -> DrawnGate:
    if match["tract"].lower() in RESERVED:
        raise bad_file(path, f"names the bundle {match['tract']}, which reads as a number", "Choose another name")
    # Without a session and without a space, a gate is in the scan of a dataset that has no sessions.
    visit = match["session"] or (None if match["space"] else "")
    if visit is not None and (visit not in visits if visits is not None else not visit):
        cause = f"is for {visit}, which the subject does not have" if visit else "names neither a visit nor the space"
        raise bad_file(path, cause, "Add _space-subject for the template, or the right _ses- label for one visit")
    return DrawnGate(Source(path), match["tract"], match["gate"], match["kind"] == "and", visit, not match["space"])


def _with_new_bundles(known: Sequence[Gating], drawn: Sequence[DrawnGate]) -> list[Gating]:
    gatings = {gating.name.lower(): gating for gating in known}
    for gate in drawn:
        gatings.setdefault(gate.tract.lower(), Gating(gate.tract, gate.tract, ()))
    return list(gatings.values())


def _merged(
    gating: Gating, drawn: Sequence[DrawnGate], grid: Grid, from_scan: Callable[..., FloatArray] | None
) -> Gating:
    gates, notes = {gate.label.lower(): gate for gate in gating.gates}, [gating.note]
    for one in (one for one in drawn if one.tract.lower() == gating.name.lower()):
        image = read_volume(one.source.path)
        if not one.in_scan and not (
            image.grid.shape == grid.shape and np.allclose(image.affine, grid.affine, atol=0.01)
        ):
            notes.append("a gate is not on the template's grid; redraw it if the template has changed")
        mask = cover(image, grid, from_scan if one.in_scan else None)
        gate = PlacedGate.of(one.name, one.required, mask, drawn=True)
        gates[gate.label.lower()] = gate
    ordered = tuple(sorted(gates.values(), key=lambda gate: not gate.required))
    return replace(gating, gates=ordered, note="; ".join(filter(None, dict.fromkeys(notes))))


def _is_hidden(path: Path) -> bool:
    return any(part.startswith(".") for part in path.parts)
