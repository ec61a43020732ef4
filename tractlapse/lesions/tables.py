"""The rows of the lesion tables. Diffusivities are in µm²/ms and shares in percent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.io.tables import VISIT_COLUMNS, Cell, Column
from tractlapse.lesions.analysis import Findings, Profile, Reading
from tractlapse.lesions.cutting import Fate
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.outlines import LEAST_MM3
from tractlapse.lesions.profiles import CORE, LEAST_CONTRAST, OUTER, POINTS, POSITIONS, folded

Rows = list[dict[str, Cell]]
UNITS = "µm²/ms"
SAME_B = 0.1
INSIDE = 2  # positions: the core and the rim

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
    "reference_ad": Column("AD of their neighbours", UNITS),
    "reference_rd": Column("RD of their neighbours", UNITS),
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
    "contrast": Column("Share of lesion in the core's voxels less that in the neighbours', by which Δ was divided"),
}
NOTE = {"note": Column("Why a value is missing, or what limits it")}
PATIENT_COLUMNS = {
    **VISIT_COLUMNS,
    "position": Column("core, rim, or the distance outside the lesion"),
    **DELTAS,
    "lesions": Column("Lesions with usable fibres"),
    **DAMAGE,
    **NOTE,
}
LESION_COLUMNS = {
    **VISIT_COLUMNS,
    "lesion": Column("Its number, the same at every visit; the values are those of its core"),
    "first_session": Column("The visit whose outline defines it"),
    "volume_mm3": Column("Volume in this visit's mask", "mm³"),
    **{axis: Column("Its centre in the scan's world", "mm") for axis in "xyz"},
    **DELTAS,
    **DAMAGE,
    **{f"excluded_{fate.name.lower()}": Column(f"Fibres left out as they {why}") for fate, why in EXCLUSIONS.items()},
    **NOTE,
}
POINT_COLUMNS = {
    **VISIT_COLUMNS,
    "lesion": Column("Its number"),
    "point": Column("-6 to 6 along the fibre: 0 is the core, ±1 the rim, and ±2 to ±6 lie 1 to 5 mm outside"),
    **DELTAS,
}


@dataclass(frozen=True)
class Tables:
    patient: Rows
    lesions: Rows
    points: Rows


def tabulate(findings: Mapping[str, Findings], label: str, model: DamageModel) -> Tables:
    """One visit's rows, without the subject and the visit."""
    readings = findings[label].readings
    changes = {reading.lesion.number: _change(findings, label, reading) for reading in readings}
    lesions = [_lesion_row(reading, label, changes[reading.lesion.number], model) for reading in readings]
    points: Rows = [
        {"lesion": r.lesion.number, "point": point - CORE, "fibres": r.fates[Fate.USED]} | _deltas(values)
        for r in readings
        if r.profile and label not in r.lesion.enhancing
        for point, values in zip(range(POINTS), _stacked(r.profile), strict=True)
    ]
    return Tables(_patient_rows(findings[label], label, changes, model), lesions, points)


def counted(findings: Findings, label: str) -> list[Reading]:
    """The lesions that make up the patient's profile: outlined at this visit, not enhancing, and measured."""
    return [r for r in findings.readings if r.profile and label in r.lesion.volumes and label not in r.lesion.enhancing]


def patient_profile(readings: Sequence[Reading]) -> FloatArray:
    """(13, corrected difference, lesional and reference, AD and RD), with each lesion weighted by its fibres."""
    profiles = [_stacked(reading.profile) for reading in readings if reading.profile]
    return np.asarray(np.average(profiles, 0, [reading.fates[Fate.USED] for reading in readings]))


def why_empty(findings: Findings, label: str) -> str:
    if findings.problem:
        return findings.problem
    chronic = [r for r in findings.readings if label in r.lesion.volumes and label not in r.lesion.enhancing]
    if chronic:
        return _why_no_fibres(np.sum([reading.fates for reading in chronic], 0).tolist())
    if findings.small or findings.enhancing:
        return f"No lesion to measure: {findings.small} of up to {LEAST_MM3} mm³, and {findings.enhancing} enhancing."
    return "The lesion mask is empty."


def _why_no_fibres(fates: Sequence[int]) -> str:
    reasons = [f"{fates[fate]} {why}" for fate, why in EXCLUSIONS.items() if fates[fate]]
    return f"No usable fibres: {'; '.join(reasons) or 'no streamline crosses a lesion'}."


def _stacked(profile: Profile) -> FloatArray:
    return np.stack([profile.delta, profile.lesional, profile.reference], 1)


