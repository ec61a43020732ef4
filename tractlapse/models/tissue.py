"""Grey matter and cerebrospinal fluid, as far as a diffusion scan shows them."""

import numpy as np
import scipy

from tractlapse.core.arrays import BoolArray, FloatArray, unmask
from tractlapse.core.geometry import Volume
from tractlapse.models.noddi import Noddi

FLUID_FWF = 0.5
POOR_FIT = 3.0  # times the median error, as in the noise at the edge of a generous brain mask
FAIR_ERROR = 0.05
GREY_ODI, COHERENT_ODI = 0.4, 0.25
GREY_NDI_SHARE = 0.85  # of coherent white matter's; crossing fibres are dispersed too, but stay dense

# µm²/ms
FLUID_MD = 1.4  # about half fluid
BESIDE_LESION_MD = 2.0  # complete axonal loss gives (2.5 + 2 × 1.7) / 3
FREE_WATER_MD = 2.5
GREY_FA = 0.18
ISLAND_MM3 = 150.0  # smaller patches of low anisotropy are crossings


def fluid_from_noddi(fit: Noddi) -> BoolArray:
    """Mostly free water, or too little signal to tell."""
    poor = fit.error > max(POOR_FIT * float(np.median(fit.error)), FAIR_ERROR)
    return unmask((fit.fwf > FLUID_FWF) | ~fit.measurable | poor, fit.mask)


def grey_from_noddi(fit: Noddi) -> BoolArray:
    """Dispersed and sparse neurites. A lone voxel is noise."""
    coherent = fit.measurable & (fit.fwf <= FLUID_FWF) & (fit.odi < COHERENT_ODI)
    dense = GREY_NDI_SHARE * np.median(fit.ndi[coherent]) if coherent.any() else np.inf
    grey = unmask((fit.odi > GREY_ODI) & (fit.ndi < dense), fit.mask)
    return _without_islands(grey | ~fit.mask | fluid_from_noddi(fit), 2) & grey


def fluid_from_tensors(md: FloatArray, lesion_share: FloatArray) -> BoolArray:
    """High diffusivity, except where a lesion explains it.

    A lesion's own voxels count only if they are free water that joins fluid outside, as when its outline strays
    into a ventricle.
    """
    inside, beside = lesion_share > 0.5, scipy.ndimage.binary_dilation(lesion_share > 0)
    fluid = ~inside & (md > np.where(beside, BESIDE_LESION_MD, FLUID_MD))
    return np.asarray(scipy.ndimage.binary_propagation(fluid & ~beside, mask=fluid | (md > FREE_WATER_MD)))


def grey_from_tensors(fa: Volume, brain: BoolArray, lesion_share: FloatArray) -> BoolArray:
    """Low anisotropy, with fluid, except in and right beside lesions."""
    low = (fa.data < GREY_FA) & ~scipy.ndimage.binary_dilation(lesion_share > 0)
    return _without_islands(low | ~brain, ISLAND_MM3 / fa.grid.voxel_volume) & brain


def _without_islands(mask: BoolArray, least_voxels: float) -> BoolArray:
    labels, _ = scipy.ndimage.label(mask)
    return np.asarray(mask & (np.bincount(labels.ravel()) >= least_voxels)[labels])
