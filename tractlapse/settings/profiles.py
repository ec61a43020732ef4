"""Settings of the profiles analysis."""

from dataclasses import dataclass

from tractlapse.settings.options import Options


@dataclass(frozen=True)
class Profiles(Options):
    """Profiles"""
