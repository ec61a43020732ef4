"""Settings for finding, reading and correcting scans."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tractlapse.settings.options import Options, option

CorrectionName = Literal["motion", "dropout", "drift", "fieldmaps", "weighting"]


@dataclass(frozen=True)
class Selection(Options):
    """Choosing scans from a BIDS dataset"""

    participant_label: tuple[str, ...] = option((), "subjects to run, with or without sub-")
    session_label: tuple[str, ...] = option((), "visits to use, with or without ses-", aliases=("--session-id",))
    bids_filter_file: Path | None = option(None, "JSON file of BIDS entities to select, as in fMRIPrep")
    baseline: str | None = option(None, "the visit that the others are compared with; by default the earliest")
    sham_session: str | None = option(None, "a rescan with no change expected, from which the FDR is estimated")
    session_order: tuple[str, ...] = option((), "the visits, earliest first; by default from their dates or labels")
    time_column: str | None = option(None, "the column of sessions.tsv or participants.tsv that gives a visit's time")
    raw_dir: Path | None = option(None, "the raw BIDS dataset behind corrected scans, for its dates and participants")
    exclude: Path | None = option(
        None, "table of subjects, visits, bundles or volumes to leave out; later runs keep it"
    )


@dataclass(frozen=True)
class Reading(Options):
    """Reading scans"""

    b0_threshold: float = option(50.0, "b-values up to this are b = 0 volumes, in s/mm²", low=0, high=500)
    max_bval: float | None = option(None, "leave out volumes above this b-value", low=100)


@dataclass(frozen=True)
class Correcting(Options):
    """Correcting scans"""

    preprocessed: bool = option(False, "the scans are already corrected, as by QSIPrep")
    ignore: tuple[CorrectionName, ...] = option((), "corrections to leave out; motion includes eddy currents")
    denoise: bool = option(False, "denoise with MP-PCA before correcting")
    unring: bool = option(False, "remove Gibbs ringing before correcting")
    write_corrected: bool = option(False, "write each corrected series, with its rotated b-vectors")
    undistort_t1w: bool = option(
        False, "without a field map or reversed image, estimate distortion from the T1w", added=True
    )
