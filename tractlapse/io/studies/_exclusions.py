"""The analyst's table of what to leave out of a study, and why."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import Visit
from tractlapse.io.imaging.images import read_header
from tractlapse.io.storage.files import write_text
from tractlapse.io.storage.text import read_text
from tractlapse.io.tabular._reader import clean_cell, require_distinct
from tractlapse.io.tabular.sheets import MISSING_WORDS, VISIT_KEYS, _open, _prefixed, loose_label

KEPT = "exclusions.tsv"  # in the output folder, for later runs
COLUMNS = ("participant_id", "session_id", "bundle", "volumes", "reason")
SPELLINGS = dict.fromkeys(VISIT_KEYS, "session_id") | {"volume": "volumes", "bundles": "bundle", "tract": "bundle"}
RANGE = re.compile(r"(\d{1,5})(?:[-–](\d{1,5}))?", re.ASCII)


@dataclass(frozen=True)
class Exclusion:
    """An empty subject or visit stands for all."""

    subject: str
    visit: str
    bundle: str
    volumes: tuple[int, ...]  # from 0, through the visit's runs in order
    reason: str

    @property
    def kind(self) -> str:
        return "bundle" if self.bundle else "volumes" if self.volumes else "visit" if self.visit else "subject"

    def covers(self, subject: str, visit: str = "") -> bool:
        pairs = ((self.subject, subject), (self.visit, visit))
        return all(not own or loose_label(own) == loose_label(other) for own, other in pairs)

    def names(self, bundle: str) -> bool:
        """A name without a side stands for both."""
        return bundle.lower() in (self.bundle.lower() + side for side in ("", "left", "right"))


@dataclass(frozen=True)
class Choice:
    """Which measurements of bundles the group level keeps."""

    visits: dict[str, tuple[str, ...]]  # of each subject
    excluded: tuple[Exclusion, ...]
    wanted: tuple[str, ...] = ()  # in lower case; none for all

    def keeps(self, subject: str, visit: str, bundle: str) -> bool:
        if visit not in self.visits.get(subject, ()) or (self.wanted and bundle.lower() not in self.wanted):
            return False
        return not any(one.covers(subject, visit) and one.names(bundle) for one in self.excluded)

    def require_among(self, bundles: Collection[str]) -> None:
        if unknown := [one.bundle for one in self.excluded if bundles and not any(map(one.names, bundles))]:
            raise InputError(f"--exclude names the bundle {unknown[0]}. The study has {', '.join(sorted(bundles))}.")


def read_exclusions(path: Path | None) -> tuple[Exclusion, ...]:
    if path is None:
        return ()
    table, names = _open(path, "participant_id")
    names = [SPELLINGS.get(name, name) for name in names]
    require_distinct(path, names)
    # A misspelt column of visits would otherwise leave out the whole subject.
    odd = [name for name in names if name and name not in COLUMNS]
    if odd or "reason" not in names:
        cause = f"has the unknown column {odd[0]}" if odd else "has no column named reason"
        raise bad_file(path, cause, f"Use {', '.join(COLUMNS)}")
    found = []
    for line, cells in table.rows():
        row = dict(zip(names, map(clean_cell, cells), strict=True))
        subject, visit, bundle, volumes, reason = (
            "" if row.get(name, "").lower() in MISSING_WORDS else row[name] for name in COLUMNS
        )
        if not reason:
            raise bad_file(path, f"line {line} gives no reason", "Say why it is left out")
        if not (subject or visit or bundle) or (volumes and (bundle or not subject)):
            raise bad_file(path, f"line {line} is unclear", "Name a subject, a visit, a bundle, or a subject's volumes")
        labels = subject and _prefixed(subject, "sub-"), visit and _prefixed(visit, "ses-")
        found.append(Exclusion(*labels, bundle, _numbers(volumes, path, line), reason))
    return tuple(found)


def _numbers(cell: str, path: Path, line: int) -> tuple[int, ...]:
    numbers: set[int] = set()
    for part in filter(None, re.split(r"[\s,;]+", cell)):
        if not (ends := RANGE.fullmatch(part)) or int(ends[1]) > int(ends[2] or ends[1]):
            raise bad_file(path, f"line {line} has the volumes {cell!r}", "Write them as 3 17 20-24, counting from 0")
        numbers.update(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return tuple(sorted(numbers))


def require_known(path: Path, exclusions: Sequence[Exclusion], folders: Collection[Path]) -> None:
    """A slip in a label would leave in what was meant to be left out. `folders` are the subjects' own."""
    places = [(one.name, visit) for one in folders for visit in ("", *(path.name for path in one.glob("ses-*")))]
    for one in exclusions:
        if (one.subject or one.visit) and not any(one.covers(*place) for place in places):
            what = f"{one.subject} {one.visit}".strip()
            raise bad_file(path, f"names {what}, which the study does not have", "Correct or remove that row")


def table_in_force(given: Path | None, bids: Path, out: Path, *, keep: bool) -> Path | None:
    """The `given` table, which the output folder then keeps, or else the one that it kept."""
    kept = out / KEPT
    if given is None:
        return kept if kept.is_file() else None
    require_known(given, read_exclusions(given), [*bids.glob("sub-*/"), *out.glob("sub-*/")])
    if keep and given.resolve() != kept.resolve():
        write_text(kept, read_text(given))
    return given


def reason_for(exclusions: Sequence[Exclusion], subject: str, visit: str = "") -> str:
    """Why the subject, or this visit of it, is left out whole; empty if it is not."""
    whole = (one for one in exclusions if one.kind in ("subject", "visit") and one.covers(subject, visit))
    return next((one.reason for one in whole), "")


def volumes_of(exclusions: Sequence[Exclusion], subject: str, visit: str) -> list[int]:
    return sorted({number for one in exclusions if one.covers(subject, visit) for number in one.volumes})


def without_volumes(visit: Visit, numbers: Sequence[int]) -> Visit:
    if not numbers:
        return visit
    runs, start = [], 0
    for run in visit.runs:
        count = read_header(run.image.path).volumes
        runs.append(replace(run, excluded=tuple(n - start for n in numbers if start <= n < start + count)))
        start += count
    if max(numbers) >= start:
        cause = f"has the volumes 0 to {start - 1}, and --exclude names {max(numbers)}"
        raise bad_file(visit.runs[0].image.path, cause, "Count volumes from 0")
    return replace(visit, runs=tuple(runs), excluded=tuple(numbers))
