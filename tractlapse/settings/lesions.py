"""Settings of the lesions analysis."""

import math
from dataclasses import dataclass
from pathlib import Path

from tractlapse.core.errors import InputError
from tractlapse.settings.options import Options, option


@dataclass(frozen=True)
class Lesions(Options):
    """Lesions"""

    lesion_masks: Path | None = option(None, "folder of lesion masks, laid out like the BIDS dataset")
    tracts: Path | None = option(None, "folder of each subject's own bundles, as from TractSeg; by default we track")
    lesion_model: tuple[float, ...] = option(
        (1.22, 2.5, 0.59, 1.7, 0.20),
        "in µm²/ms: AD when normal and with all axons lost, RD likewise, and the rise of RD from demyelination",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        model = self.lesion_model
        if len(model) != 5 or not all(0 < v < math.inf for v in model) or model[0] >= model[1] or model[2] >= model[3]:
            raise InputError(
                "--lesion-model takes five positive numbers, each normal value below its value with all axons lost, "
                "as in 1.22 2.5 0.59 1.7 0.2."
            )
