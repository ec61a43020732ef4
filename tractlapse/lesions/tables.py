"""The rows of the lesion tables. Diffusivities are in µm²/ms and shares in percent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.io.tabular.tables import Cell
from tractlapse.lesions.analysis import Findings, Reading
from tractlapse.lesions.columns import EXCLUSIONS
from tractlapse.lesions.cutting import Fate
from tractlapse.lesions.edges import RIM_MM
from tractlapse.lesions.estimate import Profile
from tractlapse.lesions.following import Change
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.outlines import LEAST_MM3
from tractlapse.lesions.profiles import CORE, LEAST_CONTRAST, POINTS, POSITIONS, folded
from tractlapse.lesions.reading import FEW_FIBRES
from tractlapse.lesions.uncertainty import Z_95, Errors, margin

Rows = list[dict[str, Cell]]
LEAST_CROSSING = 0.05  # µm²/ms of ΔAD: less is not worth a note
MOST_CROSSED = 1 / 3  # of the fibres
INSIDE = 2  # positions: the core and the rim
MOST_BY_T1W = 0.8  # of the fibres
# From `python -m validation.lesions rims`.
RIM_BY_T1W = (
    "The T1w showed the lesions' edges. Planted rims with a step then read within 6 points of their loss, but damage "
    "that fades out gradually read 10 points too high, so the rim may be paler still."
)
RIM_BY_SCAN = (
    "No T1w showed the edges of some or all lesions, and the scan cannot tell a pale rim from a generous outline. The "
    "value leans to the core's: planted rims with 12 to 19 % loss read 21 to 31 %."
)


@dataclass(frozen=True)
class Tables:
    patient: Rows
    lesions: Rows
    points: Rows


def tabulate(findings: Mapping[str, Findings], label: str, model: DamageModel) -> Tables:
    """One visit's rows, without the subject and the visit."""
    found = findings[label]
    points: Rows = [
        {"lesion": r.lesion.number, "point": point - CORE, "fibres": r.fates[Fate.USED]}
        | _deltas(values, r.profile.errors.at(point, fold=False))
        for r in found.readings
        if r.profile and label not in r.lesion.enhancing
        for point, values in zip(range(POINTS), _stacked(r.profile), strict=True)
    ]
    patient = _patient_rows(found, label, model)
    patient[0] |= _patient_growth(found, label)
    return Tables(patient, [_lesion_row(found, reading, label, model) for reading in found.readings], points)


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
    texts = [
        findings.masks.left_out,
        findings.t1_problem,
        *_doubts(sum(reading.fates[Fate.USED] for reading in readings), _contrast(readings)),
    ]
    crossed = sum(r.fates[Fate.USED] for r in readings if r.profile and _crossed(r.profile))
    if crossed > MOST_CROSSED * sum(reading.fates[Fate.USED] for reading in readings):
        texts.append("Much of it comes from lesions with a local crossing, so its myelin part is doubtful.")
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
    return findings.masks.left_out or "The lesion mask is empty."


def _why_no_fibres(fates: Sequence[int]) -> str:
    reasons = [f"{fates[fate]} {why}" for fate, why in EXCLUSIONS.items() if fates[fate]]
    return f"No usable fibres: {'; '.join(reasons) or 'no streamline crosses a lesion'}."


def _stacked(profile: Profile) -> FloatArray:
    return np.stack([profile.delta, profile.lesional, profile.reference], 1)


def _crossed(profile: Profile) -> bool:
    return abs(profile.crossing) > LEAST_CROSSING


def _ranged(name: str, value: float, half: float) -> dict[str, Cell]:
    return {name: float(value), f"{name}_low": float(value - half), f"{name}_high": float(value + half)}


def _linear(measures: Mapping[str, Sequence[float]], delta: FloatArray, errors: FloatArray) -> dict[str, Cell]:
    """Weighted sums of ΔAD and ΔRD, with their intervals."""
    cells = (_ranged(name, float(delta @ weights), margin(errors @ weights)) for name, weights in measures.items())
    return {name: value for row in cells for name, value in row.items()}


def _weights(model: DamageModel) -> dict[str, Sequence[float]]:
    """The inverted model is linear."""
    ad, rd = model.invert(1, 0), model.invert(0, 1)
    return {
        "axonal_loss": (100 * ad.loss, 100 * rd.loss),
        "delta_rd_axonal": (ad.rd_axonal, rd.rd_axonal),
        "delta_rd_myelin": (ad.rd_myelin, rd.rd_myelin),
    }


