"""Steps that build the population atlas, a batch of subjects at a time."""

from collections.abc import Callable

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.interfaces.steps.base import step
from tractlapse.models.tensor import TensorField
from tractlapse.profiles import atlas
from tractlapse.profiles.atlas import Brain, Sums
from tractlapse.profiles.files import BrainFiles
from tractlapse.registration.nonlinear import Levels
from tractlapse.registration.standard import mni_grid
from tractlapse.registration.warp import Warp

Templates = dict[str, BrainFiles]
Warps = dict[str, Warp]
Mean = tuple[TensorField, BoolArray]


@step(base_gb=0.3)
def choose_sound(templates: Templates) -> list[str]:
    """Subjects that match MNI space poorly would blur the atlas, and are left out unless all do."""
    return [label for label, files in templates.items() if not files.mni().doubt] or list(templates)


@step(base_gb=0.3)
def start_warps(templates: Templates, sound: list[str]) -> Warps:
    """The maps from MNI space."""
    return {label: files.mni().warp for label, files in templates.items() if label in sound}


@step(base_gb=0.8)
def centre_warps(batches: list[Warps]) -> FloatArray:
    """The deformation that all subjects share."""
    return atlas.mean_velocity([warp for warps in batches for warp in warps.values()])


@step(base_gb=0.8)
def carry_templates(
    templates: Templates, warps: Warps, centre: FloatArray, threads: int, voxel_mm: float = atlas.ATLAS_MM
) -> Sums:
    """A batch's share of the mean."""
    return atlas.carried(*_subjects(templates, warps, centre), mni_grid(voxel_mm), threads)


@step(base_gb=0.8)
def average_templates(batches: list[Sums], voxel_mm: float = atlas.ATLAS_MM) -> Mean:
    """The log-Euclidean mean."""
    return atlas.average(batches, mni_grid(voxel_mm))


@step(base_gb=0.7)
def improve_warps(
    mean: Mean, templates: Templates, warps: Warps, centre: FloatArray, levels: Levels, threads: int
) -> Warps:
    """Register a batch to the mean."""
    return dict(zip(warps, atlas.improved(mean, *_subjects(templates, warps, centre), levels, threads), strict=True))


@step(base_gb=0.6)
def finish_atlas(mean: Mean, templates: Templates, sound: list[str], threads: int) -> Brain:
    """The mean with its map from MNI space. A lone subject is its own atlas."""
    return templates[sound[0]].read() if len(sound) == 1 else atlas.in_mni(*mean, threads)


def _subjects(templates: Templates, warps: Warps, centre: FloatArray) -> tuple[list[Callable[[], Brain]], list[Warp]]:
    return [templates[label].read for label in warps], atlas.centred(list(warps.values()), centre)
