"""Quality-control steps."""

from tractlapse.core.errors import QualityStop
from tractlapse.core.scan import Head, Scan
from tractlapse.interfaces.steps.base import step
from tractlapse.moved import moved_names
from tractlapse.quality.scan import ScanQuality, _objection, assess_scan
from tractlapse.settings.analysis import Quality
from tractlapse.settings.differential import Recipe

__getattr__ = moved_names(__name__)


@step(base_gb=0.4, copies=1.1)
def check_scan(scan: Scan, head: Head, settings: Quality, recipe: Recipe) -> ScanQuality:
    """Neighbour correlation, dropout and gradient orientation of one scan."""
    return assess_scan(scan, head.mask, recipe, fix_bvecs=settings.fix_bvecs)


@step()
def find_objection(quality: ScanQuality, stop: bool, protocol: str = "") -> str:
    """Why the scan may not be used; empty if it may."""
    return _objection(quality, protocol, stop=stop)


@step()
def stop_on_objection(objection: str) -> None:
    if objection:
        raise QualityStop(f"{objection} To go on regardless, pass --qc-policy warn.")
