"""Writing simulated scans as a BIDS dataset."""

from collections.abc import Mapping
from datetime import date, timedelta
from pathlib import Path

from tractlapse.core.scan import Scan
from tractlapse.io.imaging.scans import write_scan
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json, write_text

FIRST_VISIT = date(1920, 1, 1)  # BIDS asks that made-up dates lie before 1925


def write_visit(root: Path, naming: Naming, scan: Scan) -> None:
    write_scan(naming.path(root, "dwi.nii.gz"), scan)
    write_json(naming.path(root, "dwi.json"), {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04})


def write_study(root: Path, groups: Mapping[str, str], days: Mapping[str, int]) -> None:
    """The files around the scans, for subjects in `groups` who all have the visits in `days`."""
    write_json(root / "dataset_description.json", {"Name": "Simulated study", "BIDSVersion": "1.10.0"})
    write_text(root / "participants.tsv", "participant_id\tgroup\n" + "".join(f"{a}\t{b}\n" for a, b in groups.items()))
    visits = "".join(f"{label}\t{FIRST_VISIT + timedelta(day)}T09:00:00\n" for label, day in days.items())
    for subject in groups:
        write_text(root / subject / f"{subject}_sessions.tsv", f"session_id\tacq_time\n{visits}")
