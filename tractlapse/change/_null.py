"""Steps 3 and 4: each pool's change and Z, and the chance of so large a Z anywhere in an unchanged brain."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy

from tractlapse.change._families import Family
from tractlapse.change._measures import Measure
from tractlapse.core.arrays import Array, BoolArray, FloatArray, ratio

ALPHA = 0.05
SMALLEST_P = 1e-6  # a fitted tail says nothing firm beyond this
HEALTHY_SHIFT = 0.05  # of the whole brain; see docs/validation.md
ONE_SD = 0.6827  # the share of a normal error's sizes that are under its SD
LEAST_SLACK = {"anisotropy": 0.008, "diffusivity": 0.012}
FEWEST_OPPOSITE = 10  # pools
FREEDOM = {"anisotropy": 20, "diffusivity": 8}  # Student's ν; diffusivity rests on few b = 0 volumes, and errs wildly


@dataclass(frozen=True)
class Kind:
    """How a family of pools enters the test."""

    alpha: Mapping[str, float]  # for each measure, its share of the family-wise error; together they make 1
    width: Mapping[str, float]  # for each measure, the scale of the t that its largest Z follow in unchanged brains
    independent: float  # tests for each pool; under 1, since pools overlap
    slack: float  # the share of a small pool's slack that one of these keeps
    spread_from: str = ""  # a family with too few pools to measure its own spread takes another's


def _each(*values: float) -> dict[str, float]:
    """For anisotropy, and for diffusivity if the family pools that too."""
    return dict(zip(FREEDOM, values, strict=False))


KINDS = {
    "spot": Kind(_each(0.04, 0.08), _each(0.87, 0.41), 1.0, 1.0),
    "ball": Kind(_each(0.04, 0.06), _each(0.73, 0.39), 0.6, 1.0),
    "lobe": Kind(_each(0.02, 0.02), _each(0.70, 0.38), 0.3, 0.6),
    "short": Kind(_each(0.12), _each(0.73), 0.3, 1.0),
    "thin": Kind(_each(0.10), _each(0.77), 0.4, 0.7),
    "wide": Kind(_each(0.12, 0.04), _each(0.72, 0.44), 0.2, 0.7),
    "pathway": Kind(_each(0.30, 0.06), _each(0.85, 0.55), 0.4, 0.5, "wide"),
}
EXPECTED_ALPHA = {"anisotropy": 0.4, "diffusivity": 0.1}  # for pathways named beforehand; the others share the rest


@dataclass(frozen=True)
class Pooled:
    """Pools of one measure."""

    estimate: FloatArray  # the relative change θ̂
    error: FloatArray  # its SD if the sites' errors were independent
    hazard: FloatArray  # the mean slack of its sites
    information: FloatArray

    @classmethod
    def of(cls, family: Family, measure: Measure, hazard: FloatArray, kept: BoolArray | None = None) -> "Pooled":
        """θ̂ = Σ s w a d / Σ s w a², of variance Σ s² w a² / (Σ s w a²)².

        The sums run over the `kept` sites, with shares s, weights w, levels a and changes d.
        """
        weighted = measure.weight * measure.level * (1 if kept is None else kept)
        columns = weighted[:, None] * np.c_[measure.change, measure.level, measure.level * hazard]
        total, information, slack = (family.shares @ columns.astype(np.float32)).T
        variance = family.squares @ np.ascontiguousarray(columns[:, 1], np.float32)
        error = np.where(information > 0, ratio(np.sqrt(variance), information), np.inf)
        return cls(ratio(total, information), error, ratio(slack, information), information)

    def chosen(self, pools: BoolArray) -> "Pooled":
        return Pooled(self.estimate[pools], self.error[pools], self.hazard[pools], self.information[pools])


@dataclass(frozen=True)
class Null:
    """What one measure's pools look like where nothing changed.

    A fall is judged by the rises, and a rise by the falls. Noise is the same both ways, and disease is not, so no
    amount of loss widens the null for a loss. The pairs below are (for a fall, for a rise).
    """

    measure: str
    shift: float  # the whole brain's relative change
    spreads: dict[str, tuple[float, float]]  # how far each family's errors exceed those of independent sites
    slack: tuple[float, float]  # the SD of the relative error that no averaging removes
    tests: dict[str, float]  # for each family, its independent tests, both ways, over its share of the error
    roughness: tuple[float, float] = (1.0, 1.0)  # how high Z peaks in these scans, over how high it usually does

    @classmethod
    def of(cls, measure: str, pooled: Mapping[str, Pooled], calm: Mapping[str, BoolArray]) -> "Null":
        """From the `calm` pools of each family."""
        sample, expecting = {name: one.chosen(calm[name]) for name, one in pooled.items()}, "expected" in pooled
        shift = _commonest_change(sample["wide"])
        spreads, tests = {}, {}
        for name, pools in pooled.items():
            kind = kind_of(name)
            source = sample[kind.spread_from or name]
            spreads[name] = _opposite_sds((source.estimate - shift) / source.error, least=1.0)
            share = kind.alpha[measure] * (1 - expecting * sum(EXPECTED_ALPHA.values()))
            count = max(1.0, kind.independent * (pools.information > 0).sum())
            tests[name] = 2 * count / (EXPECTED_ALPHA[measure] if name == "expected" else share)
        # The noise of the largest balls has mostly averaged out, so what is left in the better half is the slack.
        lobes = sample["lobe"].chosen(sample["lobe"].information >= np.median(sample["lobe"].information))
        slack = _opposite_sds(lobes.estimate - shift, least=LEAST_SLACK[measure])
        return cls(measure, shift, spreads, slack, tests)

    def departure(self, estimate: FloatArray) -> FloatArray:
        """Beyond both the whole brain's change and a healthy one, so that spared tissue is never a gain."""
        low, high = sorted((self.shift, float(np.clip(self.shift, -HEALTHY_SHIFT / 2, HEALTHY_SHIFT / 2))))
        return np.asarray(estimate - np.clip(estimate, low, high))

    def errors(self, family: str, pooled: Pooled, rise: BoolArray | bool) -> FloatArray:
        """σ² = (spread × error)² + k² slack² + k hazard², where k is the family's share of the slack."""
        spread, slack = (np.where(rise, pair[1], pair[0]) for pair in (self.spreads[family], self.slack))
        share = kind_of(family).slack
        variance = (spread * pooled.error) ** 2 + (share * slack) ** 2 + share * pooled.hazard**2
        return np.asarray(np.sqrt(variance))

    def z(self, family: str, pooled: Pooled) -> FloatArray:
        departure = self.departure(pooled.estimate)
        return np.asarray(departure / self.errors(family, pooled, departure > 0))

    def chance(self, family: str, z: Array) -> FloatArray:
        """That one pool of an unchanged brain lies so far out on that side: P(t > |Z| / (width × roughness))."""
        width = kind_of(family).width[self.measure] * np.where(z > 0, self.roughness[1], self.roughness[0])
        return np.asarray(scipy.special.stdtr(FREEDOM[self.measure], -np.abs(z).astype(float) / width))

    def expected_count(self, family: str, z: Array) -> FloatArray:
        """Of pools that far out in an unchanged brain, over the family's share. The family-wise p is 1 − e^(−count)."""
        return self.tests[family] * self.chance(family, z)

    def critical(self, family: str, rise: bool, tests: float | None = None) -> float:
        """The least |Z| that is significant, among the family's tests or among so many `tests`."""
        chance = -np.log1p(-ALPHA) / (tests or self.tests[family])
        t = -float(scipy.special.stdtrit(FREEDOM[self.measure], chance))
        return t * kind_of(family).width[self.measure] * self.roughness[rise]

    @property
    def scale(self) -> float:
        """The critical Z of the wide tubes. Reports give every pool's Z on this scale, so one threshold serves all."""
        return (self.critical("wide", False) + self.critical("wide", True)) / 2

    def standing(self, family: str, pooled: Pooled) -> FloatArray:
        """Z over its critical value, which compares across families: a pool is significant beyond ±1."""
        z = self.z(family, pooled)
        return np.asarray(z / np.where(z > 0, self.critical(family, True), self.critical(family, False)))


