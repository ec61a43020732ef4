"""Today's command beside the last release's, in turn, so that a busy moment of the machine costs both alike."""

import compileall
from dataclasses import dataclass
from pathlib import Path

from validation.common.measuring import Usage, measured
from validation.common.releases import RELEASES, ROOT, Release

HEAD = ["Release, seconds", "Today", "Ratio", "Release, GB", "Today"]
SIDES = ("release", "today")


@dataclass(frozen=True)
class Versus:
    release: Release

    @classmethod
    def last_release(cls, folder: Path) -> "Versus":
        # pip gives the release its bytecode, which a checkout may lack.
        for layer in ("tractlapse", "interfaces", "workflows", "cli"):
            compileall.compile_dir(ROOT / layer, quiet=1)
        return cls(Release.install(RELEASES[-1], folder / "site"))

    def run(self, *arguments: object) -> tuple[Usage, Usage]:
        """`{side}` in an argument becomes `release` or `today`."""
        old, new = ([str(word).replace("{side}", side) for word in arguments] for side in SIDES)
        return measured(*old, "--nprocs", 2, release=self.release), measured(*new, "--nprocs", 2)


def cells(*runs: tuple[Usage, Usage]) -> list[str]:
    """The quickest run of each side."""
    old, new = (min(side, key=lambda usage: usage.seconds) for side in zip(*runs, strict=True))
    ratio = new.seconds / old.seconds
    return [f"{old.seconds:.1f}", f"{new.seconds:.1f}", f"{ratio:.2f}", f"{old.peak_gb:.1f}", f"{new.peak_gb:.1f}"]
