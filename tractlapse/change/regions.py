"""A region as it is reported, and the allowance for its having been selected."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from tractlapse.change._finding import Among
from tractlapse.change._gross import Kind
from tractlapse.change._units import Reading

TWO_SIDED = 0.025


@dataclass(frozen=True)
class Region:
    label: int
    measure: str  # "anisotropy" or "diffusivity"
    change: float  # percent of baseline; for a trend, from the first visit to the last
    low: float
    high: float
    p: float
    z: float
    volume_mm3: float
    centre_mni: tuple[float, ...]
    moved_mm: float  # how far its tissue lay apart after registration
    course: tuple[float, ...]  # at each visit, in percent of the first
    pathway: str = "Unnamed"
    other_pathways: tuple[str, ...] = ()
    side: str | None = None
    kind: Kind = "tissue"  # or tissue that "vanished" or "appeared", or a "mass" that pushed its surroundings aside
    place: str = ""  # in plain words
    compact: bool = False  # a lesion, which its place describes better than any pathway's name
    match: float = 0.0  # from 0 to 1, how well the named pathway explains it
    pushed_mm: float = 0.0  # how far the tissue around it moved outward
    among: Among = "brain"  # what its p allows for
    scalars: dict[str, Reading] = field(default_factory=dict)  # FA, MD, AD and RD


def least_mean(z: float, critical: float) -> float:
    """The lower 97.5 % limit for the mean of a normal Z that is reported only above `critical` (Lee et al. 2016)."""

    def excess(mean: float) -> float:
        return float(scipy.special.log_ndtr(mean - z) - scipy.special.log_ndtr(mean - critical) - np.log(TWO_SIDED))

    return 0.0 if excess(0) >= 0 else float(scipy.optimize.brentq(excess, 0, z))