def kind_of(family: str) -> Kind:
    return KINDS["pathway" if family == "expected" else family]


def p_of(count: float) -> float:
    return max(SMALLEST_P, float(-np.expm1(-count)))


def _commonest_change(pooled: Pooled) -> float:
    """The mode of the pools' estimates, by mean shift.

    Half of the brain may be injured, so the search starts as near to no change as the middle 40 % of pools reach.
    """
    estimate, error = pooled.estimate, pooled.error
    shift = float(np.clip(0, *np.quantile(estimate, [0.3, 0.7])))
    for _ in range(8):
        width = 2 * min(_opposite_sds((estimate - shift) / error, least=1.0))
        weight = np.exp(-(((estimate - shift) / (width * error)) ** 2) / 2) / np.hypot(error, np.median(error)) ** 2
        shift = float(weight @ estimate / weight.sum())
    return shift


def _opposite_sds(values: FloatArray, least: float) -> tuple[float, float]:
    """The SD that the positive values imply, then the negative ones. Where a sign is rare, all values stand in."""
    sides = [
        side if len(side) >= FEWEST_OPPOSITE else np.abs(values) for side in (values[values > 0], -values[values < 0])
    ]
    of_rises, of_falls = (max(least, float(np.quantile(side, ONE_SD))) for side in sides)
    return of_rises, of_falls
