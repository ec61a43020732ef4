"""Steps that carry a subject's visits onto the fibres that all subjects share."""

from pathlib import Path

import numpy as np

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change._group.maps import ENDING, map_visit, write_maps
from tractlapse.change._group.template import common_fibres
from tractlapse.change.evidence import Evidence
from tractlapse.core.scan import AlignedScan
from tractlapse.interfaces.steps.base import export
from tractlapse.io.results.naming import Naming


@export
def export_fibre_maps(
    folder: Path,
    scan: AlignedScan,
    anatomy: Anatomy,
    evidence: Evidence | None,
    is_baseline: bool,
    objection: str,
    naming: Naming,
) -> None:
    """Nothing is written for a visit that failed its checks, or a brain that does not match the template."""
    if anatomy.mni and not objection:
        template = common_fibres()
        untested = None if is_baseline else (np.empty(0, np.int32), np.empty((2, 2, 0), np.float32))
        maps = map_visit(template, scan, anatomy, evidence.by_fibre if evidence else untested)
        write_maps(naming.path(folder, ENDING), maps, template)
