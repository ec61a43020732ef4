"""Errors that users see as one message, each with its exit status."""

from pathlib import Path

# The exit status does not tell a run in which one subject failed from one that broke off. The file named here does.
_RECEIPT = "TRACTLAPSE_RECEIPT"


class TractlapseError(Exception):
    """A step could not finish."""

    exit_status = 1


class InputError(TractlapseError):
    """Bad usage or unreadable input."""

    exit_status = 2


class QualityStop(TractlapseError):
    """Quality control failed, so a result would not be trustworthy."""

    exit_status = 3


def bad_file(path: Path | str, cause: str, remedy: str) -> InputError:
    """An error that names the file, the cause and the remedy."""
    return InputError(f"{path}: {cause}. {remedy}.")