def _change(findings: Mapping[str, Findings], label: str, now: Reading) -> FloatArray | None:
    """(corrected, and raw on the core's scale; 13; AD and RD) since the lesion's first visit."""
    order, lesion = list(findings), now.lesion
    then = findings[lesion.first].readings[lesion.number - 1]
    later = order.index(label) > order.index(lesion.first) and label not in lesion.enhancing
    # Diffusivities fall with the b-value, and not equally in and around a lesion.
    alike = np.isclose(findings[label].bval, findings[lesion.first].bval, rtol=SAME_B)
    if later and alike and now.profile and then.profile and now.shared and then.shared:
        raw = (now.profile.lesional - now.profile.reference) - (then.profile.lesional - then.profile.reference)
        scale = max(min(now.profile.contrast, then.profile.contrast), LEAST_CONTRAST)
        return np.stack([now.profile.delta - then.profile.delta, raw / scale])
    return None


def _deltas(values: FloatArray) -> dict[str, Cell]:
    delta, lesional, reference = values
    names = ("delta_ad", "delta_rd", "delta_ad_raw", "delta_rd_raw", "ad", "rd", "reference_ad", "reference_rd")
    return dict(zip(names, np.r_[delta, lesional - reference, lesional, reference].tolist(), strict=True))


def _damage(delta: FloatArray, t1_loss: float, model: DamageModel) -> dict[str, Cell]:
    split = model.invert(*delta.tolist())
    row: dict[str, Cell] = {
        "axonal_loss": 100 * split.loss,
        "delta_rd_axonal": split.rd_axonal,
        "delta_rd_myelin": split.rd_myelin,
    }
    if np.isfinite(t1_loss):
        row["axonal_loss_t1"] = 100 * t1_loss
        row["model_delta_ad"], row["model_delta_rd"] = model.forward(t1_loss)
    return row


def _changed(change: FloatArray, position: int, model: DamageModel) -> dict[str, Cell]:
    ad, rd = folded(change[0])[position].tolist()
    myelin = model.invert(ad, rd).rd_myelin if position < INSIDE else None
    noise = float(np.sqrt(np.mean(change[1, OUTER] ** 2))) if position == 0 else None
    return {"change_ad": ad, "change_rd": rd, "change_rd_myelin": myelin, "change_noise": noise}


def _lesion_row(reading: Reading, label: str, change: FloatArray | None, model: DamageModel) -> dict[str, Cell]:
    lesion, profile = reading.lesion, reading.profile
    row: dict[str, Cell] = {"lesion": lesion.number, "first_session": lesion.first, "fibres": reading.fates[Fate.USED]}
    row |= {"volume_mm3": lesion.volumes.get(label), **dict(zip("xyz", reading.centre.round(1).tolist(), strict=True))}
    row |= {f"excluded_{fate.name.lower()}": reading.fates[fate] for fate in EXCLUSIONS}
    if label in lesion.enhancing:
        return row | {"fibres": 0, "note": "It enhances at this visit."}
    if profile is None:
        return row | {"note": _why_no_fibres(reading.fates)}
    row |= _deltas(_stacked(profile)[CORE]) | _damage(profile.delta[CORE], profile.t1_loss[0], model)
    row["contrast"] = profile.contrast
    if change is not None:
        row |= _changed(change, 0, model)
    if label not in lesion.volumes:
        return row | {"note": "It is not outlined at this visit, and is left out of the patient's profile."}
    note = None if reading.shared else "No fibre suits every visit, so this visit has its own outline and fibres."
    return row | {"note": note}


def _patient_rows(findings: Findings, label: str, changes: Mapping[int, FloatArray | None], model: DamageModel) -> Rows:
    if not (readings := counted(findings, label)):
        return [{"position": at, "fibres": 0, "lesions": 0, "note": why_empty(findings, label)} for at in POSITIONS]
    weights = np.array([reading.fates[Fate.USED] for reading in readings])
    losses = np.ma.masked_invalid([reading.profile.t1_loss for reading in readings if reading.profile])
    t1_loss = np.ma.average(losses, 0, weights).filled(np.nan)
    followed = [(change, r.fates[Fate.USED]) for r in readings if (change := changes[r.lesion.number]) is not None]
    rows = []
    for index, (position, values) in enumerate(zip(POSITIONS, folded(patient_profile(readings)), strict=True)):
        row = _deltas(values) | {"position": position, "fibres": int(weights.sum()), "lesions": len(readings)}
        if index < INSIDE:
            row |= _damage(values[0], float(t1_loss[index]), model) | {"note": findings.t1_problem}
        if followed:
            mean = np.average([change for change, _ in followed], 0, [weight for _, weight in followed])
            row |= _changed(mean, index, model)
        rows.append(row)
    rows[0]["contrast"] = float(np.average([r.profile.contrast for r in readings if r.profile], weights=weights))
    return rows
