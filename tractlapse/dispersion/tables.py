"""A visit's summary of the fit, and what each map means."""

import numpy as np

from tractlapse.arrays import BoolArray
from tractlapse.io.tables import VISIT_COLUMNS, Cell, Column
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
    "note": Column("Why the values are missing"),
}
MAPS = {
    "ndi": "Neurite density: the sticks' share of the tissue signal",
    "fwf": "Free water's share of the signal",
    "odi": "Orientation dispersion index, (2/π) atan(1/√(κ(κ − β)))",
    "odip": "Dispersion along the fanning axis, (2/π) atan(1/(κ − β))",
    "odis": "Dispersion across the fan, (2/π) atan(1/κ)",
    "dai": "Dispersion anisotropy index, (2/π) atan(β/(κ − β))",
    "kappa": "κ of the density exp(κ(direction·n)² + β(fanning·n)²)",
    "beta": "β of the density exp(κ(direction·n)² + β(fanning·n)²)",
    "direction": "The neurites' main axis, as a unit vector in world RAS axes",
    "fanning": "The axis along which the neurites fan most, as a unit vector in world RAS axes",
    "nrmse": "Root mean square residual, as a share of S0",
}


def summary(fit: Noddi, white: BoolArray) -> dict[str, Cell]:
    if not white.any():
        return {"snr": fit.snr, "note": "No white matter was found."}
    maps = fit.maps()
    row: dict[str, Cell] = {name: float(np.median(maps[name].data[white])) for name in COLUMNS if name in maps}
    return row | {"snr": fit.snr, "volume_mm3": round(white.sum() * fit.grid.voxel_volume)}
