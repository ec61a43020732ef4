"""The whole command on a pair: a real one, and one of the paper's size, with the time of each step."""

import os
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from validation.common.measuring import DATA, SHARED, measured, print_table
from validation.common.running import table
from validation.common.simulated import rescan


def step_seconds(out):
    seconds = defaultdict(float)
    for row in table(max(out.glob("logs/*/steps.tsv"))):
        seconds[re.sub("^pair/(baseline_|followup_)?", "", row["step"])] += float(row["seconds"])
    return seconds


def main(folder):
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
    subprocess.run([sys.executable, SHARED / "checks/paper_size.py", folder], check=True)
    real = [rescan(DATA, "prisma", visit) for visit in (1, 3)]
    large = [folder / "baseline.nii.gz", folder / "followup.nii.gz"]
    runs = {
        "`sub-prisma`, first run, which compiles the kernels": (*real, "-o", folder / "cold"),
        "`sub-prisma`": (*real, "-o", folder / "real"),
        "`sub-prisma`, identical rerun": (*real, "-o", folder / "real"),
        "The paper's size, with motion and eddy-current correction": (*large, "-o", folder / "corrected"),
        "The paper's size, `--preprocessed`": (*large, "-o", folder / "preprocessed", "--preprocessed"),
    }
    usages = {name: measured("pair", *arguments, "--nprocs", 2) for name, arguments in runs.items()}
    rows = [[name, f"{usage.seconds:.0f}", f"{usage.peak_gb:.1f}"] for name, usage in usages.items()]
    print_table(["5,000,000 seeds", "Seconds", "GB"], *rows, ["`--help`", f"{measured('--help').seconds:.2f}", ""])
    plain, corrected = step_seconds(folder / "preprocessed"), step_seconds(folder / "corrected")
    rows = [
        [f"`{name}`", f"{plain[name]:.1f}", f"{seconds:.1f}"] for name, seconds in corrected.items() if seconds > 0.3
    ]
    print_table(["Step, seconds for both scans", "`--preprocessed`", "With correction"], *rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
