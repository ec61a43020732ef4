"""One visual style for every picture: colour-blind-safe scales, and left and right always marked."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from tractlapse.arrays import Array, FloatArray
from tractlapse.geometry import Volume, grid_around, transform
from tractlapse.report.blocks import Picture
from tractlapse.streamlines import Streamlines

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#555555")
SEQUENTIAL, DIVERGING = "viridis", "RdBu"
WIDTH_INCHES, DPI = 10.0, 100
SAGITTAL, CORONAL, AXIAL = 0, 1, 2
PLANES = {SAGITTAL: (1, 2), CORONAL: (0, 2), AXIAL: (0, 1)}
SIDES = {SAGITTAL: ("P", "A"), CORONAL: ("L", "R"), AXIAL: ("L", "R")}


def panels(rows: int, columns: int, row_inches: float = 2.8, *, dark: bool = False) -> tuple[Figure, Any]:
    """A figure of the page's width and its (rows, columns) array of axes; `dark` for pictures of the brain."""
    figure = Figure((WIDTH_INCHES, rows * row_inches), DPI, facecolor="black" if dark else "white")
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, squeeze=False)
    if dark:
        figure.subplots_adjust(0.005, 0.005, 0.995, 0.995, 0.02, 0.02)
    else:
        figure.set_layout_engine("constrained")
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        if dark:
            panel.set_axis_off()
    return figure, axes


def picture(figure: Figure, caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="webp", pil_kwargs={"quality": 88, "method": 2})
    return Picture("data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode(), caption)


def literal(text: str) -> str:
    """Users' text made safe for matplotlib, which reads dollar signs as mathematics."""
    return text.replace("$", r"\$")


def upright(volume: Volume) -> Volume:
    """`volume` on a grid along the world's RAS axes, which the drawing functions need."""
    linear = volume.affine[:3, :3]
    if np.allclose(linear, np.diag(np.abs(np.diag(linear))), atol=1e-3):
        return volume
    if (np.abs(linear) > 1e-3).sum() == 3:
        order = nib.orientations.io_orientation(volume.affine)
        affine = volume.affine @ nib.orientations.inv_ornt_aff(order, volume.grid.shape)
        return Volume(nib.orientations.apply_orientation(volume.data, order), affine)
    corners = transform(volume.affine, np.array(list(np.ndindex(2, 2, 2))) * (np.array(volume.grid.shape) - 1))
    return volume.resampled(grid_around(corners, float(volume.grid.voxel_mm.min()), 0))


def cut(volume: Volume, view: int, position_mm: float | None) -> tuple[Array, tuple[float, float, float, float]]:
    """A slice of an upright volume, or its maximum along the view, and its extent in mm."""
    size, origin = np.diag(volume.affine)[:3], volume.affine[:3, 3]
    if position_mm is None:
        plane = volume.data.max(view)
    else:
        plane = volume.data.take(round((position_mm - origin[view]) / size[view]), view, mode="clip")
    low, high = origin - size / 2, origin + size * (np.array(volume.grid.shape) - 0.5)
    across, up = PLANES[view]
    return plane.swapaxes(0, 1), (low[across], high[across], low[up], high[up])


def draw_slice(panel: Axes, volume: Volume, view: int, position_mm: float | None, title: str = "", **style: Any) -> Any:
    """A grey or RGB slice in world mm, the subject's left on the left. `style` goes to `imshow`."""
    plane, extent = cut(upright(volume), view, position_mm)
    if plane.ndim == 3:
        plane = np.clip(plane, 0, 1)
    elif "cmap" not in style:
        style = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(plane[plane > 0], 99) if plane.any() else 1} | style
    mark_sides(panel, view, title)
    return panel.imshow(
        plane, origin="lower", extent=extent, interpolation=style.pop("interpolation", "bilinear"), **style
    )


def draw_outline(panel: Axes, mask: Volume, view: int, position_mm: float | None, colour: str) -> None:
    plane, extent = cut(upright(mask), view, position_mm)
    if (plane > 0.5).any() and min(plane.shape) > 1:
        panel.contour(plane.astype(float), [0.5], origin="lower", extent=extent, colors=[colour], linewidths=0.9)


def draw_streamlines(
    panel: Axes, streamlines: Streamlines, view: int, colours: FloatArray | str | None = None, most: int = 600
) -> None:
    """Streamlines projected along `view`: in one colour, with RGB(A) for each point, or coloured by direction."""
    if not len(streamlines):
        return
    shown = np.repeat(streamlines.spread(most), streamlines.counts)
    owners = streamlines.owners
    stride = 3
    starts = np.flatnonzero(shown[:-stride] & (owners[:-stride] == owners[stride:]))[::stride]
    starts = starts[np.argsort(streamlines.points[starts, view])]
    segments: Sequence[Any] = list(streamlines.points[np.c_[starts, starts + stride]][..., PLANES[view]])
    shades = np.abs(streamlines.tangents()) if colours is None else colours
    colour: Any = shades if isinstance(shades, str) else np.clip(shades[starts], 0, 1)
    panel.add_collection(LineCollection(segments, colors=colour, linewidths=0.6), autolim=False)


def mark_sides(panel: Axes, view: int, title: str = "") -> None:
    if panel.texts:
        return
    for x, side, align in zip((0.01, 0.99), SIDES[view], ("left", "right"), strict=True):
        panel.text(x, 0.5, side, color="white", fontsize=10, ha=align, va="center", transform=panel.transAxes)
    panel.text(0.5, 0.99, literal(title), color="white", fontsize=9, ha="center", va="top", transform=panel.transAxes)
