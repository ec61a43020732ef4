"""Steps that read a visit's files."""

from tractlapse.core.masking import find_head
from tractlapse.core.scan import Head, Scan
from tractlapse.core.subjects import Matching, RunFiles, Source
from tractlapse.interfaces.steps.base import step
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.scans import read_b0s
from tractlapse.quality.matching import read_matched
from tractlapse.settings.inputs import Reading

AS_IT_IS = Matching()


@step(base_gb=0.3, copies=1.1)
def read(runs: tuple[RunFiles, ...], reading: Reading, matching: Matching = AS_IT_IS, threads: int = 1) -> Scan:
    """A visit's runs as one scan, with gradients in world axes."""
    return read_matched(runs, reading, matching, threads)


@step(base_gb=0.4, copies=0.1)
def read_reversed(runs: tuple[RunFiles, ...], reading: Reading) -> list[Scan]:
    """The b = 0 volumes that were acquired with reversed phase encoding."""
    return [read_b0s(run, reading) for run in runs]


@step(base_gb=0.4, copies=1.1)
def mask_brain(scan: Scan, mask: Source | None) -> Head:
    """Mean images, and the user's brain mask or our own."""
    return find_head(scan, read_volume(mask.path) if mask else None)
