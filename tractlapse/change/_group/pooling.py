"""Pools over the common fibres, and each visit's mean in each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from tractlapse.anatomy._courses import names_matching
from tractlapse.change._families import FOCUS, _balls, _pathways, _tubes
from tractlapse.change._group.maps import FibreMaps
from tractlapse.change._group.template import Template, common_fibres
from tractlapse.change.pools import Tube
from tractlapse.core.arrays import Array, FloatArray, IntArray, ratio

MEASURES = ("anisotropy", "diffusivity")
SAME_BVAL = 0.05  # as a share
LEAST_COVERED = 0.5  # of a pool, for a visit to have a value there
USUAL_SHARE = 0.8  # of the subjects, which must show a site or a pool for it to be tested
# Near fluid, diffusivity follows the least error of registration. So sites count by this power of their white matter.
WHITE_POWERS = (1, 4)

Reader = Callable[[str, str], FibreMaps]  # from a subject and a visit


@dataclass(frozen=True)
class Layout:
    """The common fibres and their pools. Every array of pools has one more entry, last: the whole white matter."""

    template: Template
    stored: tuple[FloatArray, IntArray, IntArray]  # the compressed rows of `shares`
    families: dict[str, IntArray]  # the pools of each kind: ball, lobe, tube and pathway
    owners: tuple[tuple[int, ...], ...]  # of each pool of pathways, their numbers

    def __len__(self) -> int:
        return len(self.stored[2])

    @cached_property
    def shares(self) -> "scipy.sparse.csr_array":
        """(pools, sites), without the whole white matter."""
        return scipy.sparse.csr_array(self.stored, (len(self) - 1, len(self.template.sites)))

    @cached_property
    def weights(self) -> FloatArray:
        """(2, sites). A voxel has one diffusivity, however many fibres cross it."""
        sites = self.template.sites
        white = np.stack([sites.amounts**power for power in WHITE_POWERS])
        white[1] /= np.bincount(sites.homes)[sites.homes]
        return white

    @cached_property
    def _fine(self) -> tuple[IntArray, "scipy.sparse.csr_array"]:
        pools = np.r_[self.families["ball"], self.families["tube"]]
        return pools, self.shares[pools].power(2)

    def at_sites(self, values: FloatArray) -> FloatArray:
        """From a value for each pool, each site's mean over the balls and tubes that hold it; 0 if none has one."""
        pools, squares = self._fine
        own = values[pools]
        return ratio(*(squares.T @ np.c_[np.nan_to_num(own), np.isfinite(own)].astype(np.float32)).T)

    def expected(self, words: Sequence[str]) -> IntArray:
        """The pools of the pathways that were named beforehand."""
        pathways = self.template.anatomy.pathways
        chosen = names_matching(words, {one.name: one.family for one in pathways}, "--expect")
        named = [all(pathways[number].name in chosen for number in owners) for owners in self.owners]
        return np.asarray(self.families["pathway"][named])

    def pooled(self, percent: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each pool's weighted mean of `percent` (2, sites), and its sum of weights, both (2, pools).

        The whole white matter's value is the median of the balls, and it is taken off all other pools. A scanner's
        drift, or a person's overall level, so costs no power at any one place.
        """
        known = np.isfinite(percent) & np.isfinite(weights)
        weights = np.where(known, weights, 0)
        columns = np.concatenate([weights * np.where(known, percent, 0), weights, known]).astype(np.float32)
        sums, totals, covered = (self.shares @ columns.T).T.reshape(3, 2, -1)
        means = np.where((covered > LEAST_COVERED * self._sizes) & (totals > 0), ratio(sums, totals), np.nan)
        balls = (own[np.isfinite(own)] for own in means[:, self.families["ball"]])
        whole = np.array([[np.median(own) if len(own) else np.nan] for own in balls])
        return np.c_[means - whole, whole].astype(np.float32), np.c_[totals, weights.sum(1)].astype(np.float32)

    @cached_property
    def _sizes(self) -> Array:
        return np.asarray(self.shares.sum(1))

    def level(self, maps: FibreMaps, usual: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A visit's values in percent above the `usual` ones (2, sites), and the sites' weights."""
        return 100 * (maps.value / usual - 1), self.weights * usual**2

    def change(self, maps: FibreMaps) -> tuple[FloatArray, FloatArray]:
        """A visit's change since the baseline in percent, which is 0 at the baseline, and the sites' weights."""
        if maps.change is None or maps.change_variance is None:
            return 0 * maps.value, np.ones_like(maps.value)
        homes = self.template.sites.homes
        return maps.change, 1 / maps.change_variance / np.stack([np.ones(len(homes)), np.bincount(homes)[homes]])


def common_layout() -> Layout:
    """Sizes are in voxels of 3 mm. Heads differ by about one, so there is no use for smaller pools."""
    template = common_fibres()
    sites = template.sites
    tubes = _tubes("tube", sites, Tube(6, 1.3, 3, focus=FOCUS))
    kinds = [
        _balls("ball", sites, 1.4, 3),
        _balls("lobe", sites, 3.2, 6),
        tubes.subset(np.flatnonzero(tubes.shares.sum(1) > 0)),
        _pathways(sites, template.anatomy),
    ]
    shares = scipy.sparse.csr_array(scipy.sparse.vstack([one.shares for one in kinds]), dtype=np.float32)
    ends = np.cumsum([len(one) for one in kinds])
    families = {one.name: np.arange(end - len(one), end) for one, end in zip(kinds, ends, strict=True)}
    return Layout(template, (shares.data, shares.indices, shares.indptr), families, kinds[-1].pathways)


def usual_values(visits: Iterable[FibreMaps]) -> FloatArray:
    """(2, sites): the mean over some visits; NaN where too few show the site, or it holds next to no fibre."""
    total, known, count = np.zeros((1, 1)), np.zeros((1, 1)), 0
    for maps in visits:
        total, known, count = total + np.nan_to_num(maps.value), known + np.isfinite(maps.value), count + 1
    mean = ratio(total, known)
    usable = (known >= USUAL_SHARE * count) & (mean > 0.1 * np.median(mean, axis=1, keepdims=True))
    return np.where(usable, mean, np.nan).astype(np.float32)


@dataclass(frozen=True)
class Pooled:
    """A cohort, reduced to what its tests need. Values are in percent."""

    rows: dict[str, dict[str, int]]  # subject to visit to row
    levels: FloatArray  # (rows, 2, pools)
    changes: FloatArray
    variances: FloatArray  # (2, 2, pools): what to expect of the levels and of the changes, up to a factor
    usual: FloatArray  # (2, sites): the first visits' mean
    bvals: FloatArray  # (rows,)


def pool_cohort(layout: Layout, visits: Mapping[str, Sequence[str]], read: Reader) -> Pooled:
    """One visit is in memory at a time."""
    usual = usual_values(read(who, own[0]) for who, own in visits.items())
    places = [(who, visit) for who, own in visits.items() for visit in own]
    levels, changes = np.empty((2, len(places), 2, len(layout)), np.float32)
    precision, bvals = np.zeros((2, 2, len(layout))), np.zeros(len(places))
    rows: dict[str, dict[str, int]] = {who: {} for who in visits}
    for row, (who, visit) in enumerate(places):
        maps, rows[who][visit] = read(who, visit), row
        levels[row], weights = layout.pooled(*layout.level(maps, usual))
        precision[0] += weights
        changes[row], weights = layout.pooled(*layout.change(maps))
        precision[1] += weights * (maps.change is not None)
        bvals[row] = maps.bval
    # Neighbours err alike, so a pool's variance falls more slowly than its weights grow.
    return Pooled(rows, levels, changes, ratio(np.ones(1), precision) ** 0.75, usual, bvals)


def protocol_notes(pooled: Pooled) -> list[str]:
    low, high = pooled.bvals.min(), pooled.bvals.max()
    if high <= (1 + SAME_BVAL) * low:
        return []
    return [
        f"The scans' b-values run from {low:.0f} to {high:.0f} s/mm², and both measures depend on them. Before you "
        "compare first visits, adjust for the protocol with --covariates."
    ]
