"""Step 2: the pools within which change is averaged, in families from small balls to whole pairs of pathways."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from tractlapse.anatomy._pathways import Anatomy, Pathway
from tractlapse.change._sites import Sites
from tractlapse.change.pools import LEAST_SHARE, Tube, pools_of
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray
from tractlapse.core.compiled import map_threads

PARTS = (0.25, 0.5, 0.75)  # the middles of a pathway's parts, each half as long as the whole
VARIANTS = 2 + len(PARTS)  # pools for each pathway
FOCUS = 6  # a fibre at 25° to a tube has half a share in it
CORE = 3  # the power of the shares that gives a pathway's core


@dataclass(frozen=True)
class Family:
    """Pools of one kind, whose errors are alike."""

    name: str
    shares: "scipy.sparse.csr_array"  # (pools, sites), from 0 to 1
    centres: IntArray | None = None  # a site for each pool; None for pathways
    pathways: tuple[tuple[int, ...], ...] = ()  # for each pool of pathways, their numbers in the anatomy

    @cached_property
    def squares(self) -> "scipy.sparse.csr_array":
        # `power` would first sort each row.
        return scipy.sparse.csr_array((self.shares.data**2, self.shares.indices, self.shares.indptr), self.shares.shape)

    def __len__(self) -> int:
        return int(self.shares.shape[0])

    def subset(self, pools: IntArray) -> "Family":
        owners = tuple(self.pathways[one] for one in pools) if self.pathways else ()
        return Family(self.name, self.shares[pools], None if self.centres is None else self.centres[pools], owners)

    def held_by(self, pools: IntArray, least: float) -> BoolArray:
        """The sites that have, in any of the pools, at least this part of the largest share there is."""
        shares, held = self.shares[pools], np.zeros(self.shares.shape[1], bool)
        held[shares.indices[shares.data >= least * shares.data.max(initial=0)]] = True
        return held

    def sides_of(self, pool: int) -> list[int]:
        """For a pool of left and right together, the like pool of each side."""
        if not self.pathways or len(self.pathways[pool]) == 1:
            return []
        return [self.pathways.index((number,)) + pool % VARIANTS for number in self.pathways[pool]]


def pool_families(
    sites: Sites, anatomy: Anatomy, expected: Collection[int] = (), threads: int = 1
) -> dict[str, Family]:
    """Sizes are in voxels, which are 3 mm in an adult. The `expected` pathways are a family of their own as well."""
    makers: tuple[Callable[[], Family], ...] = (
        lambda: _balls("spot", sites, 0.65, 1),
        lambda: _balls("ball", sites, 1.3, 2),
        lambda: _balls("lobe", sites, 3.5, 4),
        lambda: _tubes("short", sites, Tube(2, 1.1, 1, focus=FOCUS)),
        lambda: _tubes("thin", sites, Tube(8, 0.9, 2, focus=FOCUS)),
        lambda: _tubes("wide", sites, Tube(5, 2.0, 2, focus=FOCUS)),
        lambda: _pathways(sites, anatomy),
    )
    families = {one.name: one for one in map_threads(lambda make: make(), makers, threads)}
    named = [pool for pool, owners in enumerate(families["pathway"].pathways) if set(owners) <= set(expected)]
    families["expected"] = families["pathway"].subset(np.array(named, int))
    return {name: one for name, one in families.items() if len(one)}


def _balls(name: str, sites: Sites, sigma: float, spacing: int) -> Family:
    """Gaussian balls that take all sites, whichever way their fibres run."""
    voxels = sites.lattice.voxels[sites.homes]
    # A body-centred lattice covers more evenly than a cubic one.
    on_corner, in_middle = ((voxels % spacing == at).all(1) for at in (0, spacing // 2))
    centres = np.flatnonzero((on_corner | in_middle) & sites.first)
    radius = int(sigma * np.sqrt(-2 * np.log(LEAST_SHARE)))
    offsets = np.argwhere(np.ones((2 * radius + 1,) * 3)) - radius
    falloff = np.exp(-(offsets**2).sum(1) / (2 * sigma**2)).astype(np.float32)
    offsets, falloff = offsets[falloff > LEAST_SHARE], falloff[falloff > LEAST_SHARE]

    table = np.pad(sites.lattice.rows, radius, constant_values=-1).astype(np.int32)
    strides = np.array(table.strides) // table.itemsize
    rows = table.ravel()[((voxels[centres] + radius) @ strides)[:, None] + offsets @ strides]
    inside, count = rows >= 0, len(sites.lattice.voxels)
    starts = np.r_[0, np.cumsum(inside.sum(1))].astype(np.int32)
    values = np.broadcast_to(falloff, rows.shape)[inside]
    of_voxels = scipy.sparse.csr_array((values, rows[inside], starts), (len(centres), count))
    firsts = np.searchsorted(sites.homes, np.arange(count + 1)).astype(np.int32)
    every = np.arange(len(sites), dtype=np.int32)
    sites_of_voxels = scipy.sparse.csr_array((np.ones(len(sites), np.float32), every, firsts), (count, len(sites)))
    return Family(name, of_voxels @ sites_of_voxels, centres)


def _tubes(name: str, sites: Sites, tube: Tube) -> Family:
    """Tubes that follow the fibres and take only those that run their way. One around a fibreless site is empty."""
    pools = pools_of(sites, tube)
    return Family(name, pools.shares, pools.centres)


def _pathways(sites: Sites, anatomy: Anatomy) -> Family:
    """Each pathway as a whole, its core and its parts; and all of these again with left and right together."""
    numbers = [number for number, one in enumerate(anatomy.pathways) if len(one.fibres)]
    site_of = np.full(anatomy.peaks.amounts.size, -1)
    site_of[sites.sources] = np.arange(len(sites))
    rows = {number: _rows_of(anatomy.pathways[number], site_of, len(sites)) for number in numbers}
    groups = [*((number,) for number in numbers), *_twins(anatomy, numbers)]
    if not groups:
        return Family("pathway", scipy.sparse.csr_array((0, len(sites)), dtype=np.float32))
    blocks = [rows[group[0]].maximum(rows[group[-1]]) for group in groups]
    owners = tuple(group for group, block in zip(groups, blocks, strict=True) for _ in range(block.shape[0]))
    return Family("pathway", scipy.sparse.csr_array(scipy.sparse.vstack(blocks)), pathways=owners)


def _rows_of(pathway: Pathway, site_of: IntArray, count: int) -> "scipy.sparse.csr_array":
    """(5, sites): the whole, the core, and the three parts."""
    tested = site_of[pathway.fibres] >= 0
    shares, along = pathway.shares[tested], pathway.along[tested]
    parts = [shares**2 * np.exp(-(((along - middle) / 0.25) ** 4)) for middle in PARTS]
    weights: FloatArray = np.stack([shares, shares**CORE, *parts])
    row, column = np.nonzero(weights > 0.02)
    places = (row, site_of[pathway.fibres][tested][column])
    return scipy.sparse.csr_array((weights[row, column].astype(np.float32), places), (len(weights), count))


def _twins(anatomy: Anatomy, numbers: Collection[int]) -> Iterator[tuple[int, int]]:
    right = {anatomy.pathways[one].family: one for one in numbers if anatomy.pathways[one].side == "right"}
    for left in numbers:
        if anatomy.pathways[left].side == "left" and anatomy.pathways[left].family in right:
            yield left, right[anatomy.pathways[left].family]
