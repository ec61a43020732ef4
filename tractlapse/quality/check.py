"""The outcome of a quality check."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Status = Literal["pass", "warn", "fail"]
# After one of these, other checks fail too, and would name a wrong cause.
_ROOT_CAUSES = ("overflow", "intensity_scale")


@dataclass(frozen=True)
class Check:
    name: str
    status: Status
    value: float | None
    message: str
    scan: str = ""  # "baseline", "followup", "sham" or "pair", once the check is part of a comparison

    def __str__(self) -> str:
        return f"{self.name.replace('_', ' ').capitalize()}{f' ({self.scan})' if self.scan else ''}: {self.message}"


def failures(checks: Iterable[Check]) -> str:
    """Why the checks failed, in one line; empty when none did."""
    failed = [check for check in checks if check.status == "fail"]
    roots = ([check for check in failed if check.name == name] for name in _ROOT_CAUSES)
    return " ".join(map(str, next(filter(None, roots), failed)))
