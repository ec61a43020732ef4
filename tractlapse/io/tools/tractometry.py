"""Profiles and bundle measures from our own tables, from pyAFQ and from TractSeg, as one long table."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tractlapse.core.errors import bad_file
from tractlapse.io.storage.text import read_text
from tractlapse.io.tabular.dates import parse_dates
from tractlapse.io.tabular.frames import Frame, key_columns
from tractlapse.io.tabular.long_tables import names_a_subject, read_frame
from tractlapse.io.tabular.sheets import column_name

FEWEST_NODES = 5  # numbered columns that make a wide table
MEASURE_WORDS = ("fa", "md", "ad", "rd", "mk", "ndi", "odi", "fwf")
SUBJECT_LIST = re.compile(r"^#\s*tractometry_path\s*=\s*(.+?)\s*$", re.MULTILINE)
BUNDLE_LIST = re.compile(r"^# *bundles *= *(\w.*)$", re.MULTILINE)
DATE_COLUMNS = ("acq_time", "acq_date", "session_date", "scan_date", "visit_date", "date")
DAYS_PER_UNIT = {"days_from_baseline": 1, "days_since_baseline": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
SUBJECT = "a column named participant_id or subjectID"


@dataclass(frozen=True)
class Tables:
    frame: Frame
    files: list[Path]  # all that were read
    notes: list[str]  # what was assumed
    covariates: tuple[str, ...] = ()  # the confounds of TractSeg's subjects.txt
    scores: tuple[str, ...] = ()  # its target


def read_tractometry(paths: Sequence[Path], participants: Sequence[Path] = ()) -> Tables:
    """`paths` are tables, TractSeg's files, folders of those, or its subjects.txt. `participants` add their columns."""
    import pandas as pd

    files, named, lists = _expanded(paths)
    labels, notes = _labels_from_paths(files) | named, list[str]()
    frame = pd.concat([_read_one(path, labels[path], notes) for path in files], ignore_index=True)
    sheets = [*lists, *(sheet for path in participants for sheet in _sheets(path))]
    beside = [] if participants or lists else _beside(paths[0], frame)
    notes += [f"The groups, covariates or times were taken from {path.name}, beside the table." for path in beside]
    tables = [_read_sheet(path) for path in (*sheets, *beside)]
    by_visit = [one for one in tables if "session_id" in one]
    for table in [one for one in tables if "session_id" not in one] + ([pd.concat(by_visit)] if by_visit else []):
        frame = _joined(frame, table, (sheets or beside)[0], notes, overrides=not beside)
    frame, covariates, scores = _with_days(frame, (sheets or beside or files)[-1]), list[str](), list[str]()
    for path, table in zip(lists, tables, strict=False):
        # TractSeg tests its second column, and takes every later one for a confound.
        scores += [name for name in table.columns[1:2] if name == "target"]
        covariates += [name for name in table.columns[2:] if name not in ("session_id", "days", "group")]
        if chosen := BUNDLE_LIST.search(read_text(path)):
            frame = frame[frame["bundle"].isin(chosen[1].split())]
            notes.append(f"Only the bundles that {path.name} lists were tested.")
    return Tables(frame, [*files, *sheets, *beside], list(dict.fromkeys(notes)), tuple(covariates), tuple(scores))


def _expanded(paths: Sequence[Path]) -> tuple[list[Path], dict[Path, tuple[str, str]], list[Path]]:
    files, named, lists = [], {}, []
    for path in paths:
        if path.is_dir():
            if not (found := sorted(one for one in path.rglob("*.csv") if "tractometry" in one.name.lower())):
                raise bad_file(path, "holds no Tractometry.csv", "Give a table, or the folder of TractSeg's results")
            files += [one for one in found if not one.name.startswith(".")]
        elif path.suffix == ".txt" and (pattern := SUBJECT_LIST.search(read_text(path))):
            for who in read_frame(path, names_a_subject, SUBJECT)["participant_id"].dropna():
                # TractSeg starts a relative path from the current folder. Failing that, the list's own is meant.
                listed = Path(pattern[1].replace("SUBJECT_ID", who))
                files.append(listed if listed.exists() or not (path.parent / listed).exists() else path.parent / listed)
                named[files[-1]] = who, ""
            lists.append(path)
        else:
            files.append(path)
    return list(dict.fromkeys(files)), named, lists


