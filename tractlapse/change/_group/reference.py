"""The controls' norms as a file, which serves only a version that reads a scan as its writer did."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from tractlapse.change._group.maps import read_arrays, write_arrays
from tractlapse.change._group.norms import Norms, standings, views_of
from tractlapse.change._group.pooling import Layout
from tractlapse.core.arrays import FloatArray
from tractlapse.core.errors import bad_file

WRONG_FILE = "Give the file group/controls_reference.npz of a run on the controls"
OUTDATED = "Run both levels on the controls with this version, or use the version that made the file"
PROBE_TOLERANCE = 0.02  # of the probe's SD over the pools


def write_norms(path: Path, norms: Norms, layout: Layout) -> None:
    write_arrays(path, {"fibre": layout.template.numbers, "probe": probe(layout), **vars(norms)})


def read_norms(path: Path, layout: Layout) -> Norms:
    names = tuple(one.name for one in fields(Norms))
    stored = read_arrays(path, ("fibre", *names), WRONG_FILE)
    own, theirs = probe(layout), stored.get("probe", np.empty(0))
    same_sites = np.array_equal(stored["fibre"], layout.template.numbers) and theirs.shape == own.shape
    if not (same_sites and (np.abs(theirs - own) <= PROBE_TOLERANCE * own.std(-1, keepdims=True)).all()):
        raise bad_file(path, "was made by a version of tractlapse with other fibres or pools than this one's", OUTDATED)
    return Norms(*(stored[name] for name in names))


def require_outside(path: Path, out: Path) -> None:
    """A run removes those of the group's outputs that it does not write again."""
    if path.resolve().is_relative_to(out.resolve() / "group"):
        raise bad_file(
            path, "is among the outputs, which this run would remove", "Copy it elsewhere, and give the copy"
        )


def probe(layout: Layout) -> FloatArray:
    """(2, 2 views, 2 measures, pools): what the test makes of a made-up scan, as means and as standings.

    The scan varies with each fibre's place and direction. So any change of the fibres, the pools, their weights or the
    views shows in it, while the rounding of another machine, which would alter a digest, does not.
    """
    template = layout.template
    points, directions = template.points[template.sites.homes], template.sites.directions
    waves = np.cos(points @ np.array([[0.21, 0.05], [0.08, -0.17], [0.13, 0.23]])).T
    percent = 10 * waves + 20 * (directions @ np.array([0.3, 0.5, 0.8])) ** 2
    views = np.nan_to_num(views_of(layout, percent, 25 + 10 * waves[::-1]))
    standing = standings(layout, np.stack([views, np.ones_like(views)]), np.full(views.shape, 20.0))[1]
    return np.stack([views, standing]).astype(np.float32)
