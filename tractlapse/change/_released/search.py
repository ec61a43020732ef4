"""The search for regions in one measure. An injury would inflate its own null, so each is set aside in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.change._released.contrast import Contrast
from tractlapse.change._released.tail import ALPHA, Tail
from tractlapse.change.fibres import FibreSet
from tractlapse.change.pools import Pools
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio, unmask

BLOCK = 5  # voxels
MAD_TO_SD = 1.4826
HEALTHY_SHIFT = 0.05  # of the whole brain; see docs/validation.md
MOST_CANDIDATES = 30
WORTH_A_LOOK = 4.5  # Z
CLEAR = 2.0
LEAST_LEFT = 0.25  # of the fibres; a change that spares fewer is diffuse
TOUCHING = np.ones((3, 3, 3), bool)


@dataclass(frozen=True)
class Pooled:
    """The relative change in every pool of every tube, in one row."""

    estimate: FloatArray
    error: FloatArray  # its SD if the fibres' errors were independent
    slack: FloatArray  # the SD of what no averaging removes
    information: FloatArray


@dataclass(frozen=True)
class Null:
    shift: float  # the whole brain's relative change
    spreads: FloatArray  # for each pool, how far its tube's errors exceed those of independent fibres
    maxima: FloatArray
    tail: Tail
    opposite: dict[bool, Tail]  # for a rise, the tail of the falls alone, and the reverse

    def is_clear(self, z: float) -> bool:
        """Far beyond all that the other sign shows, which no number of further injuries can mask."""
        return abs(z) > CLEAR * self.opposite[z > 0].critical

    def errors(self, pooled: Pooled) -> FloatArray:
        return np.asarray(np.hypot(self.spreads * pooled.error, pooled.slack))

    def departure(self, estimate: FloatArray) -> FloatArray:
        """Beyond both the whole brain's change and a healthy one, so that spared tissue is never a gain."""
        low, high = sorted((self.shift, float(np.clip(self.shift, -HEALTHY_SHIFT / 2, HEALTHY_SHIFT / 2))))
        return np.asarray(estimate - np.clip(estimate, low, high))

    def z(self, pooled: Pooled) -> FloatArray:
        return np.asarray(self.departure(pooled.estimate) / self.errors(pooled))


@dataclass(frozen=True)
class Found:
    members: BoolArray  # of the fibres
    z: float
    p: float


@dataclass(frozen=True)
class Outcome:
    p: float
    largest_z: float
    found: list[Found]
    null: Null
    pooled: Pooled