def _deltas(values: FloatArray, errors: FloatArray) -> dict[str, Cell]:
    delta, lesional, reference = values
    names = ("delta_ad_raw", "delta_rd_raw", "ad", "rd", "reference_ad", "reference_rd")
    raw = dict(zip(names, np.r_[lesional - reference, lesional, reference].tolist(), strict=True))
    return _linear({"delta_ad": (1, 0), "delta_rd": (0, 1)}, delta, errors) | raw


def _damage(delta: FloatArray, errors: FloatArray, t1_loss: float, model: DamageModel) -> dict[str, Cell]:
    row = _linear(_weights(model), delta, errors)
    if np.isfinite(t1_loss):
        row["axonal_loss_t1"] = 100 * t1_loss
        row["model_delta_ad"], row["model_delta_rd"] = model.forward(t1_loss)
    return row


def _changed(change: Change, position: int, model: DamageModel) -> dict[str, Cell]:
    measures: dict[str, Sequence[float]] = {"change_ad": (1, 0), "change_rd": (0, 1)}
    if position < INSIDE:
        measures["change_rd_myelin"] = _weights(model)["delta_rd_myelin"]
    noise = float(np.sqrt(np.mean(change.unexplained**2))) if position == 0 else None
    row = _linear(measures, folded(change.delta)[position], change.errors.at(position, fold=True))
    return row | {"change_noise": noise}


def _published(readings: Sequence[Reading], position: int, model: DamageModel) -> dict[str, Cell]:
    if not (papers := [reading.paper for reading in readings if reading.paper]):
        return {"fibres_paper": 0}
    fibres = [paper.fibres for paper in papers]
    ad, rd = folded(np.average([paper.delta for paper in papers], 0, fibres))[position].tolist()
    row: dict[str, Cell] = {"delta_ad_paper": ad, "delta_rd_paper": rd, "fibres_paper": sum(fibres)}
    if position < INSIDE:
        split = model.invert(ad, rd)
        row |= {"axonal_loss_paper": 100 * split.loss, "delta_rd_myelin_paper": split.rd_myelin}
    return row


def _outline(findings: Findings, reading: Reading, label: str) -> dict[str, Cell]:
    lesion, growth = reading.lesion, reading.growth
    row: dict[str, Cell] = {"volume_mm3": lesion.volumes.get(label)}
    row["drawn_mm3"] = round(lesion.drawn[label]) if label in lesion.drawn else None
    row |= dict(zip("xyz", reading.centre.round(1).tolist(), strict=True))
    if reading.edge:
        row |= {"edge_mm": reading.edge.beyond_mm if reading.edge.clear else None, "moved_mm": reading.moved_mm}
    if label in lesion.volumes and label != lesion.first and findings.masks.carried_from is None:
        volumes = lesion.drawn if {label, lesion.first} <= set(lesion.drawn) else lesion.volumes
        row["growth_mm3"] = round(volumes[label]) - round(volumes[lesion.first])
    return row | (_ranged("growth_mm", growth.mm, Z_95 * growth.sd) if growth else {})


def _lesion_row(findings: Findings, reading: Reading, label: str, model: DamageModel) -> dict[str, Cell]:
    lesion, profile = reading.lesion, reading.profile
    row: dict[str, Cell] = {"lesion": lesion.number, "first_session": lesion.first, "fibres": reading.fates[Fate.USED]}
    row |= _outline(findings, reading, label)
    row |= {f"excluded_{fate.name.lower()}": reading.fates[fate] for fate in EXCLUSIONS}
    if label in lesion.enhancing:
        return row | {"fibres": 0, "note": "It enhances at this visit."}
    if profile is None:
        apart = reading.edge is None
        return row | {"note": "It has no outline of its own at this visit." if apart else _why_no_fibres(reading.fates)}
    errors = profile.errors.at(CORE, fold=False)
    row |= _deltas(_stacked(profile)[CORE], errors) | _damage(profile.delta[CORE], errors, profile.t1_loss[0], model)
    row |= {"contrast": profile.contrast, "crossing_ad": profile.crossing} | _published([reading], 0, model)
    if reading.change:
        row |= _changed(reading.change, 0, model)
    return row | {"note": " ".join(_lesion_notes(reading, profile, label))}


