"""The files of one comparison that join the test and the fixed thresholds, and the names of all."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tractlapse.change.conclusion import Conclusion, _final_verdict
from tractlapse.change.evidence import Evidence
from tractlapse.change.files import bids_endings, summary_of
from tractlapse.core.geometry import Volume
from tractlapse.differential.outputs import (
    _ENDINGS,
    MNI,
    PairIdentity,
    _in_mni,
    _threshold_summary,
    _write_threshold_tables,
    identity_keys,
)
from tractlapse.differential.pathways import Pathway
from tractlapse.differential.result import Result
from tractlapse.differential.sweep import Cell
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import write_json
from tractlapse.registration.space import SubjectSpace
from tractlapse.registration.warp import Warp

# A pair's name for each file, and its ending in a BIDS dataset.
BIDS_ENDINGS = {**_ENDINGS, **bids_endings(), "regions_mni.nii.gz": f"{MNI}_desc-regions_mask.nii.gz"}


def output_path(folder: Path, naming: Naming, name: str) -> Path:
    return naming.path(folder, BIDS_ENDINGS[name]) if naming.subject else folder / name


def summarise(
    result: Result,
    pathways: Sequence[Pathway],
    identity: PairIdentity,
    test: Conclusion | None = None,
    scale: float = 1.0,
) -> dict[str, Any]:
    deciding = _final_verdict(test, result.verdict, identity.recipe)
    return {
        "verdict": deciding.answer,
        "reason": deciding.reason,
        **({"test": summary_of(test)} if test else {}),
        **identity_keys(identity),
        "brain_scale": scale,
        **_threshold_summary(result),
        "qc": "fail" if result.failed_quality else "pass",
        "warnings": warnings_of(result, identity, test),
        "pathways": [dataclasses.asdict(pathway) for pathway in pathways],
    }


def warnings_of(result: Result, identity: PairIdentity, test: Conclusion | None) -> list[str]:
    checks = [str(check) for check in result.checks if check.status != "pass"]
    return [*checks, *(test.warnings if test else ()), *filter(None, [identity.scanner_note, identity.mask_note])]


def write_tables(
    folder: Path,
    naming: Naming,
    result: Result,
    cells: Sequence[Cell],
    pathways: Sequence[Pathway],
    identity: PairIdentity,
    test: Conclusion | None = None,
    scale: float = 1.0,
) -> None:
    summary = summarise(result, pathways, identity, test, scale)
    write_json(output_path(folder, naming, "summary.json"), summary)
    _write_threshold_tables(folder, naming, result, cells, pathways)


def write_regions_in_mni(
    folder: Path, naming: Naming, evidence: Evidence | None, space: SubjectSpace, from_mni: Warp | None = None
) -> None:
    regions = Volume(evidence.labels().data > 0, evidence.grid.affine) if evidence and evidence.regions else None
    write_volume(output_path(folder, naming, "regions_mni.nii.gz"), _in_mni(regions, space, from_mni), in_mni=True)
