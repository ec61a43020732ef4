"""The public functions on files and tables. Those on scans in memory are in the private modules beside this one."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from tractlapse.api.launching import error_of, launch
from tractlapse.api.studies import _frame as _read_frame
from tractlapse.api.studies import _with_visits
from tractlapse.core.errors import InputError, bad_file
from tractlapse.settings.analysis import General, Grouping
from tractlapse.settings.profiles import Profiles

if TYPE_CHECKING:
    from tractlapse.profiles.collection import Collection
    from tractlapse.stats.cohort import Design

PathLike = str | os.PathLike[str]
Names = Sequence[str] | str
_SUMMARY = "desc-differential_summary.json"
TEXT_COLUMNS = ("group", "reference", "note", "score")


@dataclass(frozen=True)
class PairResult:
    """The files of one comparison, from `run_pair` or `read_pair`.

    Attributes
    ----------
    folder : Path
        Where they lie.
    summary : dict
        The content of `summary.json`.
    """

    folder: Path
    summary: dict[str, Any]
    _prefix: str = field(default="", repr=False)  # of the names in a BIDS run, as sub-01_ses-2_

    @property
    def verdict(self) -> str:
        """`change`, `no-change` or `inconclusive`."""
        return str(self.summary["verdict"])

    @property
    def p(self) -> float | None:
        """The family-wise p of the test of change. None if nothing could be tested, or the release had no test."""
        p = (self.summary.get("test") or {}).get("p")
        return None if p is None else float(p)

    def table(self, name: Literal["sweep", "pathways", "regions", "own", "masks", "near_mask"]) -> Any:
        """A DataFrame: the test's `regions`, or the `pathways` or the `sweep` of the fixed thresholds.

        Where you brought regions, bundles or masks, there are also `own`, or `masks` and `near_mask`.
        """
        if not (path := self._path(f"{name}.tsv")).is_file():
            cause = "does not exist" + "; results of earlier releases have no regions" * (name == "regions")
            raise bad_file(path, cause, "Ask for sweep, pathways or regions, of a pair run with this release")
        return _read_frame(path)

    def streamlines(self, name: Literal["decrease", "increase", "conventional", "regions"] = "decrease") -> list[Any]:
        """Arrays (points, 3) in the baseline scan's world, RAS mm."""
        from tractlapse.io.imaging.tracts import read_tracts

        paths = [Path(f"{self._path(name)}.{ending}") for ending in ("tck", "trx", "trk")]
        return list(read_tracts(next((path for path in paths if path.exists()), paths[0])))

    def _path(self, name: str) -> Path:
        if not self._prefix:
            return self.folder / name
        from tractlapse.change._outputs import BIDS_ENDINGS
        from tractlapse.own._files import ENDINGS

        return self.folder / (self._prefix + (BIDS_ENDINGS | ENDINGS).get(name, name))


def read_pair(folder: PathLike, subject: str | None = None, session: str | None = None) -> PairResult:
    """Open a comparison that the command made earlier.

    Parameters
    ----------
    folder : path
        The output folder of a pair or of a BIDS run, or a subject's or a visit's folder within the latter.
    subject, session : str, optional
        In a BIDS run, whose follow-up, with or without sub- and ses-. Not needed if the folder holds only one.

    Returns
    -------
    PairResult

    Examples
    --------
    >>> tractlapse.read_pair("results", "01", "2").verdict
    'change'
    """
    root = Path(folder)
    if (path := root / "summary.json").is_file():
        if subject or session:
            raise bad_file(root, "holds a pair, which has no subjects or sessions", "Leave them out")
        return PairResult(root, json.loads(path.read_text("utf-8")))
    path = _comparison_in(root, subject, session)
    return PairResult(path.parent, json.loads(path.read_text("utf-8")), path.name.removesuffix(_SUMMARY))


