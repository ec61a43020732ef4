"""Lesion profiles in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tractlapse.api._own import by_visit, cavities_of
from tractlapse.api._values import frame_of, image_of
from tractlapse.api._visits import Alignment, Policy, Scans, Visits, computing, labelled, listed
from tractlapse.bundles._maps import means_in
from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.geometry import Volume
from tractlapse.io.imaging._held import volume_of
from tractlapse.io.imaging.masks import cropped, marked
from tractlapse.lesions._drawn import DrawnParts
from tractlapse.lesions._subject import profile_visits
from tractlapse.lesions.columns import LESION_COLUMNS, PATIENT_COLUMNS, POINT_COLUMNS
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.placing import misplacement
from tractlapse.lesions.tables import tabulate
from tractlapse.lesions.visit import Masks
from tractlapse.settings.lesions import Lesions


@dataclass(frozen=True, eq=False, repr=False)
class LesionResult:
    """What `profile_lesions` found. Diffusivities are in µm²/ms, and axonal loss in percent.

    Attributes
    ----------
    patient, lesions, points : DataFrame
        For each visit: the damage over all lesions, a row for each lesion, and the profiles point by point.
    labels : dict of nibabel images
        The lesions' numbers, on the grid of each visit that has any.
    other_maps : DataFrame
        Like `lesions_maps.tsv`: the mean of each of `maps` in each lesion, at each visit.
    """

    patient: Any
    lesions: Any
    points: Any
    labels: dict[str, Any]
    other_maps: Any


def profile_lesions(
    scans: Scans,
    masks: Any,
    *,
    maps: Sequence[str] = (),
    cavities: Any = None,
    lesion_model: Sequence[float] = Lesions.lesion_model,
    random_seed: int = 0,
    registration: Alignment = "rigid",
    qc_policy: Policy = "stop",
    threads: int | None = None,
) -> LesionResult:
    """Compare the fibres through each lesion with their healthy neighbours (Klistorner et al. 2021).

    Parameters
    ----------
    scans : DWI, list of DWI, or dict of DWI by label
        One subject's visits, earliest first.
    masks : nibabel image, list or dict
        Each visit's lesions, on any grid in that scan's own world. With None, a visit takes the latest mask before it.
        A mask that was drawn on a T1w or FLAIR needs the command, which registers it.
    maps : list of str
        Further measures to average in each lesion, as for `track_bundles`.
    cavities : nibabel image, list or dict, optional
        Tumours or cavities, given like `masks`. Fibres avoid them, and a lesion that meets one is left out.
    lesion_model : five floats
        In µm²/ms: AD when normal and with all axons lost, RD likewise, and the rise of RD from demyelination.

    Returns
    -------
    LesionResult

    Examples
    --------
    >>> found = tractlapse.profile_lesions(baseline, lesion_mask)
    >>> bool(found.patient.query("position == 'core'").axonal_loss.iloc[0] > 10)
    True
    """
    model, given = DamageModel(*Lesions(lesion_model=tuple(lesion_model)).lesion_model), labelled(scans)
    outlines = _outlines(masks, list(given))
    with computing(threads) as cores:
        visits = Visits(given, cores, registration, qc_policy)
        visits.require_quality()
        for label, head in visits.heads.items():
            if (outline := outlines[label]) and (cause := misplacement(outline, head, "lesion")):
                raise bad_file(f"The mask of {label}", cause, "Check that it is this visit's, and overlays the scan")
        visits.masks = cavities_of(cavities, visits)
        avoided = {label: tuple(one.image for one in visits.masks if one.visit == label) for label in given}
        others = {label: visits.maps(label, listed(maps)) for label in given if maps}
        findings = profile_visits(
            tensors={label: visit.native_tensors(visits.threads) for label, visit in visits.each.items()},
            masks={
                label: Masks(one, excluded=avoided[label], drawn=DrawnParts.of(one) if one else None)
                for label, one in outlines.items()
            },
            t1w=dict.fromkeys(given),
            objections=dict.fromkeys(given, ""),
            space=visits.space if len(given) > 1 else None,
            tracts=None,
            random_seed=random_seed,
            threads=cores,
        )
        means = [
            row
            for label, placed in others.items()
            for row in means_in(
                findings[label].numbers, placed, "lesion", label, visits.space.placements[label].from_scan
            )
        ]
    tables = {label: tabulate(findings, label, model) for label in findings}

    def frame(part: str, columns: Mapping[str, object]) -> Any:
        rows = [row | {"session_id": label} for label, own in tables.items() for row in getattr(own, part)]
        return frame_of(rows, [name for name in columns if name != "participant_id"])

    return LesionResult(
        patient=frame("patient", PATIENT_COLUMNS),
        lesions=frame("lesions", LESION_COLUMNS),
        points=frame("points", POINT_COLUMNS),
        labels={label: image_of(found.numbers) for label, found in findings.items() if found.numbers},
        other_maps=frame_of(means, ["session_id", "lesion", *listed(maps)]),
    )


def _outlines(masks: Any, labels: list[str]) -> dict[str, Volume | None]:
    images = {
        label: volume_of(mask, f"The mask of {label}") for label, mask in by_visit("masks", masks, labels).items()
    }
    if not images:
        raise InputError("masks holds no image. Give the lesions of at least one visit.")
    outlines = {label: cropped(Volume(marked(image.data), image.affine)) for label, image in images.items()}
    return {label: outlines.get(label) for label in labels}
