"""What a reader can take away from a chart: its drawing as SVG, and the numbers that it plots."""

import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS = 30_000  # a chart of more is kept as a bitmap, and its numbers are left to the output tables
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


def _series(figure: "Figure") -> Iterator[Series]:
    from matplotlib.collections import LineCollection, PathCollection, PolyCollection
    from matplotlib.lines import Line2D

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
