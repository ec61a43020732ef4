"""Settings of the lesions analysis."""

from dataclasses import dataclass
from pathlib import Path

from tractlapse.settings.options import Options, option


@dataclass(frozen=True)
class Lesions(Options):
    """Lesions"""

    lesion_masks: Path | None = option(None, "folder of lesion masks, laid out like the BIDS dataset")
