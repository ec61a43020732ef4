"""The rows and columns of the bundle tables."""

from collections.abc import Mapping, Sequence

from tractlapse.bundles.deformation import Deformation
from tractlapse.bundles.measures import VisitBundles, comparable, joined
from tractlapse.io.tables import VISIT_COLUMNS, Cell, Column, Row

DIFFUSIVITY = "um^2/ms"
METHODS = ("alisa", "manual", "atlas")
TENSOR_COLUMNS = {
    "fa": Column("Fractional anisotropy"),
    "md": Column("Mean diffusivity", DIFFUSIVITY),
    "ad": Column("Axial diffusivity", DIFFUSIVITY),
    "rd": Column("Radial diffusivity", DIFFUSIVITY),
}
NODDI_COLUMNS = {
    "ndi": Column("Neurite density, weighted by the tissue fraction"),
    "odi": Column("Orientation dispersion, weighted by the tissue fraction"),
    "fwf": Column("Free-water fraction"),
}
B_VALUE = {"b_value": Column("Highest b-value of the tensor fit", "s/mm^2")}
NOTE = {"note": Column("Why there is no value, or why to be careful with it")}
BUNDLE = {"bundle": Column("The protocol's name")}
LABELS = {"fa": "FA", "md": "MD (µm²/ms)", "ad": "AD (µm²/ms)", "rd": "RD (µm²/ms)", "volume_mm3": "Volume (mm³)"}
LABELS |= {"mode": "Mode", "norm": "Norm (µm²/ms)", "ndi": "NDI", "odi": "ODI", "fwf": "Free water"}
DEFORMATION_COLUMNS = VISIT_COLUMNS | {
    "baseline_id": Column("The visit that it is registered to"),
    "median_mm": Column("Median displacement on the FA skeleton", "mm"),
    "p99_mm": Column("Its 99th percentile", "mm"),
    "beyond_5mm": Column("Share of the skeleton that moved more than 5 mm"),
}


def bundle_columns(rows: Sequence[Row]) -> dict[str, Column]:
    method = {
        "method": Column(
            "alisa: gates on the template; manual: the user's for this visit; atlas: MNI's for this visit"
        ),
        "streamlines": Column("Streamlines that pass the gates"),
    }
    volume = {"volume_mm3": Column("Volume of the voxels that the streamlines pass", "mm^3")}
    return VISIT_COLUMNS | BUNDLE | method | TENSOR_COLUMNS | volume | noddi_columns(rows) | B_VALUE | NOTE


def noddi_columns(rows: Sequence[Row]) -> dict[str, Column]:
    return NODDI_COLUMNS if any(row.get("ndi") is not None for row in rows) else {}


def protocol_note(bval: float, first: float) -> str:
    return "" if comparable(bval, first) else f"not comparable with the first visit: b = {bval:g}, not {first:g}"


def bundle_rows(
    subject: str, visits: Mapping[str, VisitBundles], deformations: Mapping[str, Deformation | None]
) -> list[Row]:
    first = next((visit.bval for visit in visits.values() if visit.bval), 0.0)
    rows: list[Row] = []
    for label, visit in visits.items():
        deformation = deformations.get(label)
        changed = protocol_note(visit.bval, first) if visit.bval else ""
        for one in visit.bundles:
            moved = deformation.warning if deformation and one.method == "alisa" else ""
            row: dict[str, Cell] = {"participant_id": subject, "session_id": label, "bundle": one.bundle}
            row |= {"method": one.method, "b_value": visit.bval or None, "note": joined(one.note, moved, changed)}
            rows.append(row | one.values)
    return rows


def deformation_rows(subject: str, baseline: str, deformations: Mapping[str, Deformation | None]) -> list[Row]:
    return [
        {"participant_id": subject, "session_id": label, "baseline_id": baseline}
        | ({"median_mm": one.median_mm, "p99_mm": one.high_mm, "beyond_5mm": one.beyond_limit} if one else {})
        for label, one in deformations.items()
    ]
