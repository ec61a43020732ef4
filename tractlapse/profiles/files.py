"""What the participant level hands to the group level, and the population atlas as files."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tractlapse.bundles.tables import B_VALUE, NODDI_COLUMNS, NOTE
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume
from tractlapse.core.subjects import Source
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.tabular.tables import VISIT_COLUMNS, Column, read_table
from tractlapse.models.tensor import TensorField
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.sampling import VisitMaps, VisitRecord
from tractlapse.registration.standard import MniMap
from tractlapse.registration.tensor_files import (
    REMEDY,
    read_channels,
    read_mni_map,
    read_tensors,
    sidecar,
    write_mni_map,
    write_tensors,
)

VISITS = "desc-profiles_visits.tsv"
VISITS_COLUMNS = VISIT_COLUMNS | B_VALUE | NOTE | {"shells": Column("The b-values that NODDI was fitted to", "s/mm^2")}
NODDI = "space-subject_desc-noddi_dwimap.nii.gz"
ATLAS_TENSORS, ATLAS_SEEN, ATLAS_MNI = "tensor.nii.gz", "fov_mask.nii.gz", "from-mni_velocity.nii.gz"


@dataclass(frozen=True)
class BrainFiles:
    tensors: Source
    seen: Source
    velocity: Source
    affine: Source

    def read(self) -> Brain:
        field, seen = read_tensors(self.tensors.path), read_volume(self.seen.path)
        if seen.grid.shape != field.grid.shape:
            raise bad_file(self.seen.path, f"is not on the grid of {self.tensors.path.name}", REMEDY)
        return Brain(field, seen.data > 0, self.mni())

    def mni(self) -> MniMap:
        return read_mni_map(self.velocity.path, self.affine.path)


@dataclass(frozen=True)
class SubjectFiles:
    template: BrainFiles
    visits: Source
    tensors: dict[str, Source]  # of the visits that quality control let through
    noddi: dict[str, Source]
    others: dict[str, dict[str, Source]] = dataclasses.field(default_factory=dict)  # by the map's name, then by visit

    def records(self) -> dict[str, VisitRecord]:
        return {
            str(row["session_id"] or ""): VisitRecord(
                float(row["b_value"] or 0), str(row["note"] or ""), str(row.get("shells") or "")
            )
            for row in read_table(self.visits.path)
        }

    def maps(self) -> dict[str, VisitMaps]:
        return {label: partial(self._read_visit, label) for label in self.tensors}

    def other_maps(self, label: str) -> dict[str, Volume | None]:
        return {name: read_volume(own[label].path) if label in own else None for name, own in self.others.items()}

    def _read_visit(self, label: str) -> tuple[TensorField, Mapping[str, Volume] | None]:
        field = read_tensors(self.tensors[label].path)
        if label not in self.noddi:
            return field, None
        image = read_channels(self.noddi[label].path, len(NODDI_COLUMNS))
        return field, {name: Volume(image.data[..., index], image.affine) for index, name in enumerate(NODDI_COLUMNS)}


def map_file(name: str) -> str:
    """How the name of a visit's file for one of `--maps` ends."""
    return f"space-subject_param-{name}_desc-map_dwimap.nii.gz"


def write_noddi(path: Path, maps: Mapping[str, Volume]) -> None:
    write_volume(path, Volume(np.stack([maps[name].data for name in NODDI_COLUMNS], -1), maps["ndi"].affine))


def write_atlas(folder: Path, atlas: Brain) -> None:
    write_tensors(folder / ATLAS_TENSORS, atlas.field)
    write_volume(folder / ATLAS_SEEN, Volume(atlas.seen, atlas.field.grid.affine))
    write_mni_map(folder / ATLAS_MNI, atlas.mni)
    write_volume(folder / "fa.nii.gz", atlas.field.fa)
    write_volume(folder / "colorfa.nii.gz", atlas.field.colour_fa)


def find_atlas(folder: Path, out: Path) -> BrainFiles:
    paths = [folder / ATLAS_TENSORS, folder / ATLAS_SEEN, folder / ATLAS_MNI, sidecar(folder / ATLAS_MNI)]
    for path in paths:
        if not path.is_file():
            raise bad_file(
                folder, f"has no {path.name}", "Give --population-atlas a copy of a run's group/atlas folder"
            )
        if path.resolve().is_relative_to(out.resolve() / "group"):
            raise bad_file(
                folder, "is among the outputs, which a run overwrites", "Copy it elsewhere, and give the copy"
            )
    return BrainFiles(*map(Source, paths))
