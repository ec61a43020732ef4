"""The rows and columns of the bundle tables."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tractlapse.bundles.deformation import Deformation
from tractlapse.bundles.measures import VisitBundles, comparable, joined
from tractlapse.io.tabular.tables import VISIT_COLUMNS, Cell, Column, Row
from tractlapse.models.noddi_shells import _same_shells, shells_note

DIFFUSIVITY = "um^2/ms"
METHODS = ("alisa", "manual", "atlas")  # the ways of placing gates
LEADING_METHODS = ("template", "alisa")  # those with statistics of change, the steadier first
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
_FITTED_COLUMNS = {
    "mk": Column("Mean kurtosis"),
    "ak": Column("Axial kurtosis"),
    "rk": Column("Radial kurtosis"),
    "fw": Column("Fraction of free water beside a tensor"),
    "fwfa": Column("Fractional anisotropy without the free water"),
    "fwmd": Column("Mean diffusivity without the free water", DIFFUSIVITY),
}
SAME_SHELLS = "NODDI's shells are those of the first visit"
_COMPARABLE_COLUMNS = {
    "comparable": Column("Whether the tensor's measures can be set beside the first visit's; n/a if all visits' can"),
    "noddi_comparable": Column("Likewise for NODDI"),
}
B_VALUE = {"b_value": Column("Highest b-value of the tensor fit", "s/mm^2")}
NOTE = {"note": Column("Why there is no value, or why to be careful with it")}
BUNDLE = {"bundle": Column("The protocol's name")}
LABELS = {"fa": "FA", "md": "MD (µm²/ms)", "ad": "AD (µm²/ms)", "rd": "RD (µm²/ms)", "volume_mm3": "Volume (mm³)"}
LABELS |= {"mode": "Mode", "norm": "Norm (µm²/ms)", "ndi": "NDI", "odi": "ODI", "fwf": "Free water"}
LABELS |= {"mk": "MK", "ak": "AK", "rk": "RK", "fw": "FW", "fwfa": "Tissue FA", "fwmd": "Tissue MD (µm²/ms)"}
DAMAGE = {"fa": -1, "ndi": -1, "mk": -1, "md": 1, "rd": 1, "fwf": 1}  # the way that disease mostly moves a measure
DEFORMATION_COLUMNS = VISIT_COLUMNS | {
    "baseline_id": Column("The visit that it is registered to"),
    "median_mm": Column("Median displacement on the FA skeleton", "mm"),
    "p99_mm": Column("Its 99th percentile", "mm"),
    "beyond_5mm": Column("Share of the skeleton that moved more than 5 mm"),
}


def bundle_columns(rows: Sequence[Row]) -> dict[str, Column]:
    method = {
        "method": Column(
            "template: the template's streamlines, sampled at this visit. Tracked at this visit are alisa, with the "
            "template's gates; manual, with the user's for this visit; and atlas, with MNI's for this visit"
        ),
        "streamlines": Column("Streamlines that pass the gates"),
    }
    volume = {"volume_mm3": Column("Volume of the voxels that the streamlines pass", "mm^3")}
    marks = _COMPARABLE_COLUMNS if any(row.get("comparable") is not None for row in rows) else {}
    own = VISIT_COLUMNS | BUNDLE | method | TENSOR_COLUMNS | volume | noddi_columns(rows) | B_VALUE | NOTE | marks
    names = dict.fromkeys(name for row in rows for name in row if name not in own)
    return own | {name: map_column(name) for name in names if name not in NODDI_COLUMNS | _COMPARABLE_COLUMNS}


def map_column(name: str) -> Column:
    """Of a measure that --maps added."""
    return _FITTED_COLUMNS.get(name) or Column(f"Mean of the visit's {name}, in that image's unit")


def map_names(rows: Sequence[Row]) -> list[str]:
    """The measures that --maps added to a table of bundles."""
    usual = bundle_columns([]) | NODDI_COLUMNS | _COMPARABLE_COLUMNS
    return [name for name in bundle_columns(rows) if name not in usual]


def noddi_columns(rows: Sequence[Row]) -> dict[str, Column]:
    return NODDI_COLUMNS if any(row.get("ndi") is not None for row in rows) else {}


def protocol_note(bval: float, first: float) -> str:
    return "" if comparable(bval, first) else f"not comparable with the first visit: b = {bval:g}, not {first:g}"


@dataclass(frozen=True)
class _Comparability:
    """Whether a visit's measures can be set beside the first visit's."""

    tensor: bool
    noddi: bool
    note: str

    def allows(self, *, noddi: bool) -> bool:
        return self.noddi if noddi else self.tensor


def _comparabilities(protocols: Mapping[str, tuple[float, str]]) -> dict[str, _Comparability]:
    """From each visit's b-value for the tensor and its shells for NODDI. Without shells, the tensor decides both."""
    first_bval = next((bval for bval, _ in protocols.values() if bval), 0.0)
    first_shells = next((shells for bval, shells in protocols.values() if bval and shells), "")
    found = {}
    for label, (bval, shells) in protocols.items():
        if not bval:
            found[label] = _Comparability(True, True, "")
            continue
        tensor = comparable(bval, first_bval)
        noddi = _same_shells(shells, first_shells) if shells and first_shells else tensor
        only_noddi = SAME_SHELLS if noddi and not tensor else ""
        note = joined(protocol_note(bval, first_bval), shells_note(shells, first_shells), only_noddi)
        found[label] = _Comparability(tensor, noddi, note)
    return found


