"""The Python API, for notebooks. Work happens in a process of its own, so the caller's state cannot affect it."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from tractlapse.errors import InputError, QualityStop, TractlapseError, bad_file

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class PairResult:
    """The output folder of one `tractlapse pair` run."""

    folder: Path
    summary: dict[str, Any]

    @property
    def verdict(self) -> str:
        """`change`, `no-change` or `inconclusive`."""
        return str(self.summary["verdict"])

    def table(self, name: Literal["sweep", "pathways"]) -> Any:
        """The table as a pandas DataFrame."""
        import pandas

        from tractlapse.io.tables import read_table

        path = self.folder / f"{name}.tsv"
        return pandas.DataFrame(read_table(path), columns=path.read_text("utf-8").splitlines()[0].split("\t"))

    def streamlines(self, name: Literal["decrease", "increase", "conventional"] = "decrease") -> list[Any]:
        """Arrays (points, 3) in the baseline scan's world, RAS mm."""
        from tractlapse.io.tracts import read_tracts

        paths = [self.folder / f"{name}.{ending}" for ending in ("tck", "trx", "trk")]
        return list(read_tracts(next((path for path in paths if path.exists()), paths[0])))


def read_pair(folder: PathLike) -> PairResult:
    """Open the results of an earlier run."""
    path = Path(folder) / "summary.json"
    if not path.is_file():
        raise bad_file(path, "does not exist", "Give the output folder of a pair that finished")
    return PairResult(Path(folder), json.loads(path.read_text("utf-8")))


def run_pair(baseline: PathLike, followup: PathLike, out: PathLike, **options: object) -> PairResult:
    """`tractlapse pair`. Options are its flags with underscores, as in `change_threshold=20` or `sham=path`."""
    command = [sys.executable, "-P", "-m", "tractlapse.cli", "pair"]
    command += [os.fspath(Path(path).absolute()) for path in (baseline, followup)] + [f"--out={os.fspath(out)}"]
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, list | tuple):
            command += [flag, *map(str, value)]
        elif value is not None and value is not False:
            command.append(flag if value is True else f"{flag}={value}")
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise {2: InputError, 3: QualityStop}.get(done.returncode, TractlapseError)(done.stderr.strip())
    return read_pair(out)
