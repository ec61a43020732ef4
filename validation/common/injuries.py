"""Injuries of a chosen size, planted in real and simulated rescans, and scoring findings against them."""

from dataclasses import dataclass, replace

import numpy as np
from scans import injured, pathway, read
from scipy.spatial import cKDTree

from tractlapse.core.geometry import inverse, transform
from tractlapse.differential.change import DECREASE
from tractlapse.differential.findings import Thresholds, find
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose, simulate, with_noise
from tractlapse.simulate.phantom import Injury, Phantom
from tractlapse.simulate.schemes import multi_shell, q_space_grid
from validation.common.rescans import Rescans, real_visits

REACH_MM = 5.0  # a point this near the injury counts as in it
SEEDS = 1_000_000
SIMULATED = {"two shells, 90 directions": multi_shell({1000: 30, 2500: 60}, 3), "grid, 257 directions": q_space_grid()}
REAL = {"real, 12 directions": ("canon", "1", "2", None), "real, 20 directions": ("prisma", "1", "3", "2")}


@dataclass(frozen=True)
class Planted:
    data: np.ndarray
    truth: np.ndarray  # points in the follow-up's world


class RealInjuries:
    """A share of the direction-dependent signal is removed along a pathway, and the noise is kept."""

    sites = (1, 2)  # the world axis that the pathway runs along

    def __init__(self, protocol):
        subject, self.baseline, self.followup, self.sham = REAL[protocol]
        self.visits = Rescans.real(subject, REAL[protocol][1:])
        self._scan = read(real_visits(subject)[self.followup])
        self._regions = {axis: pathway(self._scan, axis) for axis in self.sites}

    def plant(self, axis, loss, length_mm):
        region = self._regions[axis].copy()
        points = transform(self._scan.affine, np.argwhere(region))
        centred = points - points.mean(0)
        inside = np.abs(centred @ np.linalg.svd(centred, full_matrices=False)[2][0]) <= length_mm / 2
        region[region] = inside
        return Planted(np.ascontiguousarray(np.moveaxis(injured(self._scan, region, loss).data, -1, 0)), points[inside])


class SimulatedInjuries:
    """A share of the left arcuate's fibres becomes isotropic tissue. The signal is linear in that share."""

    sites, baseline, followup, sham = ("arcuate_left",), "1", "2", "3"
    SNR = 30.0

    def __init__(self, protocol):
        still = Acquisition(SIMULATED[protocol], head_grid(3.0), self.SNR)
        later = replace(still, head_to_scanner=pose((5, -3, 6), (2, -1, 1)), gain_ripple=0.15, seed=1)
        acquisitions = {"1": still, "2": later, "3": replace(still, head_to_scanner=pose((-4, 2, 3)), seed=2)}
        self.visits = Rescans({label: simulate(Phantom(), one) for label, one in acquisitions.items()})
        self._healthy, self._lost = (
            simulate(Phantom(injuries=injuries), replace(later, snr=np.inf)).data
            for injuries in ((), (Injury(self.sites[0], -50, 500, 1.0),))
        )
        self._points = later.grid.points()
        self._inside, _, self._arc = (
            Phantom().bundle(self.sites[0]).locate(transform(inverse(later.head_to_scanner), self._points))
        )

    def plant(self, site, loss, length_mm):
        middle = self._arc.max() / 2
        extent = Injury(site, middle - length_mm / 2, middle + length_mm / 2).extent(self._arc)
        data, near = self.visits.scans["2"].data.copy(), self._inside * extent > 1e-3
        healthy, lost = (one.reshape(len(one), -1)[:, near] for one in (self._healthy, self._lost))
        clean = healthy + loss * extent[near] * (lost - healthy)
        data.reshape(len(data), -1)[:, near] = np.rint(with_noise(clean, self.SNR, np.random.default_rng(3)))
        return Planted(data, self._points[self._inside * extent > 0.5])


def injuries_for(protocol):
    return (RealInjuries if protocol in REAL else SimulatedInjuries)(protocol)


def score(change, placement, planted, setting, seeds=SEEDS):
    """The number of decreases, the share of their points in the injury, and the share of them mostly outside it."""
    findings = find(change, DECREASE, Thresholds(*setting, seeds, 0))
    if not findings.extent.count:
        return 0, np.nan, np.nan
    streamlines = findings.traced(change, 2000)[0]
    true = np.isfinite(
        cKDTree(planted.truth).query(placement.to_scan(streamlines.points), distance_upper_bound=REACH_MM)[0]
    )
    return findings.extent.count, true.mean(), np.mean(np.bincount(streamlines.owners, true) < streamlines.counts / 2)
