"""The rows of the lesion tables. Diffusivities are in µm²/ms and shares in percent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.arrays import FloatArray
from tractlapse.io.tables import Cell
from tractlapse.lesions.analysis import Findings, Profile, Reading
from tractlapse.lesions.columns import EXCLUSIONS
from tractlapse.lesions.cutting import Fate
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.outlines import LEAST_MM3
from tractlapse.lesions.profiles import CORE, LEAST_CONTRAST, OUTER, POINTS, POSITIONS, folded

Rows = list[dict[str, Cell]]
SAME_B = 0.1
FEW_FIBRES = 50
INSIDE = 2  # positions: the core and the rim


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


def cautions(findings: Findings, label: str) -> list[str]:
    """What limits a visit's profile."""
    readings = counted(findings, label)
    texts = [findings.t1_problem, *_doubts(sum(reading.fates[Fate.USED] for reading in readings), _contrast(readings))]
    if (lender := findings.masks.carried_from) is not None:
        texts.append(f"This visit has no mask, so that of {lender} is used, and new lesions go unnoticed.")
    return [text for text in texts if text]


def _contrast(readings: Sequence[Reading]) -> float:
    contrasts = [reading.profile.contrast for reading in readings if reading.profile]
    return float(np.average(contrasts, weights=[reading.fates[Fate.USED] for reading in readings]))


def _doubts(fibres: int, contrast: float) -> list[str]:
    few = [f"It rests on fewer than {FEW_FIBRES} fibres."] if fibres < FEW_FIBRES else []
    return few + (["The voxels are too coarse, so Δ is noisy and too small."] if contrast < LEAST_CONTRAST else [])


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
    notes = _doubts(reading.fates[Fate.USED], profile.contrast)
    if label not in lesion.volumes:
        notes.append("It is not outlined at this visit, and is left out of the patient's profile.")
    if not reading.shared:
        notes.append("No fibre suits every visit, so this visit has its own outline and fibres.")
    return row | {"note": " ".join(notes)}


def _patient_rows(findings: Findings, label: str, changes: Mapping[int, FloatArray | None], model: DamageModel) -> Rows:
    if not (readings := counted(findings, label)):
        return [{"position": at, "fibres": 0, "lesions": 0, "note": why_empty(findings, label)} for at in POSITIONS]
    weights = np.array([reading.fates[Fate.USED] for reading in readings])
    losses = np.ma.masked_invalid([reading.profile.t1_loss for reading in readings if reading.profile])
    t1_loss = np.ma.filled(np.ma.average(losses, 0, weights), np.nan)
    followed = [(change, r.fates[Fate.USED]) for r in readings if (change := changes[r.lesion.number]) is not None]
    rows: Rows = []
    for index, (position, values) in enumerate(zip(POSITIONS, folded(patient_profile(readings)), strict=True)):
        row = _deltas(values)
        row |= {"position": position, "fibres": int(weights.sum()), "lesions": len(readings)}
        if index < INSIDE:
            row |= _damage(values[0], float(t1_loss[index]), model)
        if followed:
            mean = np.average([change for change, _ in followed], 0, [weight for _, weight in followed])
            row |= _changed(mean, index, model)
        rows.append(row)
    rows[0] |= {"contrast": _contrast(readings), "note": " ".join(cautions(findings, label))}
    return rows
