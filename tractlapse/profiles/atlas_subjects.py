"""Whom the population atlas is built from. It outlasts a few new subjects, so that the others' numbers stay."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from tractlapse.io.storage.files import read_record, write_json

RECORD = "group/atlas/subjects.json"


def write_founders(out: Path, founders: Sequence[str]) -> None:
    write_json(out / RECORD, {"Description": "The subjects that the atlas was built from", "subjects": founders})


def choose_founders(out: Path, subjects: Sequence[str], groups: Mapping[str, str]) -> list[str]:
    """The last run's, while all are still there and they are most of every group; else everyone."""
    recorded = read_record(out / RECORD).get("subjects")
    earlier = [label for label in subjects if isinstance(recorded, list) and label in recorded]
    members: dict[str | None, list[bool]] = {}
    for label in subjects:
        members.setdefault(groups.get(label), []).append(label in earlier)
    typical = all(2 * sum(founded) > len(founded) for founded in members.values())
    return earlier if typical and len(earlier) == len(recorded or ()) else list(subjects)


def kept_note(founders: Sequence[str], subjects: Sequence[str]) -> str:
    if not (joined := len(subjects) - len(founders)):
        return ""
    return (
        f"The atlas was kept from an earlier run of {len(founders)} subjects, and {joined} joined it since. "
        "To build it from everyone, delete group/atlas and run the group level again."
    )
