"""One visual style for every picture: colour-blind-safe scales, and left and right always marked."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import Array, FloatArray, IntArray, unit
from tractlapse.core.geometry import Volume, grid_around, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.storage.compression import compressed
from tractlapse.report._charts import as_svg, planes, plotted
from tractlapse.report.blocks import Picture

if TYPE_CHECKING:  # matplotlib is slow to import, and a cached run draws nothing
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

# Okabe and Ito's palette.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442", "#555555")
SEQUENTIAL, DIVERGING = "viridis", "RdBu"
SHADES, LAYERS = 10, 6  # steps of each colour channel, and of depth, in which streamlines are drawn
WIDTH_INCHES, DPI, BITMAP_DPI = 10.0, 100, 200
SAGITTAL, CORONAL, AXIAL = 0, 1, 2
PLANES = {SAGITTAL: (1, 2), CORONAL: (0, 2), AXIAL: (0, 1)}
SIDES = {SAGITTAL: ("P", "A"), CORONAL: ("L", "R"), AXIAL: ("L", "R")}


def panels(rows: int, columns: int, row_inches: float = 2.8, *, dark: bool = False) -> tuple["Figure", Any]:
    """A figure of the page's width and its (rows, columns) array of axes; `dark` for pictures of the brain."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((WIDTH_INCHES, rows * row_inches), DPI, facecolor="black" if dark else "white")
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, columns, squeeze=False)
    if dark:
        figure.subplots_adjust(0.005, 0.005, 0.995, 0.995, 0.02, 0.02)
    else:
        figure.set_layout_engine("constrained")
    for panel in axes.flat:
        if dark:
            panel.set_axis_off()
        else:
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelsize=8)
    return figure, axes


def picture(figure: "Figure", caption: str, files: Sequence[str] = (), *, table: str = "") -> Picture:
    """A chart becomes an SVG, and a picture of the brain a bitmap. Each keeps the numbers that it shows.

    `files` are patterns for the outputs that hold its data. A `table` is for numbers that its axes do not give.
    """
    from PIL import Image, WebPImagePlugin  # noqa: F401  (or Pillow loads every plugin that it has)

    is_chart = any(panel.axison for panel in figure.axes) and figure.get_facecolor() == (1, 1, 1, 1)
    numbers = plotted(figure) if is_chart else None
    text = table or numbers
    data = base64.b64encode(compressed(text.encode())).decode() if text else ""
    if numbers is not None:
        address = "data:image/svg+xml;base64," + base64.b64encode(as_svg(figure)).decode()
        return Picture(address, caption, data, files=files)
    buffer, canvas = io.BytesIO(), cast(Any, figure.canvas)
    figure.set_dpi(BITMAP_DPI)
    canvas.draw()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(buffer, "webp", quality=80, method=0)
    address = "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()
    return Picture(address, caption, data, () if is_chart else planes(figure), files)


def colour_scale(low: float, high: float, colours: str) -> "ScalarMappable":
    from matplotlib import cm, colors

    return cm.ScalarMappable(colors.Normalize(low, high), colours)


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


def draw_slice(
    panel: "Axes", volume: Volume, view: int, position_mm: float | None, title: str = "", **style: Any
) -> Any:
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


def draw_outline(panel: "Axes", mask: Volume, view: int, position_mm: float | None, colour: str) -> None:
    plane, extent = cut(upright(mask), view, position_mm)
    if (plane > 0.5).any() and min(plane.shape) > 1:
        panel.contour(plane.astype(float), [0.5], origin="lower", extent=extent, colors=[colour], linewidths=0.9)


def draw_streamlines(
    panel: "Axes", streamlines: Streamlines, view: int, colours: FloatArray | str | None = None, most: int = 600
) -> None:
    """Streamlines projected along `view`: in one colour, with RGB(A) for each point, or coloured by direction."""
    from matplotlib.collections import LineCollection

    if not len(streamlines):
        return
    shown = np.repeat(streamlines.spread(most), streamlines.counts)
    owners = streamlines.owners
    stride = 3
    starts = np.flatnonzero(shown[:-stride] & (owners[:-stride] == owners[stride:]))[::stride]
    starts = starts[np.argsort(streamlines.points[starts, view])]
    ends = streamlines.points[np.c_[starts, starts + stride]]
    inks: FloatArray | str
    groups: Sequence[IntArray]
    if isinstance(colours, str):
        inks, groups = colours, [np.arange(len(ends))]
    else:
        shades = np.abs(unit(ends[:, 1] - ends[:, 0])) if colours is None else np.clip(colours[starts], 0, 1)
        inks, groups = _alike(shades)
    # matplotlib's cost is in the number of paths, so each group is one, broken by NaN.
    broken = np.pad(ends[..., PLANES[view]], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    paths: Sequence[Any] = [broken[members].reshape(-1, 2) for members in groups]
    panel.add_collection(LineCollection(paths, colors=inks, linewidths=0.6), autolim=False)


def _alike(shades: FloatArray) -> tuple[FloatArray, Sequence[IntArray]]:
    """The colour and the segments of each group of like colour and depth, from back to front."""
    levels = np.rint(shades * SHADES).astype(int)
    keys = np.arange(len(shades)) * LAYERS // max(len(shades), 1)
    for channel in levels.T:
        keys = keys * (SHADES + 1) + channel
    order = np.argsort(keys, kind="stable")
    groups = [some for some in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(some)]
    return levels[[some[0] for some in groups]] / SHADES, groups


def mark_sides(panel: "Axes", view: int, title: str = "") -> None:
    if panel.texts:
        return
    for x, side, align in zip((0.01, 0.99), SIDES[view], ("left", "right"), strict=True):
        panel.text(x, 0.5, side, color="white", fontsize=10, ha=align, va="center", transform=panel.transAxes)
    panel.text(0.5, 0.99, literal(title), color="white", fontsize=9, ha="center", va="top", transform=panel.transAxes)
