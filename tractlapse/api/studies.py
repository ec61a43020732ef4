"""A whole study from Python. Work happens in a process of its own, so the caller's state cannot affect it."""

import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.api.launching import error_of, launch
from tractlapse.core.errors import InputError, bad_file

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class StudyResult:
    """The group level of one output folder."""

    folder: Path
    tables: dict[str, Any]  # pandas DataFrames, by their path below group/ without .tsv
    subjects: dict[str, str]  # each subject's state, such as done, stopped or failed
    notes: tuple[str, ...]  # who is missing or only in part, and what else the group level warns of

    def table(self, name: str) -> Any:
        """One of `tables`, such as `differential` or `bundles`."""
        if name not in self.tables:
            raise InputError(f"{self.folder} has no table {name!r}. It has {', '.join(self.tables) or 'none'}.")
        return self.tables[name]


def read_study(folder: PathLike) -> StudyResult:
    """Open the group tables of an earlier run. Files that its last run no longer covered are left out."""
    root = Path(folder)
    path, remedy = root / "group/group_provenance.json", "Run the group level with this output folder"
    try:
        record = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise bad_file(path, "is missing or cannot be read", remedy) from error
    if record.get("state") == "unfinished":
        raise bad_file(root, "holds a group level that did not finish", remedy)
    names = [name for names in record["files"].values() for name in names]
    tables = {
        name.removeprefix("group/").removesuffix(".tsv"): _frame(root / name)
        for name in sorted(names)
        if name.startswith("group/") and name.endswith(".tsv")
    }
    notes = tuple(f"{problem['what']}: {problem['message']}" for problem in record["problems"])
    return StudyResult(root, tables, record["subjects"], notes)


def run_study(bids_dir: PathLike, out: PathLike, **options: object) -> StudyResult:
    """The participant level and then the group level. Options are the flags with underscores.

    As on the command line, a subject that fails costs only itself: it gives a warning, and `subjects` has its state.
    """
    if unwritten := [name for name in ("dry_run", "reports_only") if options.get(name)]:
        raise InputError(f"run_study has no use for {unwritten[0]}, which makes no tables. Use the command for it.")
    folders = [os.fspath(Path(path).absolute()) for path in (bids_dir, out)]
    status, said, complaint = launch([*folders, "participant"], options)
    # Only a run that reached its end names its reports. After any other, the outputs would be an earlier run's.
    if status and not any(line.startswith(("Report: ", "Reports: ")) for line in said.splitlines()):
        raise error_of(status, complaint)
    group_status, _, group_complaint = launch([*folders, "group"], options)
    if group_status:
        raise error_of(status or group_status, f"{complaint}\n{group_complaint}".strip())
    if status:
        warnings.warn(f"The tables lack some results.\n{complaint}", stacklevel=2)
    return read_study(out)


def _frame(path: Path) -> Any:
    import pandas

    from tractlapse.io.tabular.tables import read_table

    try:
        columns = path.read_text("utf-8").partition("\n")[0].split("\t")
        return pandas.DataFrame(read_table(path), columns=columns)
    except OSError as error:
        raise bad_file(path, f"cannot be read ({error.strerror})", "Run the group level again") from error
