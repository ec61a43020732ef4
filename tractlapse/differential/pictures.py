"""Pictures of a comparison."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tractlapse.core.arrays import FloatArray, ratio
from tractlapse.core.geometry import Volume
from tractlapse.core.masking import local_mean
from tractlapse.core.scan import AlignedScan
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.change import FibreChange, of_baseline
from tractlapse.differential.findings import conventional
from tractlapse.registration.space import SubjectSpace
from tractlapse.report._scene import packed, packed_outline
from tractlapse.report.blocks import Picture, Widget
from tractlapse.report.drawing import (
    AXIAL,
    CORONAL,
    DIVERGING,
    SAGITTAL,
    colour_scale,
    draw_outline,
    draw_slice,
    draw_streamlines,
    panels,
    picture,
    upright,
)

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

MOST_SHOWN = 700
VIEWS = (SAGITTAL, CORONAL, AXIAL)
SEVERITY, SEVERITY_RANGE = "plasma", (0.0, 100.0)
VIEWER_STRIDE = 4
TOP_ROW, BOTTOM_ROW = (0.58, 0.34), (0.08, 0.34)  # a colour bar's foot and height, beside the row that it explains
DIRECTIONS = "red left–right, green front–back, blue up–down"


def three_views(streamlines: Streamlines, values: FloatArray, space: SubjectSpace, word: str) -> Picture:
    figure, axes = panels(2, 3, 3.0, dark=True)
    anatomy, centre = anatomy_of(space), np.median(streamlines.points, axis=0)
    scale = colour_scale(*SEVERITY_RANGE, SEVERITY)
    for row, colours in zip(axes, (None, scale.to_rgba(np.abs(values))), strict=True):
        for panel, view in zip(row, VIEWS, strict=True):
            draw_slice(panel, anatomy, view, centre[view], vmax=3.2)
            draw_streamlines(panel, streamlines, view, colours, 400)
    colour_bar(figure, scale, f"Anisotropy {word} by (% of baseline)", BOTTOM_ROW)
    caption = f"Findings with {word} anisotropy, projected onto slices through their middle."
    files = _tractograms(word.removesuffix("d"))
    return picture(figure, f"{caption} Top: by direction ({DIRECTIONS}). Bottom: by severity.", files)


def _tractograms(name: str) -> list[str]:
    """In a pair's folder and in a visit's, in every format."""
    return [f"{name}.*", f"dwi/*_desc-{name}_tractogram.*"]


def comparison_views(change: FibreChange, space: SubjectSpace) -> Picture:
    figure, axes = panels(2, 3, 3.0, dark=True)
    anatomy, percent = anatomy_of(space), upright(change.first_fibre_map())
    percent = Volume(np.where(percent.data == 0, np.nan, of_baseline(percent.data / 100)), percent.affine)
    white = change.grid.points(change.mask)
    for panel, height in zip(axes[0], np.percentile(white[:, 2], [30, 55, 80]), strict=True):
        draw_slice(panel, anatomy, AXIAL, height, vmax=3.2)
        scale = draw_slice(panel, percent, AXIAL, height, cmap=DIVERGING, vmin=-60, vmax=60, interpolation="nearest")
    colour_bar(figure, scale, "Change of the first fibre (% of baseline)", TOP_ROW)
    streamlines = conventional(change, 1500)
    for panel, view in zip(axes[1], VIEWS, strict=True):
        draw_slice(panel, anatomy, view, white[:, view].mean(), vmax=6)
        draw_streamlines(panel, streamlines, view, most=600)
    return picture(
        figure,
        "Top: the change at each voxel, where noise gives scattered specks that tracking ignores. "
        f"Bottom: conventional tractography of the same fibres ({DIRECTIONS}).",
        ["change.nii.gz", "dwi/*_param-change_dwimap.nii.gz", *_tractograms("conventional")],
    )


def alignment(baseline: AlignedScan, followup: AlignedScan) -> tuple[Widget, Picture]:
    """The two scans in turn, and the follow-up's outlines over the baseline."""
    images = [_levelled(scan) for scan in (baseline, followup)]
    centre = baseline.grid.points(baseline.mask).mean(0) + np.array([12.0, 0, 8]) * baseline.grid.scale
    frames = []
    for image, title in zip(images, ("Baseline", "Follow-up"), strict=True):
        figure, axes = panels(1, 3, 3.0, dark=True)
        for panel, view in zip(axes[0], VIEWS, strict=True):
            draw_slice(panel, image, view, centre[view], title if view == CORONAL else "", vmax=1.6)
        frames.append(picture(figure, ""))
    figure, axes = panels(1, 3, 3.0, dark=True)
    tissue = Volume(images[1].data / 1.5, images[1].affine)
    for panel, view in zip(axes[0], VIEWS, strict=True):
        draw_slice(panel, images[0], view, centre[view], vmax=1.6)
        draw_outline(panel, tissue, view, centre[view], "#E69F00")
    data = {"frames": [one.image for one in frames], "planes": [one.planes for one in frames]}
    flicker = Widget("flicker", data, "The mean diffusion-weighted images after alignment. Nothing should move.")
    return flicker, picture(figure, "The follow-up's tissue outlines over the baseline.")


def viewer(shown: Sequence[tuple[Streamlines, FloatArray]], space: SubjectSpace) -> Widget:
    centre = space.grid.points(space.mask).mean(0)
    data: dict[str, Any] = {
        name: packed(streamlines, centre, values, VIEWER_STRIDE, space.scale)
        for name, (streamlines, values) in zip(("decrease", "increase"), shown, strict=True)
    }
    data["brain"] = packed_outline(Volume(space.mask, space.grid.affine), centre, space.scale)
    data["palette"] = (
        (255 * colour_scale(0, 1, SEVERITY).cmap(np.linspace(0, 1, 21))[:, :3]).round().astype(int).tolist()
    )
    return Widget(
        "viewer",
        data,
        f"Drag or use the arrow keys to turn the brain. At most {MOST_SHOWN} findings of each sign are drawn.",
    )


def anatomy_of(space: SubjectSpace) -> Volume:
    return upright(Volume(space.b0 * space.mask, space.grid.affine))


def _levelled(scan: AlignedScan) -> Volume:
    mean = scan.mean(scan.gradients.weighted)
    return upright(
        Volume(ratio(mean.data, local_mean(mean.data, scan.mask, scan.grid, 15.0 * scan.grid.scale)), mean.affine)
    )


def colour_bar(
    figure: "Figure", scale: "ScalarMappable", label: str, beside: tuple[float, float] = (0.25, 0.5)
) -> "Colorbar":
    figure.subplots_adjust(right=0.92)
    bar = figure.colorbar(scale, cax=figure.add_axes((0.93, beside[0], 0.012, beside[1])))
    bar.ax.tick_params(colors="white", labelsize=8, length=2)
    bar.set_label(label, color="white", fontsize=9)
    return bar
