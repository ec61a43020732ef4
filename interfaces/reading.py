"""Steps that read a visit's files."""

from tractlapse.interfaces.base import step
from tractlapse.io.images import read_volume
from tractlapse.io.scans import read_baselines, read_scan
from tractlapse.masking import find_head
from tractlapse.scan import Head, Scan
from tractlapse.settings.inputs import Reading
from tractlapse.study import RunFiles, Source


@step(base_gb=0.3, copies=1.1)
def read(runs: tuple[RunFiles, ...], reading: Reading) -> Scan:
    """A visit's runs as one scan, with gradients in world axes."""
    return read_scan(runs, reading)


@step(base_gb=0.4, copies=0.1)
def read_reversed(runs: tuple[RunFiles, ...], reading: Reading) -> list[Scan]:
    """The baselines that were acquired with reversed phase encoding."""
    return [read_baselines(run, reading) for run in runs]


@step(base_gb=0.4, copies=1.1)
def mask_brain(scan: Scan, mask: Source | None) -> Head:
    """Mean images, and the user's brain mask or our own."""
    return find_head(scan, read_volume(mask.path) if mask else None)