def _comparability_cells(visits: Mapping[str, _Comparability], label: str) -> dict[str, Cell]:
    """Only a subject whose protocol changed gets these columns."""
    if all(one.tensor and one.noddi for one in visits.values()):
        return {}
    return {"comparable": visits[label].tensor, "noddi_comparable": visits[label].noddi}


def _row_is_comparable(cell: object, note: object, *, noddi: bool) -> bool:
    """By the row's cell in `_COMPARABLE_COLUMNS`. Released tables have only the note."""
    known = {"true": True, "false": False}.get(str(cell).lower())
    return is_comparable(str(note or ""), noddi=noddi) if known is None else known


def visit_notes(protocols: Mapping[str, tuple[float, str]]) -> dict[str, str]:
    """What is not comparable with the first visit, in words."""
    return {label: one.note for label, one in _comparabilities(protocols).items()}


def is_comparable(note: str, *, noddi: bool) -> bool:
    """What the note of a released table says of its tensor measures, or of its NODDI."""
    tensor = not re.search(r"(^|; )not comparable with the first visit", note)
    return "NODDI is not comparable" not in note and (tensor or SAME_SHELLS in note) if noddi else tensor


def plain_measure(name: str) -> str:
    """pyAFQ's dti_fa is fa."""
    return re.sub(r"^(dti|dki|fwdti|msdki|noddi)_", "", name.lower())


def measure_label(name: str) -> str:
    """Another tool's diffusivities may be in other units than ours."""
    plain = plain_measure(name)
    return LABELS.get(name) or (
        f"{plain.upper()} ({name.partition('_')[0].upper()})" if plain != name.lower() else name
    )


def bundle_rows(
    subject: str, visits: Mapping[str, VisitBundles], deformations: Mapping[str, Deformation | None]
) -> list[Row]:
    alike = _comparabilities({label: (visit.bval, visit.shells) for label, visit in visits.items()})
    rows: list[Row] = []
    for label, visit in visits.items():
        deformation = deformations.get(label)
        for one in visit.bundles:
            moved = deformation.warning if deformation and one.method in LEADING_METHODS else ""
            row: dict[str, Cell] = {"participant_id": subject, "session_id": label, "bundle": one.bundle}
            lacking = [name for name, value in one.values.items() if isinstance(value, float) and math.isnan(value)]
            note = joined(one.note, moved, alike[label].note, *(f"no {name} covers it" for name in lacking))
            row |= {"method": one.method, "b_value": visit.bval or None, "note": note}
            rows.append(row | one.values | _comparability_cells(alike, label))
    return rows


def deformation_rows(subject: str, baseline: str, deformations: Mapping[str, Deformation | None]) -> list[Row]:
    return [
        {"participant_id": subject, "session_id": label, "baseline_id": baseline}
        | ({"median_mm": one.median_mm, "p99_mm": one.high_mm, "beyond_5mm": one.beyond_limit} if one else {})
        for label, one in deformations.items()
    ]
