"""What correcting a scan consists of. It is applied, in one interpolation, by `resample`."""

from dataclasses import dataclass, field, replace

import numpy as np

from tractlapse.core.arrays import Array, FloatArray, IntArray, ratio
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Gradients, Scan
from tractlapse.moved import _renamed

NO_REVERSED_RUN = "There is no run of reversed phase encoding, so susceptibility distortion is not corrected."
FACTORS = (0.8, 1.2)  # no working scanner's weighting is farther off
LEAST_KEPT = 0.01  # of the b = 0 volume: a weaker signal is noise, whose logarithm means nothing


@dataclass(frozen=True)
class Motion:
    """For each volume, where the head was and how eddy currents deformed its image."""

    head: FloatArray  # (volumes, 4, 4) rigid: corrected world to the head's place in that volume
    eddy: FloatArray  # (volumes, 4, 4): from there to where the image shows it

    @classmethod
    def still(cls, volumes: int) -> "Motion":
        identity = np.tile(np.eye(4), (volumes, 1, 1))
        return cls(identity, identity)

    @property
    def corrected_to_acquired(self) -> FloatArray:
        return np.asarray(self.eddy @ self.head)


@dataclass(frozen=True)
class Distortion:
    """Volume v shows the tissue at p displaced by field(p) · directions[v]."""

    field: Volume  # mm, in the corrected world
    directions: FloatArray  # (volumes, 3): the signed phase-encoding axis, scaled by relative readout time
    agreement: tuple[float, float]  # correlation of the scan with what the field came from, before and after
    source: str = "reversed image"  # or "field map", "other visit" or "T1w"


@dataclass(frozen=True)
class Repairs:
    """Slices that lost signal, and the predictions that replace them."""

    places: IntArray = field(default_factory=lambda: np.zeros((0, 2), int))  # rows of volume, slice
    slices: FloatArray = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))
    signal: FloatArray | None = None  # (volumes, slices): measured over predicted; NaN where not tested

    def volume(self, scan: Scan, index: int) -> Array:
        """One of the scan's volumes, repaired."""
        rows = np.flatnonzero(self.places[:, 0] == index)
        if not len(rows):
            return np.asarray(scan.data[index])
        volume: Array = scan.data[index].astype(np.float32)
        np.moveaxis(volume, scan.slice_axis, 0)[self.places[rows, 1]] = self.slices[rows]
        return volume


@dataclass(frozen=True)
class Weighting:
    """Each volume's true b-value over its nominal one, as a plane over the corrected world."""

    centre: FloatArray  # mm
    terms: FloatArray  # (volumes, 4): the factor less one at the centre, and its slopes for a mm
    unevenness: float  # RMS over the volumes of the first term, as measured

    def factors(self, points: FloatArray, volumes: slice = slice(None)) -> FloatArray:
        """(points, volumes)"""
        terms = self.terms[volumes].astype(np.float32)
        at_origin = 1 + terms[:, 0] - terms[:, 1:] @ self.centre.astype(np.float32)
        return np.asarray(np.clip(at_origin + np.asarray(points, np.float32) @ terms[:, 1:].T, *FACTORS))

    @_renamed(baseline="b0")
    def evened(self, values: FloatArray, b0: FloatArray, points: FloatArray, index: int) -> FloatArray:
        """One volume's values as they would be at the nominal b-value: the log attenuation over its factor."""
        if not self.terms[index].any():
            return values
        kept = np.where(b0 > 0, np.clip(ratio(values, b0), LEAST_KEPT, 1), 1)
        return np.asarray(values * kept ** (1 / self.factors(points, slice(index, index + 1))[:, 0] - 1))


@dataclass(frozen=True)
class Correction:
    gradients: Gradients  # as acquired, in world axes
    motion: Motion
    gains: FloatArray  # each volume is multiplied by its gain
    repairs: Repairs = field(default_factory=Repairs)
    distortion: Distortion | None = None
    applied: tuple[str, ...] = ()  # of "motion", "dropout", "distortion", "drift", "weighting", and "gain" between runs
    notes: tuple[str, ...] = ()  # what was assumed or could not be done
    weighting: Weighting | None = None

    @classmethod
    def none(cls, gradients: Gradients) -> "Correction":
        return cls(gradients, Motion.still(len(gradients)), np.ones(len(gradients)))

    def having(self, step: str) -> "Correction":
        return self if step in self.applied else replace(self, applied=(*self.applied, step))

    @property
    def undistorted(self) -> bool:
        """A scan that came corrected is taken as free of distortion."""
        return not self.applied or self.distortion is not None

    @property
    def corrected_gradients(self) -> Gradients:
        """The directions as the head saw them (Leemans and Jones 2009)."""
        return self.gradients.rotated(self.motion.head[:, :3, :3].swapaxes(1, 2))
