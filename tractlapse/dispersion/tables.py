"""A visit's summary of the fit, and what each map means."""

import numpy as np

from tractlapse.core.arrays import BoolArray
from tractlapse.io.tabular.tables import VISIT_COLUMNS, Cell, Column
from tractlapse.models.noddi import Noddi

COLUMNS = {
    **VISIT_COLUMNS,
    "ndi": Column("Median neurite density in white matter"),
    "odi": Column("Median orientation dispersion index in white matter"),
    "dai": Column("Median dispersion anisotropy index in white matter"),
    "fwf": Column("Median free-water fraction in white matter"),
    "nrmse": Column("Median fit error in white matter, as a share of S0"),
    "snr": Column("Median S0 in the brain over the estimated noise"),
    "volume_mm3": Column("White matter, which is where ND-Track may run", "mm³"),
    "note": Column("Why the values are missing, or cannot be compared with the first visit's"),
    "mask_mm3": Column("The white matter of the medians, which is the same at all of a subject's visits", "mm³"),
    "anisotropic": Column("Share of it in which β can be told from 0; elsewhere dai is 0"),
    "crossed": Column("Share of it with a second population of fibres"),
    "shells": Column("The b-values that were fitted", "s/mm²"),
}
MAPS = {
    "ndi": "Neurite density: the sticks' share of the tissue signal",
    "fwf": "Free water's share of the signal",
    "odi": "Orientation dispersion index, (2/π) atan(1/√(κ(κ − β)))",
    "odip": "Dispersion along the fanning axis, (2/π) atan(1/(κ − β))",
    "odis": "Dispersion across the fan, (2/π) atan(1/κ)",
    "dai": "Dispersion anisotropy index, (2/π) atan(β/(κ − β)); 0 where β cannot be told from 0",
    "kappa": "κ of the density exp(κ(direction·n)² + β(fanning·n)²)",
    "beta": "β of the density exp(κ(direction·n)² + β(fanning·n)²)",
    "direction": "The neurites' main axis, as a unit vector in world RAS axes",
    "fanning": "The axis along which the neurites fan most, as a unit vector in world RAS axes",
    "nrmse": "Root mean square residual, as a share of S0",
    "crossing": "The smaller population's share of the neurites, where two cross; 0 elsewhere",
    "direction1": "The larger population's axis where two cross, as a unit vector in world RAS axes",
    "direction2": "The smaller population's axis where two cross, as a unit vector in world RAS axes",
}


def summary(fit: Noddi, white: BoolArray, shared: BoolArray | None = None) -> dict[str, Cell]:
    """The medians are those of `shared`, the white matter of all visits; by default of this visit's own."""
    shared = white if shared is None else shared
    if not shared.any():
        return {"snr": fit.snr, "note": "No white matter was found."}
    maps = fit.maps()
    row: dict[str, Cell] = {name: float(np.median(maps[name].data[shared])) for name in COLUMNS if name in maps}
    volumes = {"volume_mm3": white, "mask_mm3": shared}
    row |= {name: round(mask.sum() * fit.grid.voxel_volume) for name, mask in volumes.items()}
    shares = {"anisotropic": "dai", "crossed": "crossing"}
    row |= {name: float(np.mean(maps[part].data[shared] > 0)) for name, part in shares.items() if part in maps}
    return row | {"snr": fit.snr}
