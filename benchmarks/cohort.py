"""Time, memory and engine overhead for each subject, in cohorts of 10 and 100 small simulated subjects."""

import sys
import tempfile
from pathlib import Path

from tractlapse.io.names import Naming
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.samples import scan_of
from tractlapse.simulate.schemes import single_shell
from validation.common.measuring import measured, print_table
from validation.common.running import table

CORES = 2
DAYS = {"ses-1": 0, "ses-2": 365}


def cohort(folder, size, scans):
    groups = {f"sub-{number:03}": "control" for number in range(size)}
    for number, subject in enumerate(groups):
        for visit, session in enumerate(DAYS):
            write_visit(folder / "bids", Naming(subject, session), scans[(number + visit) % len(scans)])
    write_study(folder / "bids", groups, DAYS)
    options = ("--analyses", "differential", "--preprocessed", "--seeds", 20_000, "--nprocs", CORES)
    first = measured(folder / "bids", folder / "out", "participant", *options)
    in_steps = sum(float(row["seconds"]) for row in table(next(folder.glob("out/logs/*/steps.tsv")))) / CORES
    again, group = (measured(folder / "bids", folder / "out", level, *options) for level in ("participant", "group"))
    each = [first.seconds, first.seconds - in_steps, again.seconds]
    return [size, *(f"{seconds / size:.2f}" for seconds in each), f"{first.peak_gb:.2f}", f"{group.seconds:.0f}"]


def main():
    scans, rows = [scan_of(gradients=single_shell(12), voxel_mm=6.0, seed=seed) for seed in range(4)], []
    for size in [1, *(map(int, sys.argv[1:]) if sys.argv[1:] else (10, 100))]:  # the first compiles the kernels
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(cohort(Path(scratch), size, scans))
    head = [
        "Subjects",
        "Seconds a subject",
        "Of which engine and writing",
        "Rerun, seconds a subject",
        "Peak GB",
        "Group level, seconds",
    ]
    print_table(head, *rows[1:])


if __name__ == "__main__":
    main()
