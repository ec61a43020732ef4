"""A Nipype node that trusts its cache only after checking it."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node
from nipype.pipeline.engine.utils import load_resultfile

from tractlapse.core._foreign import hash_of
from tractlapse.interfaces.steps.base import RECORD, RESULT, describe_failure, result_digest
from tractlapse.io.storage.files import read_record, write_json


def silence_nipype() -> None:
    logger = logging.getLogger("nipype")
    logger.handlers[:], logger.propagate = [logging.NullHandler()], False


class StepNode(Node):
    graph_name = ""
    scope = ""  # usually the visit
    analysis = ""  # the analysis that first asked for the step
    quiet = False  # the command reports progress itself, while a lab's own workflow keeps Nipype's log

    @property
    def record(self) -> dict[str, Any]:
        """What the step noted when it last ran."""
        return read_record(Path(self.output_dir()) / RECORD)

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Nipype's own check reads the folder's path as a glob pattern, and so finds nothing below square brackets."""
        folder = Path(self.output_dir())
        ran = (folder / f"result_{self.name}.pklz").exists()
        current = ran and (folder / f"_0x{hash_of(self)}.json").exists() and self._is_intact()
        return current, current

    def run(self, updatehash: bool = False) -> Any:
        if self.quiet:
            silence_nipype()  # a spawned worker, or a cluster's job, inherits no logging
        return super().run(updatehash=updatehash)

    def run_recorded(self) -> bool:
        """Run, and say whether that worked. A failure of Nipype's own bookkeeping is recorded like the step's."""
        try:
            self.run()
        except Exception as error:
            if self.record.get("run") != self.inputs.run_id or "error" not in self.record:
                self.record_failure(error)
            return False
        return True

    def record_failure(self, error: Exception) -> None:
        with suppress(OSError):
            write_json(Path(self.output_dir()) / RECORD, {"run": self.inputs.run_id} | describe_failure(error))

    def _is_intact(self) -> bool:
        folder = Path(self.output_dir())
        try:
            stored = Path(load_resultfile(folder / f"result_{self.name}.pklz").outputs.result)
            whole = stored == folder / RESULT and result_digest(stored) == self.record["sha256"]
        except Exception:  # a damaged pickle can raise nearly anything
            return False
        return bool(whole and (not self.interface.exports or self.inputs.ledger.is_current(hash_of(self))))
