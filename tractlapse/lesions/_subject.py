"""All of a subject's visits, from tensors and masks to findings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tractlapse.lesions._not_ms import without_cavities
from tractlapse.lesions.analysis import Findings, measure_lesions
from tractlapse.lesions.placing import placed_bundles
from tractlapse.lesions.visit import InPlace, Masks, Placed, View, with_carried_masks
from tractlapse.models.tensor import TensorField
from tractlapse.registration.multimodal import Anatomy
from tractlapse.registration.space import SubjectSpace


def profile_visits(
    tensors: Mapping[str, TensorField],
    masks: Mapping[str, Masks],
    t1w: Mapping[str, Anatomy | None],
    objections: Mapping[str, str],
    space: SubjectSpace | None,
    tracts: tuple[str, Sequence[Path]] | None,
    random_seed: int,
    threads: int,
) -> dict[str, Findings]:
    """Every visit's lesions, on fibres that the visits share. `tracts` names the visit whose world they lie in."""
    placements: Mapping[str, Placed] = space.placements if space else dict.fromkeys(tensors, InPlace())
    masks = {label: without_cavities(own, tensors[label]) for label, own in masks.items()}
    images = {label: anatomy.image for label, anatomy in t1w.items() if anatomy and anatomy.trusted}
    views = {
        label: View.of(tensors[label], own, placements[label], images.get(label))
        for label, own in with_carried_masks(masks, placements).items()
    }
    usable = {label: view for label, view in views.items() if not objections[label]}
    bundles = (lambda: placed_bundles(tracts[1], views[tracts[0]])) if tracts else None
    findings = measure_lesions(usable, bundles, random_seed, threads)
    for label in usable:
        if (anatomy := t1w[label]) and not anatomy.trusted:
            problem = f"No axonal loss from the T1w: it {anatomy.objection}."
            findings[label] = replace(findings[label], t1_problem=problem)
    stopped = {label: Findings([], problem=f"Stopped by quality control: {why}") for label, why in objections.items()}
    return stopped | findings
