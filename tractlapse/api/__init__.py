"""The Python API, for notebooks. Scans get a process of their own, which the caller's state cannot affect."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from tractlapse.api.launching import error_of, launch
from tractlapse.core.errors import InputError, bad_file
from tractlapse.settings.analysis import General, Grouping
from tractlapse.settings.profiles import Profiles

if TYPE_CHECKING:
    from tractlapse.profiles.collection import Collection
    from tractlapse.stats.cohort import Design

PathLike = str | os.PathLike[str]
Names = Sequence[str] | str
TEXT_COLUMNS = ("group", "reference", "note", "score")


@dataclass(frozen=True)
class PairResult:
    """The output folder of one `tractlapse pair` run."""

    folder: Path
    summary: dict[str, Any]

    @property
    def verdict(self) -> str:
        """`change`, `no-change` or `inconclusive`."""
        return str(self.summary["verdict"])

    def table(self, name: Literal["sweep", "pathways", "regions"]) -> Any:
        """The table as a pandas DataFrame."""
        import pandas

        from tractlapse.io.tabular.tables import read_table

        path = self.folder / f"{name}.tsv"
        if not path.is_file():
            cause = "does not exist" + "; results of earlier releases have no regions" * (name == "regions")
            raise bad_file(path, cause, "Ask for sweep, pathways or regions, of a pair run with this release")
        return pandas.DataFrame(read_table(path), columns=path.read_text("utf-8").splitlines()[0].split("\t"))

    def streamlines(self, name: Literal["decrease", "increase", "conventional"] = "decrease") -> list[Any]:
        """Arrays (points, 3) in the baseline scan's world, RAS mm."""
        from tractlapse.io.imaging.tracts import read_tracts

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
    """Where along each bundle groups differ or change: a DataFrame like profiles_tests.tsv, from a long one."""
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
    """How whole bundles differ or change: a DataFrame like bundles_change.tsv. Profiles are averaged first."""
    from tractlapse.bundles.summary import CHANGE_COLUMNS
    from tractlapse.stats.mixed import change_rows

    profiles, design = _study(frame, measures, covariates, scores, group_column, control_group)
    return _frame(change_rows(profiles.means(), design, profiles.measures, ["bundle"]), CHANGE_COLUMNS, design)


def compare_with_controls(
    frame: Any,
    measures: Names | None = None,
    covariates: Names = (),
    *,
    group_column: str = Grouping.group_column,
    control_group: str | None = None,
    random_seed: int = 0,
) -> Any:
    """Each person's first visit against the controls': a DataFrame like profiles_controls.tsv."""
    from tractlapse.profiles.inference import find_departures
    from tractlapse.profiles.tables import DEPARTURE_COLUMNS, departure_rows

    profiles, design = _study(frame, measures, covariates, (), group_column, control_group)
    if design.groups.control is None:
        found = ", ".join(design.groups.names) or "none"
        raise InputError(f"No group is named like a control; the table has {found}. Name one with control_group.")
    departures = find_departures(profiles, design, General(random_seed=random_seed).random_seed)
    return _frame(departure_rows(profiles.courses, departures, design), DEPARTURE_COLUMNS, design)


def _study(
    frame: Any, measures: Names | None, covariates: Names, scores: Names, column: str, control: str | None
) -> tuple["Collection", "Design"]:
    from tractlapse.profiles.frames import study_of

    def listed(names: Names | None) -> tuple[str, ...]:
        return (names,) if isinstance(names, str) else tuple(() if names is None else names)

    grouping = Grouping(column, None if control is None else str(control), listed(covariates), listed(scores))
    return study_of(frame, listed(measures), grouping)


def _frame(rows: Iterable[Mapping[str, object]], columns: Iterable[str], design: "Design") -> Any:
    import pandas

    for remark in (*design.warnings, *design.notes):
        warnings.warn(remark, stacklevel=3)
    frame = pandas.DataFrame(list(rows), columns=list(columns))
    empty = [name for name in frame if name not in TEXT_COLUMNS and frame[name].isna().all()]
    return frame.astype(dict.fromkeys(empty, float))
