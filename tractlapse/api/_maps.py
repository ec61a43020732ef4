"""The whole-brain tests of a cohort, from the maps that its participant level wrote."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tractlapse.api._values import frame_of, image_of, tractogram_of
from tractlapse.api._visits import computing, listed
from tractlapse.api.studies import StudyResult, read_study
from tractlapse.change._group.effects import all_asked, answer
from tractlapse.change._group.files import FOLDER, SPACE, TEST_COLUMNS, effect_rows, images_of, labelled, stems
from tractlapse.change._group.maps import ENDING, FibreMaps, read_maps
from tractlapse.change._group.places import affected_lines
from tractlapse.change._group.pooling import common_layout, pool_cohort, protocol_notes
from tractlapse.core.errors import InputError
from tractlapse.io.storage.files import read_record
from tractlapse.io.tabular.frames import texts_of
from tractlapse.io.tabular.sheets import _prefixed
from tractlapse.io.tabular.tables import MISSING
from tractlapse.settings.analysis import General, Grouping
from tractlapse.settings.profiles import Profiles
from tractlapse.stats.cohort import resolve_design

Names = str | Sequence[str]
_FINISHED = ("done", "stopped", "failed")


@dataclass(frozen=True, eq=False)
class MapsResult:
    """What `compare_maps` found. Images and streamlines are in MNI space.

    Attributes
    ----------
    tests : DataFrame
        Like `differential_tests.tsv`: a row for each region, and one for each term that has none.
    maps : dict of nibabel images
        The effect, p and label images, named like the column `file`.
    streamlines : dict of StatefulTractograms
        For each `(term, group or score)` that has regions, streamlines through them with the `label` of each point.
    """

    tests: Any
    maps: dict[str, Any] = field(repr=False)
    streamlines: dict[tuple[str, str], Any] = field(repr=False)


def compare_maps(
    study: StudyResult | str | os.PathLike[str],
    table: Any = None,
    covariates: Names = (),
    *,
    scores: Names = (),
    group_column: str = Grouping.group_column,
    control_group: str | None = None,
    expect: Names = (),
    permutations: int = Profiles.permutations,
    random_seed: int = 0,
) -> MapsResult:
    """Test where, over the whole brain, groups differ, change, or follow a score.

    Parameters
    ----------
    study : StudyResult or path
        An output folder whose participant level has run the analysis `differential`.
    table : DataFrame, optional
        Who takes part: a row for each `participant_id`, or for each `session_id` of one, with the group, covariates and
        scores. A column `days` wins over the study's own times. By default, the visits of the folder's group level.
    covariates, scores : str or list of str
        Columns of that table.
    expect : str or list of str
        Pathways named beforehand, which have half of the error to themselves.

    Returns
    -------
    MapsResult

    Examples
    --------
    >>> result = tractlapse.compare_maps("results")
    >>> list(result.tests.term)
    ['time']
    """
    folder = study.folder if isinstance(study, StudyResult) else Path(study)
    if table is None:
        table = (study if isinstance(study, StudyResult) else read_study(folder)).table("differential_visits")
    rows = _rows(table)
    files: dict[str, dict[str, Path]] = {}
    days: dict[str, dict[str, float | None]] = {}
    for who, own in rows.items():
        record = read_record(folder / who / f"{who}_provenance.json")
        current = record.get("files", {}).get("differential", ()) if record.get("state") in _FINISHED else ()
        for visit, day in record.get("visits", {}).items():
            name = Path(who, visit, "dwi", "_".join(filter(None, (who, visit, ENDING)))).as_posix()
            if name in current and (row := own.get(visit) or own.get("")):
                files.setdefault(who, {})[visit] = folder / name
                days.setdefault(who, {})[visit] = _day(row, who) if visit in own and "days" in row else day
    if not files:
        raise InputError(f"{folder}: none of these subjects has maps in MNI space. Run the participant level first.")

    grouping = Grouping(group_column, control_group and str(control_group), listed(covariates), listed(scores))
    attributes = {who: next(iter(rows[who].values())) for who in files}
    design = resolve_design(attributes, days, grouping, {who: rows[who] for who in files if "" not in rows[who]})
    testing = int(Profiles(permutations=permutations).permutations), General(random_seed=random_seed).random_seed
    layout = common_layout()

    def read(who: str, visit: str) -> FibreMaps:
        return read_maps(files[who][visit], layout.template)

    with computing(1):
        pooled = pool_cohort(layout, {who: list(own) for who, own in files.items()}, read)
        answers = [answer(layout, pooled, design, one, *testing, listed(expect), read) for one in all_asked(design)]
    lacking = [f"{who} has no maps in MNI space, and is left out." for who in rows if who not in files]
    for remark in (*lacking, *protocol_notes(pooled), *design.warnings, *design.notes):
        warnings.warn(remark, stacklevel=2)
    maps, lines = dict[str, Any](), {}
    for one, stem in zip(answers, stems(answers).values(), strict=True):
        maps |= {f"{FOLDER}/{stem}_{SPACE}_{end}.nii.gz": image_of(im) for end, im in images_of(layout, one).items()}
        if one.effects:
            found, labels = affected_lines(layout.template, [(n, own.place) for n, own, _ in labelled(one)])
            key = one.asked.term, one.asked.group or one.asked.score
            lines[key] = tractogram_of(found, layout.template.grid, label=labels)
    return MapsResult(frame_of(effect_rows(layout, answers, design), TEST_COLUMNS), maps, lines)


def _rows(table: Any) -> dict[str, dict[str, dict[str, str]]]:
    """Subject to visit to its cells as text. A row for a whole subject has the visit ""."""
    cells = {str(name).lower(): texts_of(table[name]) for name in getattr(table, "columns", ())}
    if "participant_id" not in cells:
        raise InputError("table must be a DataFrame with a column participant_id.")
    rows: dict[str, dict[str, dict[str, str]]] = {}
    for values in zip(*cells.values(), strict=True):
        row = {name: text or MISSING for name, text in zip(cells, values, strict=True)}
        who, visit = _prefixed(row["participant_id"], "sub-"), row.get("session_id", MISSING)
        visit = "" if visit == MISSING else _prefixed(visit, "ses-")
        if rows.setdefault(who, {}).setdefault(visit, row) != row:
            raise InputError(f"The table lists {who} {visit} twice, with other values. Keep one row.")
    return rows


def _day(row: dict[str, str], who: str) -> float | None:
    try:
        return None if row["days"] == MISSING else float(row["days"])
    except ValueError:
        raise InputError(
            f"The column days holds {row['days']!r} for {who}. Write a number, or leave it empty."
        ) from None
