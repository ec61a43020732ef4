"""The group level of all five analyses on copies of the demo's two subjects. Arguments: the cohorts' sizes."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from tractlapse.settings.analysis import ANALYSES
from tractlapse.simulate.dataset import write_study
from tractlapse.simulate.demo import CONTROL, DAYS, GROUPS, PATIENT
from validation.common.measuring import measured, print_table
from validation.common.running import table

OPTIONS = ("--analyses", *ANALYSES, "--bundles", "Corticospinal", "ForcepsMajor", "--nprocs", 2)


def copy_subject(source: Path, target: Path, original: str, label: str) -> None:
    for path in (source / original).rglob("*"):
        if path.is_file():
            copy = target / str(path.relative_to(source)).replace(original, label)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix in (".json", ".tsv"):
                copy.write_text(path.read_text().replace(original, label))
            else:
                copy.hardlink_to(path)


def group_level(demo: Path, folder: Path, size: int) -> list[object]:
    originals = {f"sub-c{number:03}": (PATIENT, CONTROL)[number % 2] for number in range(size)}
    write_study(folder / "bids", {label: GROUPS[one] for label, one in originals.items()}, DAYS)
    for label, original in originals.items():
        copy_subject(demo / "results", folder / "out", original, label)
    usage = measured(folder / "bids", folder / "out", "group", *OPTIONS, "--lesion-masks", demo / "lesion-masks")
    seconds = Counter[str]()
    for row in table(max(folder.glob("out/logs/*/steps.tsv"))):
        seconds[row["step"].split("_", 1)[-1]] += round(float(row["seconds"]))
    print(size, seconds.most_common(8), file=sys.stderr)
    return [size, f"{usage.seconds:.0f}", f"{usage.seconds / size:.1f}", f"{usage.peak_gb:.1f}"]


def main(folder: Path) -> None:
    measured("demo", folder / "demo")
    rows = [group_level(folder / "demo", folder / size, int(size)) for size in sys.argv[1:] or ("20", "200")]
    print_table(["Subjects", "Seconds", "Seconds a subject", "Peak GB"], *rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