def _comparison_in(root: Path, subject: str | None, session: str | None) -> Path:
    """The one summary of a BIDS run that is meant."""
    from tractlapse.workflows.engine.provenance import current_files, read_provenance

    found = sorted(
        path for above in ("sub-*/*/dwi", "*/dwi", "dwi", ".") for path in root.glob(f"{above}/sub-*_{_SUMMARY}")
    )
    if not found:
        raise bad_file(root / "summary.json", "does not exist", "Give the output folder of a run that finished")
    given = (("sub-", subject), ("ses-", session))
    wanted = {entity + str(label).removeprefix(entity) for entity, label in given if label is not None}
    if len(chosen := [path for path in found if wanted <= set(path.name.split("_"))]) != 1:
        listed = ", ".join(" ".join(path.name.split("_")[:2]) for path in chosen or found)
        raise bad_file(root, f"holds the comparisons {listed}", "Name one with subject and session")
    path = chosen[0].absolute()
    out, label = path.parents[3], path.name.split("_")[0]
    record = read_provenance(out, label)
    if record and (record["state"] == "unfinished" or path.relative_to(out).as_posix() not in current_files(record)):
        raise bad_file(path, "is out of date, or its run did not finish", "Run this subject again")
    return path


def run_pair(baseline: PathLike, followup: PathLike, out: PathLike, **options: object) -> PairResult:
    """Run `tractlapse pair` in a process of its own, with its files, its report and its cache.

    Parameters
    ----------
    baseline, followup : path
        NIfTI images, or folders of NIfTI or DICOM.
    out : path
        The output folder.
    **options
        The command's flags with underscores, as in `sham="rescan.nii.gz"` or `tract_format=["trk"]`.

    Returns
    -------
    PairResult

    Examples
    --------
    >>> result = tractlapse.run_pair("baseline.nii.gz", "followup.nii.gz", "out", seeds=20_000)
    >>> result.verdict, result.p < 0.05
    ('change', True)
    """
    scans = [os.fspath(Path(path).absolute()) for path in (baseline, followup)]
    status, _, complaint = launch(["pair", *scans, f"--out={os.fspath(out)}"], options)
    if status:
        raise error_of(status, complaint)
    return read_pair(out)


def compare_profiles(
    frame: Any,
    measures: Names | None = None,
    covariates: Names = (),
    *,
    permutations: int = Profiles.permutations,
    scores: Names = (),
    group_column: str = Grouping.group_column,
    control_group: str | None = None,
    random_seed: int = 0,
) -> Any:
    """Test where along each bundle groups differ or change. Whatever had to be assumed gives a warning.

    Parameters
    ----------
    frame : DataFrame or StudyResult
        A long table with `participant_id`, `session_id`, `days`, `group`, `bundle`, `node` and the measures.
        pyAFQ's names for these columns work too.
    measures : list of str, optional
        By default all.
    covariates, scores : list of str
        Columns to adjust for, and clinical scores to test against. One of the type `category` is never a quantity.
    control_group : str, optional
        The group to compare with; by default one named like control.

    Returns
    -------
    DataFrame
        Like `profiles_tests.tsv`. For each `bundle`, `measure`, `term`, `group` and `node` it has `estimate`, `low`
        and `high`, in the measure's units and per year for change, and `p_cluster` and `p_bundles`.

    Examples
    --------
    >>> tests = tractlapse.compare_profiles(frame, ["fa"], permutations=1000)
    >>> bool(tests.query("term == 'group:time'").p_bundles.min() < 0.05)
    True
    """
    from tractlapse.profiles.inference import compare_collection
    from tractlapse.profiles.tables import TEST_COLUMNS, node_test_rows

    profiles, design = _study(frame, measures, covariates, scores, group_column, control_group)
    if all(len(course.nodes) < 2 for course in profiles.courses.values()):
        raise InputError("The table has no nodes along its bundles. Add a column node, or use compare_bundles.")
    testing = Profiles(permutations=permutations).permutations, General(random_seed=random_seed).random_seed
    comparisons = compare_collection(profiles, design, int(testing[0]), testing[1])
    return _frame(node_test_rows(profiles.courses, comparisons, design), TEST_COLUMNS, design)


