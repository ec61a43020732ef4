"""The demo beside a real pair, and a subject's outputs with the default options beside the last release's."""

import tempfile
from pathlib import Path

from benchmarks.versus import HEAD, SIDES, Versus, cells
from tractlapse.simulate.demo import PATIENT
from validation.common.measuring import DATA, measured, megabytes, print_table
from validation.common.simulated import rescan


def main(folder: Path) -> None:
    measured("demo", folder / "compiling")
    demo = measured("demo", folder / "demo")
    pair = measured("pair", *(rescan(DATA, "prisma", visit) for visit in (1, 3)), "-o", folder / "pair")
    size = megabytes(folder / "demo", hidden=True)
    print_table(
        ["Demo, seconds", "In real pairs", "MB"],
        [f"{demo.seconds:.0f}", f"{demo.seconds / pair.seconds:.1f}", f"{size:.0f}"],
    )
    versus, level = Versus.last_release(folder), ("participant", "--participant-label", PATIENT)
    versus.run(folder / "demo/bids", folder / "{side}-compiling", *level)
    run = versus.run(folder / "demo/bids", folder / "{side}", *level)
    sizes = [f"{megabytes(folder / side):.0f}" for side in SIDES]
    print_table(["Default options", *HEAD, "Release, MB", "Today"], ["The demo's patient", *cells(run), *sizes])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
