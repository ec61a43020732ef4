"""The whole command on a pair beside the last release: a real pair and one of the paper's size, with each step."""

import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.versus import HEAD, SIDES, Versus, cells
from validation.common.measuring import DATA, SHARED, megabytes, print_table
from validation.common.running import table
from validation.common.simulated import rescan

REPEATS = 4


def step_seconds(out: Path) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for row in table(min(out.glob("logs/*/steps.tsv"))):
        seconds[re.sub("^pair/(baseline_|followup_)?", "", row["step"])] += float(row["seconds"])
    return seconds


def main(folder: Path) -> None:
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    subprocess.run([sys.executable, SHARED / "checks/paper_size.py", folder], check=True)
    versus, real = Versus.last_release(folder), [rescan(DATA, "prisma", visit) for visit in (1, 3)]
    large = [folder / "baseline.nii.gz", folder / "followup.nii.gz"]

    def row(title: str, name: str, *arguments: object, repeats: int = REPEATS) -> list[object]:
        runs = [versus.run("pair", *arguments, "-o", folder / f"{{side}}-{name}{n}") for n in range(repeats)]
        return [title, *cells(*runs), *(f"{megabytes(folder / f'{side}-{name}0'):.0f}" for side in SIDES)]

    print_table(
        ["5,000,000 seeds", *HEAD, "Release, MB of outputs", "Today"],
        row("A real pair on first use, which compiles the kernels", "cold", *real, repeats=1),
        row("A real pair", "real", *real),
        row("The same again, with nothing changed", "real", *real),
        row("The paper's size, `--preprocessed`", "plain", *large, "--preprocessed"),
        row("The same with motion and eddy-current correction", "corrected", *large),
    )
    steps = [step_seconds(folder / f"today-{name}{REPEATS - 1}") for name in ("real", "plain", "corrected")]
    slow = [name for name in steps[2] | steps[1] if max(one[name] for one in steps) > 0.25]
    print_table(
        ["Step, seconds for both scans", "Real", "The paper's size", "With correction"],
        *([f"`{name}`", *(f"{one[name]:.1f}" for one in steps)] for name in slow),
        ["All steps", *(f"{sum(one.values()):.1f}" for one in steps)],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
