"""A whole study from Python. Work happens in a process of its own, so the caller's state cannot affect it."""

import json
import os
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tractlapse.api.launching import error_of, launch
from tractlapse.core.errors import InputError, bad_file

PathLike = str | os.PathLike[str]
_VISITS = "tractlapse_visits"  # in a frame's attrs: the table with its visits' groups, times and covariates


@dataclass(frozen=True)
class StudyResult:
    """The group level of one output folder, from `run_study` or `read_study`.

    Attributes
    ----------
    folder : Path
    tables : dict of DataFrames
        By their path below `group/`, without `.tsv`.
    subjects : dict
        Each subject's state, such as done, stopped or failed.
    notes : tuple of str
        Who is missing or only in part, and what else the group level warns of.
    """

    folder: Path
    tables: dict[str, Any]
    subjects: dict[str, str]
    notes: tuple[str, ...]

    def table(self, name: str) -> Any:
        """One of `tables`, such as `differential` or `bundles`."""
        if name not in self.tables:
            raise InputError(f"{self.folder} has no table {name!r}. It has {', '.join(self.tables) or 'none'}.")
        return self.tables[name]


def read_study(folder: PathLike) -> StudyResult:
    """Open the group tables of an earlier run. Files that its last run no longer covered are left out.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> tractlapse.read_study("results").subjects
    {'sub-01': 'done'}
    """
    root = Path(folder)
    path, remedy = root / "group/group_provenance.json", "Run the group level with this output folder"
    try:
        record = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise bad_file(path, "is missing or cannot be read", remedy) from error
    if record.get("state") == "unfinished":
        raise bad_file(root, "holds a group level that did not finish", remedy)
    if record.get("state") == "stale":
        warnings.warn(f"These tables are stale. {record.get('stale')}", stacklevel=2)
    names = [name for names in record["files"].values() for name in names]
    tables = {
        name.removeprefix("group/").removesuffix(".tsv"): _frame(root / name)
        for name in sorted(names)
        if name.startswith("group/") and name.endswith(".tsv")
    }
    for name, frame in tables.items():
        if f"{name}_visits" in tables:
            frame.attrs[_VISITS] = str((root / f"group/{name}_visits.tsv").absolute())
    notes = tuple(f"{problem['what']}: {problem['message']}" for problem in record["problems"])
    return StudyResult(root, tables, record["subjects"], notes)


def run_study(bids_dir: PathLike, out: PathLike, **options: object) -> StudyResult:
    """Run the participant level and then the group level, in processes of their own.

    As on the command line, a subject that fails costs only itself: it gives a warning, and `subjects` has its state.

    Parameters
    ----------
    bids_dir, out : path
        A BIDS dataset, and the output folder.
    **options
        The command's flags with underscores.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> options = {"analyses": ["differential", "bundles"], "bundles": ["CorticospinalLeft"], "seeds": 20_000}
    >>> study = tractlapse.run_study("study", "results", **options)
    >>> study.table("differential").verdict[0]
    'change'
    """
    if unwritten := [name for name in ("dry_run", "reports_only") if options.get(name)]:
        raise InputError(f"run_study has no use for {unwritten[0]}, which makes no tables. Use the command for it.")
    folders = [os.fspath(Path(path).absolute()) for path in (bids_dir, out)]
    with tempfile.TemporaryDirectory() as scratch:
        receipt = Path(scratch, "ended")
        status, _, complaint = launch([*folders, "participant"], options, receipt)
        # After a run that broke off, the outputs would be an earlier run's.
        if status and not receipt.exists():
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


def _with_visits(frame: Any, name: str) -> Any:
    """A study's table `name`, or rows of one, with what it lacks of its visits' columns. Other frames pass."""
    frame = frame.table(name) if isinstance(frame, StudyResult) else frame
    path, keys = getattr(frame, "attrs", {}).get(_VISITS), ["participant_id", "session_id"]
    if not path or not set(keys) <= set(frame.columns):
        return frame
    visits, own = _frame(Path(path)), {str(column).lower() for column in frame.columns}
    lacking = [column for column in visits.columns if column.lower() not in own]
    return frame.merge(visits[keys + lacking], how="left", on=keys, validate="many_to_one") if lacking else frame
