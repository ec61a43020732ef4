"""The places where scans of unchanged tissue differ by more than noise, however much is averaged."""

from dataclasses import dataclass

import numpy as np

from tractlapse.anatomy._brainstem import PULSATING, inside_balls
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change._measures import Measure
from tractlapse.change._sites import Sites
from tractlapse.core.arrays import FloatArray
from tractlapse.differential.artefacts import DISTORTED
from tractlapse.registration.mni import mni_tissues

SURROUNDINGS = 1.5  # voxels
MOST_STRAIN = 0.2  # counts no further, so that a mass is not distrusted for being a mass
TEMPLATE_WHITE = 0.8  # the template's probability at which tissue is surely white
SURELY_WHITE = 0.5  # likewise a pathway's share, or a share of white matter's anisotropy
RIM, OUTER = 3.0, 5.0  # voxels
STRAY = 0.4  # the greyness that an outer fibre of no pathway is given


@dataclass(frozen=True)
class Hazards:
    """How much of each hazard each site has. `slack` weighs them."""

    brainstem: FloatArray  # it pulsates
    air: FloatArray  # the field is uneven next to it
    strain: FloatArray  # the visits differ in shape, and the tissue had to be followed
    grey: FloatArray  # it has no fibres to lose, and vibration makes false ones
    faint: FloatArray  # greyness over the site's level, as a share of white matter's: a false fibre has its own size
    rim: FloatArray  # of the brain, where a little movement brings in other tissue

    def slack(self, measure: str) -> FloatArray:
        """The SD that these add to the relative change of a small pool. Independent causes add in squares."""
        sizes = SLACK[measure]
        return np.asarray(np.sqrt(sum((size * getattr(self, name)) ** 2 for name, size in sizes.items())))


SLACK = {
    "anisotropy": {"brainstem": 0.025, "air": 0.025, "strain": 0.03, "faint": 0.15, "rim": 0.02},
    "diffusivity": {"brainstem": 0.07, "air": 0.02, "strain": 0.04, "grey": 0.04, "rim": 0.05},
}


def find_hazards(
    sites: Sites, anisotropy: Measure, moved_mm: FloatArray, anatomy: Anatomy, in_mni: FloatArray | None
) -> Hazards:
    """`moved_mm` and `in_mni` are (voxels, 3). Without the latter, the brainstem and the air are not known."""
    lattice, nowhere = sites.lattice, np.zeros(len(sites), np.float32)
    slopes = lattice.slopes(moved_mm / lattice.voxel_mm)
    # Growth of the whole brain deforms nothing locally.
    slopes -= np.median(slopes, axis=1, keepdims=True)
    strain = np.sqrt(lattice.smoothed((slopes**2).sum((0, 2)), SURROUNDINGS))[sites.homes]
    rim = np.clip((RIM - lattice.depth[sites.homes]) / (RIM - 2), 0, 1).astype(np.float32)
    brainstem = air = grey = stray = nowhere
    if in_mni is not None:
        brainstem, air = (inside_balls(in_mni[sites.homes], balls) for balls in (PULSATING, DISTORTED))
    if in_mni is not None and anatomy.mni is not None:
        claimed = _claimed(sites, anatomy)
        grey = _greyness(sites, anisotropy, claimed, in_mni)
        # Fat and ghosts fall on the brain's outer layers, where a weak fibre of no pathway may be their work.
        stray = STRAY * (1 - claimed) * np.clip(OUTER - lattice.depth[sites.homes], 0, 1).astype(np.float32)
    faint = np.maximum(grey, stray) / np.maximum(anisotropy.level / np.median(anisotropy.level[sites.white]), 0.1)
    return Hazards(brainstem, air, np.minimum(strain / MOST_STRAIN, 1), grey, faint, rim)


def _claimed(sites: Sites, anatomy: Anatomy) -> FloatArray:
    """From 0 to 1, how surely a named pathway runs through each site's voxel."""
    shares = np.zeros(anatomy.peaks.amounts.size, np.float32)
    np.maximum.at(shares, anatomy.shares.indices, anatomy.shares.data)
    return np.asarray(np.minimum(shares.reshape(-1, 3).max(1)[sites.sources // 3] / SURELY_WHITE, 1))


def _greyness(sites: Sites, anisotropy: Measure, claimed: FloatArray, in_mni: FloatArray) -> FloatArray:
    """Tissue is white if the template says so, or a pathway runs there, or it is anisotropic at every visit."""
    by_template = mni_tissues().white.smoothed(2.0).sample(in_mni)[sites.homes] / TEMPLATE_WHITE
    least = anisotropy.visits.min(0) / np.median(anisotropy.level[sites.white])
    by_scans = (least - SURELY_WHITE)[sites.first][np.cumsum(sites.first) - 1]
    white = np.max([by_template, claimed, by_scans / SURELY_WHITE], axis=0)
    return np.asarray(np.clip(1 - white, 0, 1) ** 2, np.float32)