def _lesion_notes(reading: Reading, profile: Profile, label: str) -> list[str]:
    notes = _doubts(reading.fates[Fate.USED], profile.contrast)
    if _crossed(profile):
        done = "is corrected" if profile.uncrossed > 0.5 else "is too uncertain to correct, and widens the intervals"
        notes.append(f"A local crossing {done}.")
    if reading.widened:
        notes.append("Its fibres may meet a second lesion further along.")
    if label not in reading.lesion.volumes:
        notes.append("It is not outlined at this visit, and is left out of the patient's profile.")
    if not reading.shared:
        notes.append("It cannot be followed on one set of fibres, so this visit has its own outline and fibres.")
    return notes


def _patient_growth(findings: Findings, label: str) -> dict[str, Cell]:
    """Growth needs no fibres. Lesions count by their surface."""
    mask, row = findings.masks.lesion, dict[str, Cell]()
    if mask and findings.masks.carried_from is None:
        row["load_mm3"] = round(np.count_nonzero(mask.data) * mask.grid.voxel_volume)
        row["drawn_mm3"] = round(findings.masks.drawn.total_mm3) if findings.masks.drawn else None
    grown = [(r.growth, r.lesion.volumes[r.lesion.first] ** (2 / 3)) for r in findings.readings if r.growth]
    if not grown:
        return row
    mm, sd, shares = np.array([(growth.mm, growth.sd, surface) for growth, surface in grown]).T
    shares /= shares.sum()
    # A visit's lesions share part of their error, since they were fitted together.
    return row | _ranged("growth_mm", shares @ mm, margin(np.r_[shares * sd, shares @ sd] / np.sqrt(2)))


def _patient_rows(findings: Findings, label: str, model: DamageModel) -> Rows:
    if not (readings := counted(findings, label)):
        return [{"position": at, "fibres": 0, "lesions": 0, "note": why_empty(findings, label)} for at in POSITIONS]
    weights, profiles = [r.fates[Fate.USED] for r in readings], [r.profile for r in readings if r.profile]
    t1_loss = np.ma.filled(np.ma.average(np.ma.masked_invalid([one.t1_loss for one in profiles]), 0, weights), np.nan)
    errors, followed = Errors.of_mean([one.errors for one in profiles], weights), [r for r in readings if r.change]
    changes, fibres = [r.change for r in followed if r.change], [r.fates[Fate.USED] for r in followed]
    change = Change.mean(changes, fibres) if followed else None
    rows: Rows = []
    for index, (position, values) in enumerate(zip(POSITIONS, folded(patient_profile(readings)), strict=True)):
        row = _deltas(values, errors.at(index, fold=True)) | _published(readings, index, model)
        row |= {"position": position, "fibres": sum(weights), "lesions": len(readings)}
        if index < INSIDE:
            row |= _damage(values[0], errors.at(index, fold=True), float(t1_loss[index]), model)
        rows.append(row | (_changed(change, index, model) if change else {}))
    rows[0] |= {"contrast": _contrast(readings), "note": " ".join(cautions(findings, label))}
    rows[1] |= _rim_cells(readings, float(rows[0]["axonal_loss"] or 0))
    return rows


def _rim_cells(readings: Sequence[Reading], core_loss: float) -> dict[str, Cell]:
    """What the rim's value rests on. Within an exact outline, damage that falls b mm short is a rim of 1 − b."""
    edges = [(r.edge, r.fates[Fate.USED]) for r in readings if r.edge]
    shown = [bool(r.profile and r.profile.rim_by_t1w) for r in readings]
    by_t1w = float(np.average(shown, weights=[r.fates[Fate.USED] for r in readings]))
    row: dict[str, Cell] = {"rim_by_t1w": by_t1w, "note": RIM_BY_T1W if by_t1w >= MOST_BY_T1W else RIM_BY_SCAN}
    if clear := [(edge.beyond_mm, fibres) for edge, fibres in edges if edge.clear]:
        beyond, weights = np.array(clear).T
        row["axonal_loss_outlined"] = core_loss * float(np.clip(1 + np.average(beyond, weights=weights) / RIM_MM, 0, 1))
    return row