class Search:
    def __init__(self, contrast: Contrast, fibres: FibreSet, pools: Sequence[Pools], sham: FloatArray | None) -> None:
        """`pools` begins with the compact tube, which has a pool at every fibre. `sham` is the sham's maxima."""
        self._contrast, self._fibres, self._pools = contrast, fibres, pools
        self._sham = np.empty(0) if sham is None else sham
        self._tubes = np.repeat(np.arange(len(pools)), [len(one.centres) for one in pools])
        self._centres = np.concatenate([one.centres for one in pools])
        cubes = fibres.lattice.voxels[fibres.homes] // BLOCK
        self._blocks: IntArray = np.unique(np.ravel_multi_index(cubes.T, cubes.max(0) + 1), return_inverse=True)[1]
        self._whole = self._pool(np.ones(len(fibres), bool))

    def plain_null(self) -> Null:
        """With nothing set aside, as for a sham."""
        return self._null(self._whole, np.ones(len(self._fibres), bool))

    def run(self) -> Outcome:
        """Outward testing (Rosner 1983): all candidates stand, up to the last that stands out from what follows it."""
        kept, pooled = np.ones(len(self._fibres), bool), self._whole
        # Until the first candidate is set aside, half of the brain may be injured. The half nearer to zero is not.
        null = self._null(pooled, kept, float(np.clip(0, *np.quantile(pooled.estimate, [0.3, 0.7]))))
        candidates: list[tuple[BoolArray, int, Pooled]] = []
        nulls, standing = [], 0
        while len(candidates) < MOST_CANDIDATES:
            z = null.z(pooled) * self._intact(pooled, kept)
            peak = int(np.abs(z).argmax())
            if len(candidates) > standing and abs(z[peak]) < WORTH_A_LOOK:
                break
            members = self._grow(peak, z, pooled, null) & kept
            left = kept & ~self._with_margin(members)
            if left.mean() < LEAST_LEFT:
                break
            candidates.append((members, peak, pooled))
            kept, before, pooled = left, pooled, self._pool(left)
            nulls.append(null := self._null(pooled, kept))
            if null.tail.p(abs(float(null.z(before)[peak]))) < ALPHA:
                standing = len(candidates)
        last, null = null, nulls[max(standing, 1) - 1] if nulls else self.plain_null()
        for _, peak, own in candidates:
            if last.is_clear(float(last.z(own)[peak])) and null.tail.p(abs(float(null.z(own)[peak]))) >= ALPHA:
                null, standing = last, len(candidates)
        peaks = [(members, float(null.z(own)[peak])) for members, peak, own in candidates[:standing]]
        found = [Found(members, z, p) for members, z in peaks if (p := null.tail.p(abs(z))) < ALPHA]
        largest = float(np.abs(null.z(self._whole)).max())
        if found:
            largest = max(abs(one.z) for one in found)
        elif candidates:
            largest = abs(float(null.z(self._whole)[candidates[0][1]]))
        return Outcome(null.tail.p(largest), largest, self._merged(found), null, self._whole)

    def _pool(self, kept: BoolArray) -> Pooled:
        one = self._contrast
        weighted = one.weight * one.level * kept
        columns = weighted[:, None] * np.c_[one.change, one.level, one.level * one.slack]
        total, information, slack = np.concatenate([pools.shares @ columns for pools in self._pools]).T
        variance = np.concatenate([pools.squares @ np.ascontiguousarray(columns[:, 1]) for pools in self._pools])
        error = np.where(information > 0, ratio(np.sqrt(variance), information), np.inf)
        return Pooled(ratio(total, information), error, ratio(slack, information), information)

    def _intact(self, pooled: Pooled, kept: BoolArray) -> BoolArray:
        return np.asarray(kept[self._centres] & (pooled.information > 0.5 * self._whole.information))

    def _null(self, pooled: Pooled, kept: BoolArray, shift: float | None = None) -> Null:
        usable = self._intact(pooled, kept)
        if shift is None:
            information = (self._contrast.weight * self._contrast.level**2 * kept)[self._centres]
            order = np.argsort(np.where(usable & (self._tubes > 0), pooled.estimate, np.inf))
            totals = np.cumsum((information * usable * (self._tubes > 0))[order])
            shift = float(pooled.estimate[order[np.searchsorted(totals, totals[-1] / 2)]])
        scores = np.abs(pooled.estimate - shift) / pooled.error
        own = (scores[usable & (self._tubes == tube)] for tube in range(len(self._pools)))
        medians = [np.median(one) if len(one) else 0 for one in own]
        # A larger tube's errors are never less correlated than the compact one's.
        spreads = np.maximum(MAD_TO_SD * np.array(medians), max(1, MAD_TO_SD * medians[0]))
        spreads = (spreads * [one.tube.handicap for one in self._pools])[self._tubes]
        z = ((pooled.estimate - shift) / np.hypot(spreads * pooled.error, pooled.slack))[usable]
        blocks, count = self._blocks[self._centres[usable]], 2 * (int(self._blocks.max()) + 1)
        maxima = np.full(count, -np.inf)
        np.maximum.at(maxima, np.r_[2 * blocks, 2 * blocks + 1], np.r_[z, -z].astype(float))
        rises, falls = (one[np.isfinite(one)] for one in maxima.reshape(-1, 2).T)
        both, falling, rising = (Tail.of(np.r_[*one, self._sham], count) for one in ((rises, falls), [falls], [rises]))
        return Null(shift, spreads, np.r_[rises, falls], both, {True: falling, False: rising})

    def _grow(self, peak: int, z: FloatArray, pooled: Pooled, null: Null) -> BoolArray:
        """The fibres, connected to the peak, whose own surroundings changed at least half as much as it did.

        A pool is significant well beyond an injury's edge. The half height of the compact pools finds that edge.
        """
        sign, count = np.sign(z[peak]), len(self._fibres)
        size = sign * null.departure(pooled.estimate)
        seed = self._reach(np.arange(len(z)) == peak)
        nearby, members, height = size[:count], seed, size[peak]
        for _ in range(2):
            strong = (sign * z > abs(z[peak]) / 2) & (size > height / 2)
            members = self._connected(self._reach(strong) & (nearby > height / 2), seed)
            if not members.any():
                return seed
            information = pooled.information[:count][members]
            height = max(height, float(nearby[members] @ information / information.sum()))
        return members

    def _reach(self, chosen: BoolArray) -> BoolArray:
        reached = np.zeros(len(self._fibres), bool)
        for tube, pools in enumerate(self._pools):
            shares = pools.shares[np.flatnonzero(chosen[self._tubes == tube])]
            reached[shares.indices[shares.data > 0.3]] = True
        return reached

    def _voxels(self, members: BoolArray) -> BoolArray:
        return unmask(self._fibres.sums(members) > 0, self._fibres.lattice.mask)

    def _connected(self, members: BoolArray, seed: BoolArray) -> BoolArray:
        labels = scipy.ndimage.label(self._voxels(members), TOUCHING)[0][self._fibres.lattice.mask][self._fibres.homes]
        return np.asarray(members & np.isin(labels, labels[members & seed]))

    def _with_margin(self, members: BoolArray) -> BoolArray:
        return np.asarray(
            scipy.ndimage.maximum_filter(self._voxels(members), 3)[self._fibres.lattice.mask][self._fibres.homes]
        )

    def _merged(self, found: list[Found]) -> list[Found]:
        """Findings of one sign that touch, across the margin that was set aside, are one region."""
        merged: list[Found] = []
        for one in found:
            near = self._with_margin(self._with_margin(one.members))
            touches = [other.z * one.z > 0 and bool((other.members & near).any()) for other in merged]
            parts = [one, *(other for other, touch in zip(merged, touches, strict=True) if touch)]
            strongest = max(parts, key=lambda part: abs(part.z))
            whole = Found(np.any([part.members for part in parts], axis=0), strongest.z, strongest.p)
            merged = [other for other, touch in zip(merged, touches, strict=True) if not touch] + [whole]
        return merged
