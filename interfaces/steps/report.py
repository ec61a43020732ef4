"""Copying a report's sections out."""

from pathlib import Path

from tractlapse.interfaces.steps.base import export
from tractlapse.report.blocks import Section, write_section


@export
def export_section(folder: Path, section: Section, name: str) -> None:
    write_section(folder / name, section)