def compare_bundles(
    frame: Any,
    measures: Names | None = None,
    covariates: Names = (),
    *,
    scores: Names = (),
    group_column: str = Grouping.group_column,
    control_group: str | None = None,
) -> Any:
    """Test how whole bundles differ or change.

    Parameters
    ----------
    frame : DataFrame or StudyResult
        As for `compare_profiles`, with a row for each bundle and visit. A study, or its `table("bundles")`, brings its
        own groups, times and covariates. Rows with a `node` are averaged, with a warning; other repeats are an error.

    Returns
    -------
    DataFrame
        Like `bundles_change.tsv`. For each `bundle`, `measure`, `term` and `group` it has `estimate`, `low` and
        `high`, in the measure's units and per year for change, and `p` and `p_bonferroni`.

    Examples
    --------
    >>> tests = tractlapse.compare_bundles(tractlapse.read_study("results"), ["fa"])
    >>> "time" in set(tests.term)
    True
    """
    from tractlapse.bundles.summary import CHANGE_COLUMNS
    from tractlapse.stats.mixed import change_rows

    profiles, design = _study(_with_visits(frame, "bundles"), measures, covariates, scores, group_column, control_group)
    if (most := max(len(course.nodes) for course in profiles.courses.values())) > 1:
        warnings.warn(
            f"Each visit's rows of a bundle were averaged over its nodes, of which there are up to {most}.",
            stacklevel=2,
        )
    return _frame(change_rows(profiles.means(), design, profiles.measures, ["bundle"]), CHANGE_COLUMNS, design)


def compare_with_controls(
    frame: Any,
    measures: Names | None = None,
    covariates: Names = (),
    *,
    group_column: str = Grouping.group_column,
    control_group: str | None = None,
    random_seed: int = 0,
    expect: Names = (),
) -> Any:
    """Test each person's first visit against the controls'. Select rows to test a later one.

    Parameters
    ----------
    frame : DataFrame or StudyResult
        As for `compare_profiles`.
    expect : str or list of str
        Bundles named beforehand, which have half of the error to themselves.

    Returns
    -------
    DataFrame
        Like `profiles_controls.tsv`, with `z` and `p` for each `participant_id`, `bundle` and `measure`.

    Examples
    --------
    >>> people = tractlapse.compare_with_controls(frame, ["fa"])
    >>> {"participant_id", "z", "p"} <= set(people.columns)
    True
    """
    from tractlapse.profiles.inference import find_departures
    from tractlapse.profiles.tables import DEPARTURE_COLUMNS, departure_rows

    profiles, design = _study(frame, measures, covariates, (), group_column, control_group)
    if control_group is not None:
        design = replace(design, groups=replace(design.groups, declared=design.groups.control))
    if design.groups.healthy is None:
        found = ", ".join(design.groups.names) or "none"
        raise InputError(
            f"No group is named like a control that is healthy; the table has {found}. Name one with control_group."
        )
    named = [expect] if isinstance(expect, str) else list(expect)
    departures = find_departures(profiles, design, General(random_seed=random_seed).random_seed, expect=named)
    return _frame(departure_rows(profiles.courses, departures, design), DEPARTURE_COLUMNS, design)


def _study(
    frame: Any, measures: Names | None, covariates: Names, scores: Names, column: str, control: str | None
) -> tuple["Collection", "Design"]:
    from tractlapse.profiles.frames import study_of

    def listed(names: Names | None) -> tuple[str, ...]:
        return (names,) if isinstance(names, str) else tuple(() if names is None else names)

    grouping = Grouping(column, None if control is None else str(control), listed(covariates), listed(scores))
    return study_of(_with_visits(frame, "profiles"), listed(measures), grouping)


def _frame(rows: Iterable[Mapping[str, object]], columns: Iterable[str], design: "Design") -> Any:
    import pandas

    for remark in (*design.warnings, *design.notes):
        warnings.warn(remark, stacklevel=3)
    frame = pandas.DataFrame(list(rows), columns=list(columns))
    empty = [name for name in frame if name not in TEXT_COLUMNS and frame[name].isna().all()]
    return frame.astype(dict.fromkeys(empty, float))
