"""Subjects' values over their visits, and the weights that a model with random slopes gives them.

Each subject has a level of its own, so only change within a subject counts (the conditional linear mixed model of
Verbeke, Spiessens and Lesaffre 2001). A slope then has the variance τ² + σ² / Σ(t − t̄)².
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tractlapse.core.arrays import BoolArray, FloatArray, IntArray, ratio
from tractlapse.stats.cohort import Design
from tractlapse.stats.sandwich import Fit, independent_basis

Curves = Mapping[str, Mapping[str, FloatArray | float]]  # subject to visit to a value, or to one at each node
USUAL_SHARE = 2 / 3  # a node needs this share of the subjects, and a subject this share of those nodes
SAME_TIME = 1e-12
# τ²/σ² times the mean Σ(t − t̄)². Trying each of these cannot fail to converge, as an optimiser can.
RATIOS = np.r_[0, np.logspace(-2, 3, 61)]


@dataclass(frozen=True)
class Variances:
    between_slopes: float  # τ²
    within: float  # σ²


@dataclass(frozen=True)
class Panel:
    subjects: list[str]
    visits: list[list[str]]
    times: FloatArray  # (subjects, visits); the rows of absent visits are ignored
    values: FloatArray  # (subjects, visits, nodes), NaN where absent
    within: bool  # whether change is studied, or else the first visit

    @classmethod
    def of(cls, curves: Curves, design: Design, *, within: bool) -> "Panel":
        """The subjects and visits that the design allows, and that have enough for the question."""
        usable = {}
        for who, own in curves.items():
            clock = design.times[who] if design.has(who) else {}
            allowed = (visit for visit in sorted(clock, key=clock.__getitem__) if visit in own)
            measured = (visit for visit in allowed if design.has(who, visit) and np.isfinite(own[visit]).any())
            if visits := list(itertools.islice(measured, None if within else 1)):
                usable[who] = visits
        nodes = next((np.size(value) for own in curves.values() for value in own.values()), 1)
        times = np.zeros((len(usable), max(map(len, usable.values()), default=1)))
        values = np.full((*times.shape, nodes), np.nan)
        for row, (who, visits) in enumerate(usable.items()):
            for column, visit in enumerate(visits):
                times[row, column], values[row, column] = design.times[who][visit], curves[who][visit]
        values[np.isinf(values)] = np.nan
        return cls(list(usable), list(usable.values()), times, values, within)._without_large_gaps()

    def only(self, chosen: BoolArray) -> "Panel":
        rows = np.flatnonzero(chosen)
        subjects, visits = [self.subjects[row] for row in rows], [self.visits[row] for row in rows]
        return Panel(subjects, visits, self.times[rows], self.values[rows], self.within)

    @cached_property
    def present(self) -> BoolArray:
        """(subjects, visits)"""
        return np.asarray(np.isfinite(self.values).any(2))

    @property
    def informs(self) -> BoolArray:
        """(subjects, nodes): who has a value, or a slope."""
        known, times = np.isfinite(self.values), self.times[..., None]
        if not self.within:
            return np.asarray(known.any(1))
        return np.asarray(np.where(known, times, -np.inf).max(1) > np.where(known, times, np.inf).min(1))

    def fit(self, columns: FloatArray, slope_ratio: float = 0.0) -> Fit:
        """The coefficient of the last of `columns` (subjects, visits, columns), with the weights of this τ²/σ²."""
        fit = Fit.empty(len(self.subjects), self.values.shape[2], columns.shape[2])
        for nodes in self._alike:
            values = self.values[:, :, nodes]
            known = np.isfinite(values[:, :, :1])
            both = np.concatenate([columns, np.nan_to_num(values)], 2) * known
            if self.within:
                both, line, spread = self._centred(both, known)
                both -= (1 - (1 + slope_ratio * spread) ** -0.5) * line * (line.swapaxes(1, 2) @ both)
            design, centred = np.split(both, [columns.shape[2]], 2)
            fit.fill(nodes, design, centred, np.nanmax(np.abs(values), (0, 1)))
        return fit

    def variances(self, columns: FloatArray) -> Variances:
        """By REML. Nodes share the ratio of the two, and the result is their mean."""
        known = self.present[..., None]
        both, line, spread = self._centred(np.concatenate([columns, self._filled()], 2) * known, known)
        design, values = np.split(both, [columns.shape[2]], 2)
        basis = independent_basis(design.reshape(-1, design.shape[2]))
        basis, values = basis[:, basis.any(0)], values.reshape(len(basis), -1)
        values = values - basis @ (basis.T @ values)
        freedom, totals = known.sum() - len(known) - basis.shape[1], (values**2).sum(0)
        if freedom < 1 or not (varied := totals > 1e-20 * np.nanmax(self.values**2)).any():
            return Variances(0.0, 0.0)
        # Only each subject's component along its own times depends on the ratio.
        x, y = ((line * part.reshape(*known.shape[:2], -1)).sum(1) for part in (basis, values[:, varied]))
        ratios = RATIOS / spread.mean()
        lost = 1 - 1 / (1 + ratios[:, None] * spread.ravel())
        weighted = lost[:, None] * x.T
        information, pull = np.eye(x.shape[1]) - weighted @ x, weighted @ y
        squares = totals[varied] - lost @ y**2 - (pull * (np.linalg.inv(information) @ pull)).sum(1)
        squares = np.maximum(squares, 1e-12 * totals[varied])
        cost = freedom * np.log(squares).mean(1) - np.log(1 - lost).sum(1) + np.linalg.slogdet(information)[1]
        best = int(np.flatnonzero(cost <= cost.min() + 1e-6)[0])
        within = float(squares[best].mean() / freedom)
        return Variances(float(ratios[best]) * within, within)

    def slope_ratio(self, columns: FloatArray) -> float:
        found = self.variances(columns) if self.within else Variances(0.0, 0.0)
        return found.between_slopes / found.within if found.within else 0.0

    @cached_property
    def _alike(self) -> list[IntArray]:
        """The nodes, grouped by which values are missing."""
        groups = defaultdict(list)
        for node, known in enumerate(np.moveaxis(np.isfinite(self.values), 2, 0)):
            if known.any():
                groups[known.tobytes()].append(node)
        return [np.array(nodes) for nodes in groups.values()]

    def _centred(self, values: FloatArray, known: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Values less each subject's mean, its centred times as a unit vector, and their sum of squares."""
        count = np.maximum(known.sum(1, keepdims=True), 1)
        times = self.times[..., None] * known
        times, values = ((one - one.sum(1, keepdims=True) / count) * known for one in (times, values))
        spread = (times**2).sum(1, keepdims=True)
        return values, ratio(times, np.sqrt(spread * (spread > SAME_TIME))), spread

    def _filled(self) -> FloatArray:
        """For the weights alone: a missing node takes the subject's mean there."""
        known = np.isfinite(self.values)
        values = np.nan_to_num(self.values)
        return np.where(known, values, ratio(values.sum(1), known.sum(1))[:, None])

    def _without_large_gaps(self) -> "Panel":
        informs = self.informs
        usual = informs.sum(0) >= max(USUAL_SHARE * informs.any(1).sum(), 1)
        kept = informs[:, usual].sum(1) >= max(USUAL_SHARE * usual.sum(), 1)
        return Panel(self.subjects, self.visits, self.times, np.where(usual, self.values, np.nan), self.within).only(
            kept
        )
