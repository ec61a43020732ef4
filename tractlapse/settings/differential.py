"""Settings of differential tractography."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tractlapse.settings.options import Options, option

Recipe = Literal["default", "paper"]


@dataclass(frozen=True)
class Differential(Options):
    """Differential tractography"""

    recipe: Recipe = option("default", "default treats both scans alike; paper is the method as published")
    change_threshold: float = option(30.0, "least change of anisotropy to track, in percent", low=1, high=199)
    length_threshold: float = option(40.0, "least length of a finding, in mm", low=1, high=250)
    seeds: int = option(5_000_000, "seed points in the white matter", low=1, high=1e9)
    atlas: Path | None = option(None, "folder of named bundles in MNI space (.tck, .trk, .trx) to name findings by")
    length_given: bool = False  # a length that the user chose is in true mm; the default shrinks with the brain
    parcellation: Path | None = option(None, "label image in MNI space, to say which parcels a finding disconnects")
    expect: tuple[str, ...] = option((), "pathways that you expect to change, as Corticospinal; they are tested first")
    controls: Path | None = option(None, "an earlier run's group/controls_reference.npz, to compare single scans with")
