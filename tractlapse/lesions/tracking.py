"""Dense tracking around lesions, on the mean tensor of the visits."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, ratio, unmask
from tractlapse.core.geometry import Grid, Volume, grid_around, nearest_rotation
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions.outlines import Outlines
from tractlapse.lesions.visit import View, lookup
from tractlapse.models.tensor import COLUMNS, ROWS, SQUARE, anisotropy, eigen
from tractlapse.moved import moved_names
from tractlapse.tracking.core import Walk, random_seeds, track_batches
from tractlapse.tracking.fibres import Fibres, fibre_batch

__getattr__ = moved_names(__name__)

Result = TypeVar("Result")

VOXEL_MM, SMOOTHING_MM, BRIDGING_MM = 2.0, 1.0, 4.0
LEAST_FA = 0.15
LESION_MARGIN_MM, SEED_MARGIN_MM = 2.0, 3.5
SEEDS_A_MM3, MOST_SEEDS = 2.0, 300_000
REACH_MM = 100.0  # each way from a seed


def track_beside(
    fibres: Fibres, outlines: Outlines, reduce: Callable[[Streamlines], Result], random_seed: int, threads: int
) -> list[Result]:
    """`reduce` of each batch of streamlines that start in or beside a lesion."""
    region = outlines.distance <= SEED_MARGIN_MM
    seeds = random_seeds(outlines.grid, region, int(min(SEEDS_A_MM3 * region.sum(), MOST_SEEDS)), random_seed)
    table = fibres.table(np.tile([True, False, False], (len(fibres.directions), 1)))
    walk = Walk(min_length_mm=1, max_length_mm=REACH_MM, random_seed=random_seed)
    return track_batches(fibre_batch, table, fibres.grid, seeds, walk, lambda lines, _: reduce(lines), threads)


def fibre_field(views: Sequence[View], outlines: Outlines) -> Fibres:
    """Main directions. Anisotropy never stops a track in a lesion: where too little is left, its surroundings lead."""
    first = views[0]
    grid = grid_around(first.placement.from_scan(first.brain.grid.points(first.brain.data)[::7]), VOXEL_MM, 4)
    brain = first.at(first.brain, grid.points()).reshape(grid.shape)
    points = grid.points(brain)
    mean = unmask(np.sum([_carried(view, points) for view in views], 0) / len(views), brain)
    mean = scipy.ndimage.gaussian_filter(mean, SMOOTHING_MM / VOXEL_MM, axes=(0, 1, 2))
    trusted = unmask(anisotropy(mean[brain]) > LEAST_FA, brain)
    damaged = unmask(lookup(outlines.volume(outlines.distance <= LESION_MARGIN_MM), points), brain)
    main = unmask(eigen(mean[brain])[1][..., 0], brain)
    main[damaged & ~trusted] = _bridged(grid, mean, trusted, damaged & ~trusted)
    mask = trusted | damaged
    return Fibres(grid, mask, np.repeat(main[mask][:, None], 3, 1))


def _carried(view: View, points: FloatArray) -> FloatArray:
    """A visit's tensors (n, 6) at points of the shared space, turned with the head."""
    in_scan = view.placement.to_scan(points)
    linear = np.linalg.lstsq(np.c_[in_scan, np.ones(len(points))], points)[0][:3].T
    rotation = nearest_rotation(linear).astype(np.float32)
    return np.asarray((rotation @ view.tensors.volume.sample(in_scan)[:, SQUARE] @ rotation.T)[:, ROWS, COLUMNS])


def _bridged(grid: Grid, tensors: FloatArray, trusted: BoolArray, gaps: BoolArray) -> FloatArray:
    shapes = ratio(tensors, tensors[..., :3].sum(-1, keepdims=True)) * trusted[..., None]
    near = Volume(shapes, grid.affine).smoothed(BRIDGING_MM).data[gaps]
    return eigen(ratio(near, near[:, :3].sum(1, keepdims=True)))[1][..., 0]
