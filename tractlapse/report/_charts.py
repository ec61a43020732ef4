"""What a reader can take away from a figure: a chart as SVG, and the numbers behind it or behind its slices."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tractlapse.io.storage.compression import compressed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS = 30_000  # a chart of more is kept as a bitmap, and its numbers are left to the output tables
NOT_SHOWN = -32768
Series = tuple[str, str, str, Any]  # panel, name, kind, and points (n, 2)


def as_svg(figure: "Figure") -> bytes:
    """Equal figures give equal bytes. Letters are drawn as outlines, so the file needs no font."""
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "tractlapse"}):
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return buffer.getvalue()


def plotted(figure: "Figure") -> str | None:
    """A tab-separated row for each point, or None if there are too many. A band gives the corners of its outline."""
    series = list(_series(figure))
    if sum(len(points) for *_, points in series) > MOST_POINTS:
        return None
    rows = [
        f"{_text(panel)}\t{number}\t{_text(name)}\t{kind}\t{x:.6g}\t{y:.6g}\n"
        for number, (panel, name, kind, points) in enumerate(series, 1)
        for x, y in points[np.isfinite(points).all(1)].tolist()
    ]
    return "panel\tseries\tname\tkind\tx\ty\n" + "".join(rows) if rows else ""


def tabulated(columns: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    """A tab-separated table, for a figure whose numbers are neither plotted points nor in an output file."""
    lines = ([_text(cell) if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in (columns, *rows))
    return "".join("\t".join(line) + "\n" for line in lines)


def planes(figure: "Figure") -> list[dict[str, Any]]:
    """The topmost slice of each panel, to three digits of its largest value, with its extent in mm.

    Colour images and the backdrops of streamlines are left out: their pictures link to output files.
    """
    from matplotlib.collections import LineCollection

    found = []
    for number, panel in enumerate(figure.axes, 1):
        if not panel.images or any(isinstance(one, LineCollection) for one in panel.collections):
            continue
        image: Any = panel.images[-1]
        values = np.ma.filled(image.get_array().astype(np.float32), np.nan)
        shown = np.isfinite(values)
        if values.ndim != 2 or not shown.any():
            continue
        exponent = int(np.floor(np.log10(np.abs(values[shown]).max() or 1))) - 2
        steps = np.where(shown, np.rint(values / 10.0**exponent), NOT_SHOWN).astype("<i2")
        found.append(
            {
                "panel": number,
                "columns": values.shape[1],
                "extent": [float(edge) for edge in image.get_extent()],
                "exponent": exponent,
                "steps": base64.b64encode(compressed(steps.tobytes())).decode(),
            }
        )
    return found


def _series(figure: "Figure") -> Iterator[Series]:
    from matplotlib.collections import LineCollection, PathCollection, PolyCollection
    from matplotlib.lines import Line2D
    from matplotlib.patches import StepPatch

    legends = [*figure.legends, *filter(None, (panel.get_legend() for panel in figure.axes))]
    entries = [pair for legend in legends for pair in zip(legend.legend_handles, legend.texts, strict=True)]
    names = {_look(line): text.get_text() for line, text in entries if isinstance(line, Line2D)}
    for number, panel in enumerate(figure.axes, 1):
        title = panel.get_title() or panel.get_ylabel() or str(number)
        # Guides, such as a line at zero, are placed by the panel and not by data.
        for line in (line for line in panel.lines if line.get_transform() is panel.transData):
            yield title, names.get(_look(line), ""), "line", np.asarray(line.get_xydata())
        for shapes in panel.collections:
            if isinstance(shapes, PathCollection):
                yield title, "", "points", np.ma.filled(shapes.get_offsets(), np.nan)
            elif isinstance(shapes, PolyCollection | LineCollection) and shapes.get_transform() is panel.transData:
                kind = "band" if isinstance(shapes, PolyCollection) else "interval"
                yield from ((title, "", kind, np.asarray(path.vertices)) for path in shapes.get_paths())
        for cells in (np.ma.filled(one.get_array().astype(float), np.nan) for one in panel.images):  # type: ignore[union-attr]
            for index, row in enumerate(cells if cells.ndim == 2 else (), 1):
                yield title, f"row {index}", "cells", np.c_[np.arange(1, len(row) + 1), row]
        for steps in (one for one in panel.patches if isinstance(one, StepPatch)):
            heights, edges, _ = steps.get_data()
            yield title, str(steps.get_label()), "bins", np.c_[(edges[:-1] + edges[1:]) / 2, heights]
        for bars in (bars for bars in panel.containers if hasattr(bars, "datavalues")):
            tops = [(bar.get_center()[0], bar.get_y() + bar.get_height()) for bar in bars]
            yield title, "", "bars", np.reshape(tops, (-1, 2))


def _look(line: Any) -> tuple[object, ...]:
    from matplotlib.colors import to_hex

    return to_hex(line.get_color()), line.get_linestyle(), line.get_marker()


def _text(text: str) -> str:
    """On one line, and never a formula to a spreadsheet."""
    plain = " ".join(text.replace(r"\$", "$").replace('"', "'").split())
    return f"'{plain}" if plain.startswith(("=", "+", "-", "@")) else plain or "n/a"
