"""Step 5: from the significant pools of one measure to the regions that they point to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy

from tractlapse.change._families import VARIANTS, Family
from tractlapse.change._measures import Measure
from tractlapse.change._null import KINDS, Null, Pooled, kind_of, p_of
from tractlapse.change._roughness import roughness_of
from tractlapse.change._sites import Sites
from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio, unmask

MOST_FINDINGS = 60
HELD = 0.25  # a pool holds the sites that have this share in it
TOUCHED, LEAST_CALM = 0.02, 0.25  # of a pool's information; of a family's pools
LEAST_LEFT = 0.2  # of a pool's information; with less, it is the fringe of a region that was set aside
SUGGESTIVE = 0.55  # of the critical Z; a region grows only into pools that reach this
OWN_SIDE = 2.0  # the Z that each side of a pair of pathways needs to be reported
GAP = 3  # voxels between the patches of one region
LEANING, LIKELY_LOCALLY, CLEAR_LOCALLY = 1.5, 2.3, 3.5  # Z
LOCAL = 0.65  # voxels: the σ within which diffusivity is read at a region's edge
LINKED = 0.35  # two fibres are neighbours when one has this share in the other's short tube
LEAST_CUT = 0.05  # of a pathway's fibres, for it to run through a lesion
LEAST_PIECE = 0.1  # of the evidence in a region's largest piece
TOUCHING = np.ones((3, 3, 3), bool)

# What a p allows for: all of the brain, the pathways named beforehand, the twin of a pathway that changed, or the
# pathways that run through a lesion.
Among = Literal["brain", "expected", "twin", "beyond"]


@dataclass(frozen=True)
class Finding:
    measure: str
    sizes: FloatArray  # at each site, how much its surroundings changed in the finding's direction; 0 outside it
    z: float  # of its strongest pool
    standing: float  # that pool's Z over its critical value
    p: float
    among: Among = "brain"

    @property
    def members(self) -> BoolArray:
        return self.sizes > 0


class Survey:
    """One measure, pooled in all families and set against its null."""

    def __init__(
        self,
        name: str,
        measure: Measure,
        hazard: FloatArray,
        sites: Sites,
        families: Mapping[str, Family],
        suspect: BoolArray,
    ) -> None:
        """The null comes from the pools that lie clear of the `suspect` sites, or as clear as any do."""
        self.name, self.measure, self.hazard, self.sites = name, measure, hazard, sites
        self.families = {key: one for key, one in families.items() if name in kind_of(key).alpha}
        self.pooled = {key: Pooled.of(one, measure, hazard) for key, one in self.families.items()}
        calm = {key: one.information > 0 for key, one in self.pooled.items()}
        if suspect.any():
            information = (measure.weight * measure.level**2 * suspect).astype(np.float32)
            for key, family in self.families.items():
                share = ratio(family.shares @ information, self.pooled[key].information)
                calm[key] &= share <= max(TOUCHED, float(np.quantile(share[calm[key]], LEAST_CALM)))
        null = Null.of(name, self.pooled, calm)
        self.null = replace(null, roughness=roughness_of(null, self.pooled, calm, self.families, sites))
        self.standing = {key: self.null.standing(key, one) for key, one in self.pooled.items()}

    def significant_sites(self) -> BoolArray:
        """Those in any ball or tube of the smaller kinds that is significant."""
        held = np.zeros(len(self.sites), bool)
        for key in {"spot", "ball", "short", "thin"} & set(self.families):
            held |= self.families[key].held_by(np.flatnonzero(np.abs(self.standing[key]) > 1), HELD)
        return held

    @cached_property
    def p(self) -> float:
        counts = []
        for key, pooled in self.pooled.items():
            z = self.null.z(key, pooled)
            counts.append(self.null.expected_count(key, np.array([z.min(), z.max()])).min())
        return p_of(min(counts))

    def findings(self) -> list[Finding]:
        """The strongest pool first. Its region is set aside, and what is still significant without it comes next.

        The null stays as it is throughout, so one finding never weakens another that lies elsewhere. Whole voxels
        are set aside, so a fibre that seems to gain because one that crosses it was lost is not reported.
        """
        open_pools = {key: np.flatnonzero(np.abs(one) > 1) for key, one in self.standing.items()}
        kept, found = np.ones(len(self.sites), bool), list[Finding]()
        while len(found) < MOST_FINDINGS:
            best: tuple[float, str, int, float] | None = None
            for key, pools in open_pools.items():
                if not len(pools):
                    continue
                pooled = Pooled.of(self.families[key].subset(pools), self.measure, self.hazard, kept)
                z = self.null.z(key, pooled)
                still = (np.abs(self.null.standing(key, pooled)) > 1) & (z * self.standing[key][pools] > 0)
                still &= pooled.information > LEAST_LEFT * self.pooled[key].information[pools]
                open_pools[key], z = pools[still], z[still]
                if len(z):
                    counts = self.null.expected_count(key, z)
                    peak = int(counts.argmin())
                    own = (float(counts[peak]), key, int(open_pools[key][peak]), float(z[peak]))
                    best = min(best or own, own)
            if best is None:
                return found
            count, key, pool, z_peak = best
            open_pools[key] = open_pools[key][open_pools[key] != pool]
            standing = abs(z_peak) / self.null.critical(key, z_peak > 0)
            finding = self._finding(key, pool, z_peak, standing, p_of(count), kept)
            if finding.members.any():
                found.append(finding)
                kept = kept & ~self.sites.around(finding.members, 1)
        return found

    def beyond(self, lesion: BoolArray, kept: BoolArray) -> list[Finding]:
        """Losses in what remains of the pathways that run through a `lesion`, where they would degenerate.

        The lesion names these few pathways before their rest is looked at, so p allows for them alone, and for losses
        only. `kept` holds the sites that no finding has taken.
        """
        family, amounts, found = self.families["pathway"], self.sites.amounts, list[Finding]()
        whole = np.array([pool for pool in range(0, len(family), VARIANTS) if len(family.pathways[pool]) == 1])
        through = ratio(family.shares[whole] @ (amounts * lesion), family.shares[whole] @ amounts)
        cut = whole[through > LEAST_CUT]
        pools = (cut[:, None] + np.arange(VARIANTS)).ravel()
        tests = KINDS["pathway"].independent * len(pools)
        while len(pools):
            z = self.null.z("pathway", Pooled.of(family.subset(pools), self.measure, self.hazard, kept))
            peak = int(z.argmin())
            standing = -float(z[peak]) / self.null.critical("pathway", False, tests)
            if standing <= 1:
                break
            p = p_of(tests * float(self.null.chance("pathway", z[peak])))
            finding = self._finding("pathway", int(pools[peak]), float(z[peak]), standing, p, kept)
            if finding.members.any():
                found.append(replace(finding, among="beyond"))
                kept = kept & ~self.sites.around(finding.members, 1)
            pools = pools[pools // VARIANTS != pools[peak] // VARIANTS]
        return found

    def _finding(self, key: str, pool: int, z: float, standing: float, p: float, kept: BoolArray) -> Finding:
        """Grown from a pool's sites. Of left and right pooled together, a side must show the change itself."""
        family, sign = self.families[key], float(np.sign(z))
        own = self.null.z(key, self.pooled[key])
        pools = [one for one in family.sides_of(pool) if sign * own[one] > OWN_SIDE] or [pool]
        seeds = [family.held_by(np.array([one]), HELD) & (self.measure.level > 0) & kept for one in pools]
        sizes = np.max([self._grown(seed, sign, kept) for seed in seeds], axis=0)
        return Finding(self.name, sizes, z, standing, p, "expected" if key == "expected" else "brain")

    @cached_property
    def _local(self) -> tuple[FloatArray, FloatArray]:
        """Around each site, the relative change and its Z. Anisotropy keeps to the fibres that run the site's way."""
        if "short" in self.pooled:
            pooled, family = self.pooled["short"], "short"
        else:
            weighted, sites = self.measure.weight * self.measure.level, self.sites
            sums = np.c_[sites.sums(weighted * self.measure.change), sites.sums(weighted * self.measure.level)]
            total, information = sites.lattice.blurred(sums, LOCAL)[sites.homes].T
            error = 1 / np.sqrt((4 * np.pi * LOCAL**2) ** 1.5 * information + 1e-30)
            pooled, family = Pooled(ratio(total, information), error, self.hazard, information), "spot"
        return self.null.departure(pooled.estimate), self.null.z(family, pooled)

    def _grown(self, seed: BoolArray, sign: float, kept: BoolArray) -> FloatArray:
        """The size of the change at the sites around the seed that changed at least half as much as its injured part.

        A pool is significant well beyond an injury's edge, and holds healthy tissue too. Weighting each site's
        change by itself gives the height of the part that changed, and half of that height finds the edge.
        """
        size, z = sign * self._local[0], sign * self._local[1] / self.null.roughness[sign > 0]
        evidence = self.measure.weight * self.measure.level**2 * np.maximum(size, 0) * np.clip(z, 0, CLEAR_LOCALLY)
        if not evidence[seed].any():
            return np.float32(1e-3) * seed
        height = float(np.average(size[seed], weights=evidence[seed]))
        allowed = seed.copy()
        for key, standing in self.standing.items():
            if self.families[key].centres is not None and key != "lobe":
                allowed |= self.families[key].held_by(np.flatnonzero(sign * standing > SUGGESTIVE), HELD)
        changed = (size > height / 2) | ((size > height / 3) & (z > CLEAR_LOCALLY))
        eligible = changed & (z > np.where(allowed, LEANING, LIKELY_LOCALLY)) & kept & (self.measure.level > 0)

        pieces = self._pieces(eligible)
        in_seed = np.bincount(pieces, evidence * (seed & eligible))
        members = eligible & (in_seed > LEAST_PIECE * in_seed.max())[pieces]
        # Noise breaks a mild injury into patches. Those that are clear by themselves, and run alongside, belong to it.
        clear = eligible & np.isin(pieces, pieces[eligible & (z > CLEAR_LOCALLY)])
        while members.any() and (near := self.sites.alongside(members, clear & ~members, GAP)).any():
            members |= np.isin(pieces, pieces[near])
        return np.asarray(np.maximum(size, 0.1 * height) * (members if members.any() else seed))

    def _pieces(self, chosen: BoolArray) -> IntArray:
        """A label for each connected piece of the chosen sites. Fibres connect only along their own way."""
        if "short" not in self.families:
            lattice = self.sites.lattice
            image = unmask(self.sites.voxels_of(chosen), lattice.mask)
            return np.asarray(scipy.ndimage.label(image, TOUCHING)[0][lattice.mask][self.sites.homes] * chosen)
        rows, labels = np.flatnonzero(chosen), np.zeros(len(chosen), int)
        links = self.families["short"].shares[rows][:, rows] > LINKED
        labels[rows] = 1 + scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        return labels
