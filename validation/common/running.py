"""Running the command as a user would."""

import csv
import subprocess
import sys


def command(*arguments):
    return [sys.executable, "-m", "tractlapse.cli", *map(str, arguments)]


def tractlapse(*arguments, expect=0, **options):
    done = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=1200, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def steps(out, status="ran"):
    """Names of the steps with this status in the latest run."""
    latest = max((out / "logs").glob("*/steps.tsv"), key=lambda path: path.stat().st_mtime_ns)
    return [row["step"] for row in table(latest) if row["status"] == status]