def _labels_from_paths(files: Sequence[Path]) -> dict[Path, tuple[str, str]]:
    """Subject and visit: by BIDS's sub- and ses-, or else the first and the further parts in which the paths differ."""
    parts = {path: (*path.absolute().parent.parts, _name_parts(path)[0]) for path in files}
    varying = [index for index, same in enumerate(zip(*parts.values(), strict=False)) if len(set(same)) > 1]
    labels = {}
    for path, own in parts.items():
        subject, visit = (re.findall(rf"(?<![^\W_]){kind}-[^\W_]+", "/".join(own)) for kind in ("sub", "ses"))
        differing = [own[index] for index in varying] or [own[-1] or own[-2]]
        who = subject[-1] if subject else differing[0]
        others = [part for part in differing if who not in part]
        labels[path] = who, visit[-1] if visit else "_".join(others)
    return labels


def _name_parts(path: Path) -> tuple[str, str]:
    """What a file's name says besides Tractometry, and the measure that it names."""
    words = [word for word in re.split(r"[_. ]+", path.stem) if word.lower() != "tractometry"]
    measure = next((word.lower() for word in words if word.lower() in MEASURE_WORDS), "")
    return "_".join(word for word in words if word.lower() != measure), measure


def _read_one(path: Path, label: tuple[str, str], notes: list[str]) -> Frame:
    if _is_tractseg(path):
        return _read_tractseg(path, notes).assign(participant_id=label[0], session_id=label[1])
    frame = read_frame(path, _is_long_header, SUBJECT)
    if "participant_id" not in frame:  # pyAFQ's file of one subject
        frame = frame.assign(participant_id=label[0], session_id=label[1])
    if "session_id" not in frame and "days" not in frame and label[1].startswith("ses-"):
        frame = frame.assign(session_id=label[1])
    frame = frame if "node" in frame else _lengthened(frame)
    return frame if "bundle" in frame else frame.assign(bundle=path.stem)


def _is_long_header(cells: list[str]) -> bool:
    return names_a_subject(cells) or {"bundle", "node"} <= set(key_columns(list(map(column_name, cells))).values())


def _is_tractseg(path: Path) -> bool:
    """Its files have a column for each bundle, a row for each node, and nothing that names a subject."""
    head = [line for line in read_text(path).split("\n", 50)[:50] if line.strip()]
    if any(_is_long_header(re.split(r'"? *[\t;,|] *"?|^"|"$', line)) or _is_long_header(line.split()) for line in head):
        return False
    names = re.compile(r"\b((AF|ATR|CG|CST|IFO|ILF|OR|UF|SLF_I+)_(left|right)|CC_\d|MCP)\b")
    return "tractometry" in path.name.lower() or any(map(names.search, head))


def _read_tractseg(path: Path, notes: list[str]) -> Frame:
    lines = [line for line in read_text(path).split("\n") if re.search(r"\w", line)]
    last = max(
        (line for line in lines if re.search(r"[A-Za-z]{2}", re.sub(r"(?i)nan|inf", "", line))), key=len, default=""
    )

    def is_header(cells: list[str]) -> bool:
        whole = not any(re.search(r"[\t;,|]", cell) for cell in cells)
        return whole and any(cells) and re.findall(r"\w+", " ".join(cells)) == re.findall(r"\w+", last)

    wide = read_frame(path, is_header, "the bundles' names", keep_case=True)
    if text := [name for name in wide if wide[name].dtype.kind != "f"]:
        raise bad_file(path, f"the column {text[0]} holds text that is not a number", "Write numbers or n/a")
    if not (measure := _name_parts(path)[1]):
        notes.append("TractSeg's values are taken to be FA. For another measure, name the files as Tractometry_MD.csv.")
    # TractSeg writes zeros for a bundle without streamlines.
    long = wide.where(wide != 0).rename_axis("node").reset_index()
    return long.melt("node", var_name="bundle", value_name=measure or "fa")


