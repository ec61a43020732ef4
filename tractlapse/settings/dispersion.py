"""Settings of the dispersion analysis."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tractlapse.core.errors import InputError
from tractlapse.settings.options import Options, option

MNI_REACH_MM = 120


@dataclass(frozen=True)
class Dispersion(Options):
    """Dispersion"""

    tissue_masks: Path | None = option(
        None, "folder of grey-matter and CSF masks or FreeSurfer parcellations, also for lesions; by default derived"
    )
    seed_masks: Path | None = option(None, "folder of seed masks for ND-Track; by default the whole white matter")
    seed_points: tuple[float, ...] = option((), "MNI points to seed ND-Track around, as X Y Z X Y Z ... in mm")
    ndtrack_seeds: int | None = option(
        None, "seeds for each tractogram; by default 5000 in a region and 50000 in the white matter", low=1, high=1e7
    )
    ndtrack_prior: float = option(
        50.0, "concentration of ND-Track's Watson prior: higher fans wider, lower follows bends", low=0, high=1000
    )
    ndtrack_form: Literal["default", "paper"] = option(
        "default", "paper picks among 500 candidates from one density a voxel, which is slow and knows no crossings"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.seed_points) % 3 or not all(abs(value) <= MNI_REACH_MM for value in self.seed_points):
            raise InputError(f"--seed-points takes X Y Z for each point, in MNI mm within ±{MNI_REACH_MM}.")
