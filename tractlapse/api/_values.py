"""The library's values as those that a notebook knows: nibabel's images, pandas's frames and dipy's tractograms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.results.derivatives import _image, _sequence


def image_of(volume: Volume) -> Any:
    """Masks become uint8 and floats float32, as in our files."""
    dtype = {"b": np.uint8, "f": np.float32}.get(volume.data.dtype.kind, volume.data.dtype)
    return _image(volume.data.astype(dtype), volume.affine)


def frame_of(rows: Iterable[Mapping[str, object]], columns: Iterable[str]) -> Any:
    """Empty text is missing, as in our tables."""
    import pandas

    filled = [{name: None if cell == "" else cell for name, cell in row.items()} for row in rows]
    return pandas.DataFrame(filled, columns=list(columns))


def tractogram_of(lines: Streamlines, reference: Grid, **per_point: FloatArray) -> Any:
    """In RAS mm, with `reference` as its image."""
    from dipy.io.stateful_tractogram import Space, StatefulTractogram

    image = image_of(Volume(np.zeros(reference.shape, bool), reference.affine))
    values = {name: _sequence(one, lines) for name, one in per_point.items() if len(lines)}
    return StatefulTractogram(_sequence(lines.points, lines), image, Space.RASMM, data_per_point=values)
