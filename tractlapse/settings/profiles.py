"""Settings of the profiles analysis."""

from dataclasses import dataclass
from pathlib import Path

from tractlapse.settings.options import Options, option


@dataclass(frozen=True)
class Profiles(Options):
    """Profiles"""

    population_atlas: Path | None = option(None, "a copy of an earlier run's group/atlas folder, to keep it fixed")
    no_kernel_matching: bool = option(False, "sample where the registration puts each tract, without refining it")
    permutations: int = option(
        10_000, "permutations for each test along a tract or over the whole brain", low=100, high=1e6
    )
