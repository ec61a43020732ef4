"""Settings of the bundles analysis."""

from dataclasses import dataclass

from tractlapse.settings.options import Options


@dataclass(frozen=True)
class Bundles(Options):
    """Bundles"""
