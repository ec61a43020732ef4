"""Tract profiles of a subject with a tumour or a cavity. `excluded` is its tissue on the template's grid, or None."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from tractlapse.core.arrays import BoolArray
from tractlapse.core.geometry import Volume
from tractlapse.models.tensor import TensorField
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.sampling import VisitMaps

EXCLUDED = "space-subject_desc-excluded_mask.nii.gz"
MASKED_NODES = "nodes in or beside the mask of a tumour or a cavity are n/a at every visit"


def for_registration(brain: Brain, excluded: BoolArray | None) -> Brain:
    """The tissue counts as unseen. A hole in the tensors would itself pull at the atlas."""
    return brain if excluded is None else replace(brain, seen=brain.seen & ~excluded)


def for_sampling(
    brain: Brain, visits: Mapping[str, VisitMaps], excluded: BoolArray | None
) -> tuple[Brain, Mapping[str, VisitMaps]]:
    """The template and every visit lose that tissue, so its nodes are neither matched nor measured."""
    if excluded is None:
        return brain, visits

    def outside(load: VisitMaps) -> tuple[TensorField, Mapping[str, Volume] | None]:
        field, noddi = load()
        return field.within(~excluded), noddi

    rest = replace(brain, field=brain.field.within(~excluded))
    return rest, {label: partial(outside, load) for label, load in visits.items()}
