"""The group level on copies of the demo's two subjects: `profiles` beside the last release, and all five analyses.

Arguments: the cohorts' sizes, of which the first is set beside the release. With `release`, only that is done.
"""

import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tractlapse.settings.analysis import ANALYSES
from tractlapse.simulate.dataset import write_study
from tractlapse.simulate.demo import CONTROL, DAYS, GROUPS, PATIENT, write_demo
from validation.common.measuring import measured, print_table
from validation.common.releases import RELEASES, Release
from validation.common.running import table

OPTIONS = ("--bundles", "Corticospinal", "ForcepsMajor", "--nprocs", 2)


def copy_subject(source: Path, target: Path, original: str, label: str) -> None:
    for path in (source / original).rglob("*"):
        if path.is_file():
            copy = target / str(path.relative_to(source)).replace(original, label)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix in (".json", ".tsv"):
                copy.write_text(path.read_text().replace(original, label))
            else:
                copy.hardlink_to(path)


def copy_study(results: Path, folder: Path, size: int) -> tuple[Path, Path]:
    originals = {f"sub-c{number:03}": (PATIENT, CONTROL)[number % 2] for number in range(size)}
    write_study(folder / "bids", {label: GROUPS[one] for label, one in originals.items()}, DAYS)
    for label, original in originals.items():
        copy_subject(results, folder / "out", original, label)
    return folder / "bids", folder / "out"


def beside_release(folder: Path, size: int) -> None:
    """Both read the release's participant level. Each runs on the two originals first, to compile its kernels."""
    release, options = Release.install(RELEASES[-1], folder / "site"), ("--analyses", "profiles", *OPTIONS)
    write_demo(folder / "bids", folder / "masks", 2)
    measured(folder / "bids", folder / "out", "participant", *options, "--preprocessed", release=release)
    times = []
    for name, code in (("release", release), ("today", None)):
        measured(*copy_study(folder / "out", folder / name / "warm", 2), "group", *options, release=code)
        study, start = copy_study(folder / "out", folder / name, size), sum(os.times()[2:4])
        seconds = measured(*study, "group", *options, release=code).seconds
        times.append((seconds / size, (sum(os.times()[2:4]) - start) / size))
    rows = [
        [unit, f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}"]
        for unit, then, now in zip(("Seconds a subject", "CPU seconds a subject"), *times, strict=True)
    ]
    print_table([f"`profiles`, {size} subjects", release.commit, "Today", "Ratio"], *rows)


def group_level(demo: Path, folder: Path, size: int) -> list[object]:
    study, masks = copy_study(demo / "results", folder, size), demo / "lesion-masks"
    usage = measured(*study, "group", "--analyses", *ANALYSES, *OPTIONS, "--lesion-masks", masks)
    seconds = Counter[str]()
    for row in table(max(folder.glob("out/logs/*/steps.tsv"))):
        seconds[row["step"].split("_", 1)[-1]] += round(float(row["seconds"]))
    print(size, seconds.most_common(8), file=sys.stderr)
    return [size, f"{usage.seconds:.0f}", f"{usage.seconds / size:.1f}", f"{usage.peak_gb:.1f}"]


def main(folder: Path) -> None:
    sizes = [int(word) for word in sys.argv[1:] if word != "release"] or [10, 100]
    beside_release(folder / "beside", sizes[0])
    if "release" not in sys.argv[1:]:
        measured("demo", folder / "demo")
        rows = [group_level(folder / "demo", folder / str(size), size) for size in sizes]
        print_table(["Subjects", "Seconds", "Seconds a subject", "Peak GB"], *rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
