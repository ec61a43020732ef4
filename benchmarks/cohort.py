"""What the engine costs for each small simulated subject, beside the last release. Arguments: the cohorts' sizes."""

import sys
import tempfile
from pathlib import Path

from benchmarks.versus import SIDES, Versus
from tractlapse.core.scan import Scan
from tractlapse.io.results.naming import Naming
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.samples import scan_of
from tractlapse.simulate.schemes import single_shell
from validation.common.measuring import print_table
from validation.common.running import table

CORES = 2
DAYS = {"ses-1": 0, "ses-2": 365}
OPTIONS = ("--analyses", "differential", "--preprocessed", "--seeds", 20_000)
HEAD = ["Subjects", "Code", "Seconds a subject", "Of which engine and writing", "Rerun, seconds a subject", "Peak GB"]


def cohort(versus: Versus, folder: Path, size: int, scans: list[Scan]) -> list[list[object]]:
    groups = {f"sub-{number:03}": "control" for number in range(size)}
    for number, subject in enumerate(groups):
        for visit, session in enumerate(DAYS):
            write_visit(folder / "bids", Naming(subject, session), scans[(number + visit) % len(scans)])
    write_study(folder / "bids", groups, DAYS)
    runs = [versus.run(folder / "bids", folder / "{side}", "participant", *OPTIONS) for _ in range(2)]
    rows: list[list[object]] = []
    for side, first, again in zip(SIDES, *runs, strict=True):
        in_steps = sum(float(row["seconds"]) for row in table(min(folder.glob(f"{side}/logs/*/steps.tsv")))) / CORES
        each = [first.seconds, first.seconds - in_steps, again.seconds]
        rows.append([size, side, *(f"{seconds / size:.2f}" for seconds in each), f"{first.peak_gb:.2f}"])
    return rows


def main(folder: Path) -> None:
    scans = [scan_of(gradients=single_shell(12), voxel_mm=6.0, seed=seed) for seed in range(4)]
    versus = Versus.last_release(folder)
    cohort(versus, folder / "compiling", 1, scans)
    sizes = map(int, sys.argv[1:] or (4, 40))
    print_table(HEAD, *(row for size in sizes for row in cohort(versus, folder / str(size), size, scans)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
