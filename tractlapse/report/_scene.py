"""Coloured lines within a wire-frame brain, which the page draws in three dimensions."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.geometry import Volume, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.report.blocks import Widget

UNITS_PER_MM = 10
RING_SPACING_MM, SHORTEST_RING = 10, 30


@dataclass(frozen=True)
class Layer:
    """Each point has an index into `key`, which holds pairs of a meaning and a colour."""

    lines: Streamlines
    inks: Array
    key: Sequence[tuple[str, str]]
    stride: int = 4  # every so many points are drawn
    width: float = 2.0


def scene(brain: Volume, scale: float, layers: Mapping[str, Layer], caption: str) -> Widget:
    """The reader chooses one of `layers`. `brain` is a mask, and `scale` its size over an adult's."""
    centre = brain.grid.points(np.asarray(brain.data, bool)).mean(0)
    shown = [
        {"name": name, "key": one.key, "width": one.width} | packed(one.lines, centre, one.inks, one.stride, scale)
        for name, one in layers.items()
    ]
    data = {"brain": packed_outline(brain, centre, scale), "layers": shown}
    return Widget("scene", data, f"{caption} Drag, or use the arrow keys, to turn.")


def packed(lines: Streamlines, centre: FloatArray, values: Array, stride: int, scale: float) -> dict[str, Any]:
    """Rows of x, y, z and the value's size, as little-endian int16."""
    within = np.arange(len(lines.points)) - np.repeat(lines.offsets[:-1], lines.counts)
    kept = (within % stride == 0) | (within == np.repeat(lines.counts - 1, lines.counts))
    rows = np.c_[UNITS_PER_MM / scale * (lines.points - centre), np.abs(values)][kept].round().astype("<i2")
    counts = np.bincount(lines.owners[kept], minlength=len(lines))
    return {"rows": base64.b64encode(rows.tobytes()).decode(), "counts": counts.tolist()}


def packed_outline(mask: Volume, centre: FloatArray, scale: float) -> dict[str, Any]:
    """The brain's contours on coronal and axial planes."""
    import contourpy

    brain, rings = mask.smoothed(2.0 * scale), []
    for axis in (1, 2):
        for index in range(1, brain.data.shape[axis], round(RING_SPACING_MM * scale / mask.grid.voxel_mm[axis])):
            contours: Any = contourpy.contour_generator(z=brain.data.take(index, axis).T).lines(0.5)
            long = (line for line in contours if len(line) > SHORTEST_RING)
            rings += [transform(brain.affine, np.insert(line, axis, index, axis=1)) for line in long]
    outline = Streamlines.from_list(rings)
    return packed(outline, centre, np.zeros(len(outline.points)), 2, scale)