def _lengthened(frame: Frame) -> Frame:
    """Columns fa_0, fa_1, ... become rows."""
    import pandas as pd

    stems: dict[str, dict[int, str]] = defaultdict(dict)
    for name in frame.columns:
        if match := re.fullmatch(r"(.*[^\W\d_])[_.]?(\d{1,4})", name):
            stems[match[1]][int(match[2])] = name
    if not (wide := {stem: own for stem, own in stems.items() if len(own) >= FEWEST_NODES and stem != "unnamed"}):
        return frame
    rest = frame.drop(columns=[name for own in wide.values() for name in own.values()])
    nodes = sorted({node for own in wide.values() for node in own})
    at = ({stem: frame[own[node]] for stem, own in wide.items() if node in own} for node in nodes)
    return pd.concat([rest.assign(node=node, **values) for node, values in zip(nodes, at, strict=True)])


def _sheets(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if not (found := [*path.glob("participants.tsv"), *sorted(path.glob("sub-*/sub-*_sessions.tsv"))]):
        raise bad_file(path, "holds no participants.tsv", "Give --participants a table, or the root of a BIDS dataset")
    return found


def _beside(path: Path, frame: Frame) -> list[Path]:
    folder = path if path.is_dir() else path.parent
    names = [f"{path.stem}_visits.tsv", *(() if "group" in frame else ("participants.tsv", "subjects.csv"))]
    return [folder / name for name in names if (folder / name).is_file() and folder / name != path][:1]


def _read_sheet(path: Path) -> Frame:
    if own := re.fullmatch(r"(sub-[^_]+)_sessions\.tsv", path.name):
        sheet = read_frame(path, lambda cells: "session_id" in map(column_name, cells), "a column named session_id")
        return sheet.assign(participant_id=own[1])
    return read_frame(path, names_a_subject, SUBJECT)


def _joined(frame: Frame, sheet: Frame, path: Path, notes: list[str], *, overrides: bool) -> Frame:
    """Rows are matched whatever became of the labels' sub- and ses-, letter case and leading zeros."""
    keys = [name for name in ("participant_id", "session_id") if name in sheet and name in frame]
    sheet = sheet.dropna(subset="participant_id").drop_duplicates()
    theirs, ours = (_loose(table, keys) for table in (sheet, frame))
    if theirs.duplicated().any():
        twice = " ".join(map(str, sheet[keys][theirs.duplicated()].iloc[0]))
        raise bad_file(
            path, f"lists {twice} twice, with other values", "Keep one row, or name each visit in session_id"
        )
    rows = theirs.get_indexer(ours)
    if (rows < 0).all():
        sample = frame["participant_id"].iloc[0]
        raise bad_file(
            path, f"names none of the table's subjects or visits, such as {sample}", "Use the same labels in both"
        )
    if lacking := list(dict.fromkeys(frame["participant_id"][rows < 0].dropna())):
        notes.append(f"{path.name} has no row for some visits of {', '.join(lacking)}.")
    added = sheet.reset_index(drop=True).reindex(rows).set_axis(frame.index)
    for name in (name for name in sheet if name not in ("participant_id", "session_id", "bundle", "node")):
        if name not in frame or (overrides and frame[name].dtype.kind != "f"):
            frame = frame.assign(**{name: added[name]})
        elif overrides:
            frame = frame.assign(**{name: added[name].where(added[name].notna(), frame[name])})
    return frame


def _loose(table: Frame, keys: Sequence[str]) -> Frame:
    import pandas as pd

    def plain(label: object) -> str:
        return re.sub(r"^(sub|ses)-", "", str(label).casefold()).lstrip("0") if isinstance(label, str) else ""

    return pd.MultiIndex.from_arrays(
        [table[key].map({one: plain(one) for one in table[key].unique()}).fillna("") for key in keys]
    )


def _with_days(frame: Frame, path: Path) -> Frame:
    if "days" in frame and frame["days"].notna().any():
        return frame
    for name in (name for name in DATE_COLUMNS if name in frame and frame[name].notna().any()):
        cells = list(frame[name].dropna().unique())
        days = parse_dates(
            path, [np.format_float_positional(one, trim="-") if isinstance(one, float) else one for one in cells]
        )
        return frame.assign(days=frame[name].map(dict(zip(cells, days, strict=True))))
    for name, unit in DAYS_PER_UNIT.items():
        if name in frame and frame[name].dtype.kind == "f":
            return frame.assign(days=unit * frame[name])
    return frame
