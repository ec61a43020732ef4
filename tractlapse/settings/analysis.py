"""Settings that the analyses share."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from tractlapse.core.errors import InputError
from tractlapse.settings.options import Options, option

AnalysisName = Literal["differential", "bundles", "profiles", "lesions", "dispersion"]
ANALYSES: tuple[str, ...] = get_args(AnalysisName)  # in the report's order
TractFormat = Literal["trx", "tck", "trk"]
FITTED_MAPS = ("mk", "ak", "rk", "fw", "fwfa", "fwmd")  # kurtosis, and the free-water tensor
_TAKEN = (
    *("fa", "md", "ad", "rd", "mode", "norm", "ndi", "odi", "fwf", "mask", "tissue", "dwi", "bundle", "method"),
    *("streamlines", "node", "note", "similarity", "days", "group", "label", "lesion", "comparable"),
)


@dataclass(frozen=True)
class General(Options):
    """All analyses"""

    analyses: tuple[AnalysisName, ...] = option(
        (), "by default differential, bundles and profiles, and lesions when masks are given"
    )
    registration: Literal["rigid", "nonlinear"] = option(
        "rigid", "how visits are aligned; nonlinear is for brains that shifted, as after surgery or with growth"
    )
    random_seed: int = option(0, "seed of all random numbers", low=0, high=2**31 - 1)
    tract_format: tuple[TractFormat, ...] = option(("trx", "tck"), "streamline formats to write")
    maps: tuple[str, ...] = option(
        (),
        "further measures: each visit's image with this BIDS suffix, as MTRmap, or from several shells "
        + ", ".join(FITTED_MAPS),
    )
    maps_dir: Path | None = option(None, "a derivatives folder with those images; by default the dataset and its own")
    regions: Path | None = option(None, "your mask or label image, in MNI space or a visit's, to measure and test")
    own_bundles: Path | None = option(None, "your .tck, .trk or .trx file, or a folder of them, to treat like ours")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.maps:
            if not re.fullmatch("[A-Za-z][A-Za-z0-9]*", name):
                raise InputError(f"--maps has {name!r}. Give the last part of the files' names, as MTRmap.")
            if name.lower() in _TAKEN or sum(other.lower() == name.lower() for other in self.maps) > 1:
                raise InputError(f"--maps has {name}, and another column has that name. Give the files another suffix.")


@dataclass(frozen=True)
class Quality(Options):
    """Quality control"""

    qc_policy: Literal["stop", "warn"] = option("stop", "after a failed check, stop, or go on and mark the results")
    fix_bvecs: bool = option(False, "apply the flip or swap of gradient axes that the coherence check finds")


@dataclass(frozen=True)
class Grouping(Options):
    """Group statistics"""

    group_column: str = option("group", "the column of participants.tsv that names each subject's group")
    control_group: str | None = option(None, "the group to compare with; by default one named like control")
    covariates: tuple[str, ...] = option(
        (), "columns of participants.tsv or sessions.tsv to adjust for, or scanner, coil or software from the sidecars"
    )
    scores: tuple[str, ...] = option((), "columns with clinical scores, to test the measures and their change against")
    slowing: float = option(
        30.0, "the slowing of change that a planned trial should detect, in percent", low=1, high=100
    )
    trial_years: float = option(2.0, "how long that trial would follow each subject", low=0.1, high=20)
    healthy_group: str | None = option(None, "the group that gives norms; by default the controls, but never a placebo")
