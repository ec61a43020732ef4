"""A Nipype node that trusts its cache only after checking it."""

from pathlib import Path

from nipype.pipeline.engine import Node
from nipype.pipeline.engine.utils import load_resultfile

from tractlapse.interfaces.base import RECORD, RESULT, result_digest
from tractlapse.io.files import read_record


class StepNode(Node):
    analysis = ""  # the analysis that first asked for the step

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        cached, current = super().is_cached(rm_outdated=rm_outdated)
        return cached, current and self._is_intact()

    def _is_intact(self) -> bool:
        folder = Path(self.output_dir())
        try:
            stored = load_resultfile(folder / f"result_{self.name}.pklz").outputs.result
            whole = (
                stored == str(folder / RESULT) and result_digest(Path(stored)) == read_record(folder / RECORD)["sha256"]
            )
        except Exception:  # a damaged pickle can raise nearly anything
            return False
        return bool(whole and (not self.interface.exports or self.inputs.ledger.is_current(self._hashvalue)))
