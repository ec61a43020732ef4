"""The columns of the lesion tables."""

from tractlapse.io.tabular.tables import VISIT_COLUMNS, Column
from tractlapse.lesions.cutting import Fate

UNITS = "µm²/ms"
IN_SCAN = "as carried to the scan, whose distortion stretches or squeezes it"

EXCLUSIONS = {
    Fate.SECOND_LESION: "meet a second lesion",
    Fate.NO_CORE: "miss the core",
    Fate.TOO_SHORT: "end within 5 mm of the lesion",
    Fate.CSF: "meet CSF or the brain's edge",
    Fate.GREY_MATTER: "meet grey matter",
    Fate.FEW_NEIGHBOURS: "have under 5 lesion-free neighbours",
    Fate.PARTIAL_VOLUME: "share their voxels with their neighbours",
}
DELTAS = {
    "delta_ad": Column(
        "AD of lesional fibres less their neighbours', corrected for crossings and partial volume", UNITS
    ),
    "delta_rd": Column(
        "RD of lesional fibres less their neighbours', corrected for crossings and partial volume", UNITS
    ),
    "fibres": Column("Lesional fibres used"),
    "delta_ad_raw": Column("delta_ad before both corrections", UNITS),
    "delta_rd_raw": Column("delta_rd before both corrections", UNITS),
    "ad": Column("AD of the lesional fibres", UNITS),
    "rd": Column("RD of the lesional fibres", UNITS),
    "reference_ad": Column("AD of their neighbours; at later visits, as if the lesion had not reached them", UNITS),
    "reference_rd": Column("RD of their neighbours, likewise", UNITS),
}
DAMAGE = {
    "axonal_loss_t1": Column("Axonal loss from T1w hypointensity in the traversed voxels", "%"),
    "axonal_loss": Column("Axonal loss from delta_ad, by the model", "%"),
    "delta_rd_axonal": Column("The part of delta_rd that axonal_loss explains", UNITS),
    "delta_rd_myelin": Column("The rest of delta_rd, put down to demyelination", UNITS),
    "model_delta_ad": Column("delta_ad that the model predicts from axonal_loss_t1", UNITS),
    "model_delta_rd": Column("delta_rd that the model predicts from axonal_loss_t1, with all myelin lost", UNITS),
    "change_ad": Column(
        "Change of delta_ad on the same fibres since a lesion was first outlined, at one b-value", UNITS
    ),
    "change_rd": Column("That change in delta_rd", UNITS),
    "change_rd_myelin": Column("That change in delta_rd_myelin; remyelination makes it negative", UNITS),
    "change_noise": Column("Typical change 2 to 5 mm outside, on the core's scale: a yardstick for these", UNITS),
    "contrast": Column("Share of damage in the core's voxels less that in the neighbours', by which Δ was divided"),
}
NOTE = {"note": Column("Why a value is missing, or what limits it")}
GROWTH = {"growth_mm": Column("How far the damage's edge has moved out since the first outline, by the scan", "mm")}
PUBLISHED = {
    "delta_ad_paper": Column("The paper's ΔAD: corrected for crossings, and not for partial volume", UNITS),
    "delta_rd_paper": Column("The paper's ΔRD, likewise. Neither is fit for measuring change", UNITS),
    "axonal_loss_paper": Column("Axonal loss from delta_ad_paper, by the model", "%"),
    "delta_rd_myelin_paper": Column("The part of delta_rd_paper that this loss leaves unexplained", UNITS),
    "fibres_paper": Column("Lesional fibres that the paper's rules admit"),
}


def _intervals(*names: str) -> dict[str, Column]:
    return {
        f"{name}_{end}": Column(f"{word} end of the 95 % interval of {name}", (DELTAS | DAMAGE | GROWTH)[name].units)
        for name in names
        for end, word in (("low", "Lower"), ("high", "Upper"))
    }


INTERVALS = _intervals(
    *("delta_ad", "delta_rd", "axonal_loss", "delta_rd_axonal", "delta_rd_myelin"),
    *("change_ad", "change_rd", "change_rd_myelin", "growth_mm"),
)
PATIENT_COLUMNS = {
    **VISIT_COLUMNS,
    "position": Column("core, rim, or the distance outside the lesion"),
    **DELTAS,
    "lesions": Column("Lesions with usable fibres"),
    **DAMAGE,
    **NOTE,
    **GROWTH,
    "load_mm3": Column(f"Volume of this visit's mask {IN_SCAN}, without any tumour or cavity", "mm³"),
    **PUBLISHED,
    **INTERVALS,
    "drawn_mm3": Column("Volume of this visit's whole mask as drawn, in its own file", "mm³"),
    "rim_by_t1w": Column("In the rim's row: the share of the fibres whose lesion's edge a T1w showed"),
    "axonal_loss_outlined": Column("In the rim's row: its loss by the scan alone, if the outlines are exact", "%"),
}
LESION_COLUMNS = {
    **VISIT_COLUMNS,
    "lesion": Column("Its number, the same at every visit; the values are those of its core"),
    "first_session": Column("The visit whose outline defines it"),
    "volume_mm3": Column(f"Volume of this one lesion {IN_SCAN}, on a grid of 1 mm", "mm³"),
    **{axis: Column("Its centre in the scan's world", "mm") for axis in "xyz"},
    **DELTAS,
    **DAMAGE,
    **{f"excluded_{fate.name.lower()}": Column(f"Fibres left out as they {why}") for fate, why in EXCLUSIONS.items()},
    **NOTE,
    **GROWTH,
    "growth_mm3": Column("Its drawn_mm3 less that at its first visit; without those, by volume_mm3", "mm³"),
    "edge_mm": Column("How far the damage reaches beyond this visit's outline; negative if that is generous", "mm"),
    "moved_mm": Column("How far this visit's outline was shifted, onto the damage that the scan shows", "mm"),
    "crossing_ad": Column("What a suspected local crossing takes from delta_ad; the note says if it is undone", UNITS),
    **PUBLISHED,
    **INTERVALS,
    "drawn_mm3": Column("Volume of this one lesion as drawn, in this visit's own file", "mm³"),
}
POINT_COLUMNS = {
    **VISIT_COLUMNS,
    "lesion": Column("Its number"),
    "point": Column("-6 to 6 along the fibre: 0 is the core, ±1 the rim, and ±2 to ±6 lie 1 to 5 mm outside"),
    **DELTAS,
    **_intervals("delta_ad", "delta_rd"),
}
