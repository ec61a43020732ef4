"""One methods paragraph, with its references, from the sections that a run made."""

import re
import tomllib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib import resources
from typing import Any

from tractlapse.report.blocks import Reference
from tractlapse.report.layout import PREPARATION, Stored

SENTENCE_END = re.compile(r"(?<=\.)\s+(?=[A-Z])")
NUMBER = re.compile(r"(?<![\w.])(\d+(?:[.,]\d+)*)")
VERSIONS = {"python": "Python", "numpy": "NumPy", "scipy": "SciPy", "numba": "Numba"}
ALIGNED = {"rigid": "The visits were aligned rigidly.", "nonlinear": "The visits were aligned nonlinearly."}


@cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads(resources.files("tractlapse.report").joinpath("references.toml").read_text("utf-8"))


def cite(key: str) -> Reference:
    return Reference(key, **_catalogue()[key])


def references(sections: Iterable[Stored]) -> list[Stored]:
    """The catalogue's entries win, since a stored section may hold an incomplete one."""
    cited = {one["key"]: one for section in sections if section["methods"] for one in section["references"]}
    return [cited[key] | _catalogue().get(key, {}) for key in sorted(cited)]


def paragraph(record: Stored, sections: Sequence[Stored], members: Mapping[str, Sequence[Stored]]) -> str:
    """Each thing is said once, in the order of the work. What was not done to every scan or subject says to how many.

    `members` holds, for a group's page, each subject's sections.
    """
    subjects = list(members.values()) or [sections]
    scans = [[one] for own in subjects for one in own if one.get("analysis") == PREPARATION]
    analyses = [[one for one in own if one.get("analysis") != PREPARATION] for own in subjects]
    found = _told(analyses, "subjects")
    several_visits = any(sum(one.get("analysis") == PREPARATION for one in own) > 1 for own in subjects)
    registration = record.get("settings", {}).get("general", {}).get("registration")
    # The group level's own settings say nothing of how its subjects were aligned.
    aligned = [ALIGNED[registration]] if found and several_visits and registration and not members else []
    sentences = [*_told(scans, "scans"), *aligned, *found, *(_told([sections], "") if members else ())]
    if not sentences:
        return ""
    versions = record.get("versions", {})
    beneath = ", ".join(f"{title} {versions[name]}" for name, title in VERSIONS.items() if name in versions)
    opening = f"The analysis used tractlapse {versions.get('tractlapse', '')}".strip() + f" ({beneath})" * bool(beneath)
    return " ".join(dict.fromkeys([f"{opening}.", *sentences]))


def _told(units: Sequence[Sequence[Stored]], noun: str) -> list[str]:
    """The sentences of these scans or subjects. Those that differ only in a number become one, with its range."""
    numbers: dict[tuple[str, ...], list[list[str]]] = defaultdict(list)
    applies_to: dict[tuple[str, ...], set[int]] = defaultdict(set)
    for index, sections in enumerate(units):
        for sentence in (one for section in sections for one in SENTENCE_END.split(section["methods"]) if one):
            pieces = NUMBER.split(sentence)
            words = tuple(pieces[::2])
            numbers[words].append(pieces[1::2])
            applies_to[words].add(index)
    sentences = []
    for words, seen in numbers.items():
        spans = [_span(values) for values in zip(*seen, strict=True)]
        sentence = "".join(word + span for word, span in zip(words, [*spans, ""], strict=True))
        count = len(applies_to[words])
        sentences.append(sentence if count == len(units) else f"{sentence[:-1]} (in {count} of {len(units)} {noun}).")
    return sentences


def _span(values: Iterable[str]) -> str:
    least, *others = sorted(set(values), key=lambda text: [float(part) for part in _parts(text)])
    return f"{least} to {others[-1]}" if others else least


def _parts(number: str) -> list[str]:
    """One quantity, or the parts of a version."""
    plain = number.replace(",", "")
    return plain.split(".") if plain.count(".") > 1 else [plain]
