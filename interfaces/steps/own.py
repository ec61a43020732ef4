"""Steps that bring a user's regions, bundles and masks of a tumour or a cavity into the subject space."""

from pathlib import Path

import numpy as np

from tractlapse.anatomy._own import Place, World, named, place_bundle, place_regions, with_own_bundles
from tractlapse.anatomy._parcellation import labels_of
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._peaks import Peaks
from tractlapse.core.arrays import BoolArray
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import Head
from tractlapse.core.subjects import Outline, Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.imaging._own import OwnFile
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.masks import MaskFile, read_mask
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.derivatives import BUNDLE_GAP, write_tracts, write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.own._profiles import EXCLUDED
from tractlapse.registration._masked import Drawn, excluded_tissue, misplacement, space_without
from tractlapse.registration.multimodal import Anatomy as Registered
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.standard import MniMap

OWN_TRACTS = "desc-own_tractogram"


@step(base_gb=0.6)
def place_outline(outline: Outline, visit: str, head: Head, image: Registered | None) -> Drawn:
    """A tumour or a cavity, in its visit's world."""
    mask, path = read_mask(MaskFile(outline.source, outline.label, outline.drawn_on)), outline.source.path
    volume = np.count_nonzero(mask.data) * mask.grid.voxel_volume
    if image and not image.trusted:
        raise bad_file(
            path, f"its {outline.drawn_on} {image.objection}", "Check that image, or draw the mask on the scan"
        )
    mask = image.carried(mask) if image else mask
    if cause := misplacement(mask, head):
        raise bad_file(path, cause, f"Check that it is this visit's, and overlays the {outline.drawn_on or 'scan'}")
    return Drawn(visit, outline.label, mask, volume)


@step(base_gb=0.8)
def build_masked_space(heads: dict[str, Head], masks: list[Drawn], nonlinear: bool, threads: int) -> SubjectSpace:
    """Register the visits to each other without the masks, and orient them like MNI space."""
    return space_without(heads, masks, nonlinear, threads)


@step(base_gb=0.4)
def exclude_masks(masks: list[Drawn], space: SubjectSpace) -> BoolArray:
    """The voxels that are left out of registration and of the test."""
    return excluded_tissue(masks, space)


@export
def export_excluded(folder: Path, excluded: BoolArray, space: SubjectSpace, naming: Naming) -> None:
    """For the group level, which samples the profiles."""
    write_volume(naming.path(folder, EXCLUDED), Volume(excluded, space.grid.affine))


@step(base_gb=0.7)
def place_own(
    regions: list[OwnFile],
    tables: list[Source | None],
    bundles: list[OwnFile],
    images: dict[str, Registered | None],
    taken: list[str],
    space: SubjectSpace,
    seen: BoolArray,
    mni: MniMap,
    peaks: Peaks | None,
) -> list[Place]:
    """`images` holds, by a file's name, the anatomical image that it lies on; `tables` name the regions' labels."""

    def world(file: OwnFile) -> World:
        if file.visit is None:
            return World.of_mni(mni, space)
        title = f"the {file.drawn_on or 'scan'}" + f" of {file.visit}" * bool(file.visit)
        return World.of_visit(space.placements[file.visit], title, images[file.name] if file.drawn_on else None)

    places = []
    for file, table in zip(regions, tables, strict=True):
        path = file.source.path
        labels, names = labels_of(read_volume(path), file.name, table.path if table else None, path)
        places += place_regions(labels, names, world(file), space, seen, path)
    for file in bundles:
        assert peaks
        path = file.source.path
        places.append(place_bundle(file.name, read_tracts(path), world(file), space, seen, peaks, path))
    return named(places, taken)


@step(base_gb=0.6)
def join_own_bundles(anatomy: Anatomy, places: list[Place], threads: int) -> Anatomy:
    """The subject's pathways, and after them the user's bundles."""
    return with_own_bundles(anatomy, places, threads)


@export
def export_own_bundles(
    folder: Path, places: list[Place], space: SubjectSpace, formats: tuple[str, ...], naming: Naming
) -> None:
    for one in places:
        if one.lines:
            stem = naming.path(folder, f"space-subject_tract-{one.name}_{OWN_TRACTS}")
            write_tracts(stem, one.lines, space.grid, formats, gap=BUNDLE_GAP)
