"""Settings of the dispersion analysis."""

from dataclasses import dataclass

from tractlapse.settings.options import Options


@dataclass(frozen=True)
class Dispersion(Options):
    """Dispersion"""
