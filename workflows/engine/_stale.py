"""Results that no longer stand for their inputs: how that is found, and how it is marked. Nothing is deleted."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tractlapse.io.results.ledger import Ledger, ledgers_of
from tractlapse.io.storage.files import read_record, source_digest, write_json
from tractlapse.workflows.engine.graph import safe_name
from tractlapse.workflows.engine.provenance import read_provenance, record_path
from tractlapse.workflows.engine.reports import write_report

STALE = "stale"


def mark_stale(out: Path, label: str, why: str) -> None:
    """Say so in the provenance, the report and each verdict. The next run that confirms a file writes it anew."""
    if "files" not in (record := read_provenance(out, label)):
        return
    write_json(record_path(out, label), record | {"state": STALE, STALE: why})
    for ledger in ledgers_of(out, safe_name(label or "pair")):
        _mark_verdicts(ledger, why)
    write_report(out, label)


def _mark_verdicts(ledger: Ledger, why: str) -> None:
    for path in (ledger.root / name for name in ledger.files() if name.endswith("summary.json")):
        if summary := read_record(path):
            ledger.expire()
            write_json(path, summary | {STALE: why})


def changed_input(record: Mapping[str, Any], folder: Path, digests: Path) -> str:
    """Which input in the subject's `folder` was replaced or removed since the `record` was written; empty if none."""
    recorded: dict[str, set[str]] = {}
    for entry in record.get("inputs", []):
        recorded.setdefault(entry["file"], set()).add(entry["sha256"])
    present = {path.name: path for depth in ("*/*", "*/*/*") for path in folder.glob(depth)}
    for name, known in recorded.items():
        if name not in present:
            # Other inputs, such as masks, may come from other folders.
            if name.endswith(("_dwi.nii", "_dwi.nii.gz")):
                return f"{name} was removed from the dataset"
            continue
        try:
            if source_digest(present[name].absolute(), digests) not in known:
                return f"{name} was replaced"
        except OSError:  # as when DataLad dropped its content, which changes nothing
            continue
    return ""
