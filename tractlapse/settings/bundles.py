"""Settings of the bundles analysis."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tractlapse.settings.options import Options, option


@dataclass(frozen=True)
class Bundles(Options):
    """Bundles"""

    bundles: tuple[str, ...] = option((), "bundles, also for profiles, as Cingulum, or all; by default the main 19")
    protocols: Path | None = option(None, "TOML file of further protocols, or of replacements for the built-in ones")
    rois: Path | None = option(None, "folder of your own gates, on a subject's template or for single visits")
    tracker: Literal["tensor", "ndtrack"] = option("tensor", "how bundles are tracked; ndtrack needs two shells")
