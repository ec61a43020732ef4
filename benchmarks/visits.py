"""One subject with the usual two visits, and with ten times as many. Arguments: other numbers of visits."""

import sys
import tempfile
from pathlib import Path

from tractlapse.io.results.naming import Naming
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.dataset import write_study, write_visit
from validation.common.measuring import measured, megabytes, print_table
from validation.common.simulated_rescans import rescans_of

SUBJECT, DAYS_APART = "sub-01", 90


def follow(folder: Path, scans: list) -> list[object]:
    days = {f"ses-{number:02}": DAYS_APART * number for number in range(len(scans))}
    for session, scan in zip(days, scans, strict=True):
        write_visit(folder / "bids", Naming(SUBJECT, session), scan)
    write_study(folder / "bids", {SUBJECT: "control"}, days)
    usage = measured(folder / "bids", folder / "out", "participant", "--nprocs", 2)
    seconds = f"{usage.seconds:.0f}", f"{usage.seconds / len(scans):.1f}"
    return [len(scans), *seconds, f"{usage.peak_gb:.1f}", f"{megabytes(folder / 'out'):.0f}"]


def main(folder: Path) -> None:
    counts = [int(word) for word in sys.argv[1:]] or [2, 20]
    scans = list(rescans_of(4, max(counts), TemplateBrain).values())
    follow(folder / "compiling", scans[:3])
    rows = [follow(folder / str(count), scans[:count]) for count in counts]
    print_table(["Visits", "Seconds", "Seconds a visit", "Peak GB", "MB of outputs"], *rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
