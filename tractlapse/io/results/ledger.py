"""The record of which files in the output folder came from which export, so that none goes stale unnoticed."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from tractlapse.io.storage.files import read_record, write_json

RECORDS = ".tractlapse"


@dataclass(frozen=True)
class Ledger:
    root: Path = field(compare=False)  # the output folder
    name: str  # "<subject>/<export>"

    @property
    def _record(self) -> Path:
        return self.root / RECORDS / f"{self.name}.json"

    def files(self) -> list[str]:
        """What the export last wrote, relative to the output folder."""
        listed = read_record(self._record).get("files", [])
        return [name for name in listed if not Path(name).is_absolute() and ".." not in Path(name).parts]

    def is_current(self, key: str) -> bool:
        return read_record(self._record).get("key") == key and all((self.root / f).is_file() for f in self.files())

    def withdraw(self) -> None:
        """Remove what the export last wrote."""
        for name in self.files():
            (self.root / name).unlink(missing_ok=True)
        self._record.unlink(missing_ok=True)

    @contextmanager
    def publishing(self, key: str) -> Iterator[Path]:
        """An empty folder whose files replace the export's earlier ones if the block succeeds."""
        staging = self._record.with_suffix(".partial")
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(parents=True)
        try:
            yield staging
            names = sorted(path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file())
            # Old files go first, so that an interruption never leaves a mixture of old and new.
            self.withdraw()
            write_json(self._record, {"key": None, "files": names})
            for name in names:
                (self.root / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(staging / name, self.root / name)
            write_json(self._record, {"key": key, "files": names})
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def published_files(root: Path, owner: str) -> set[str]:
    """The files still in the output folder that any export of a subject, or of the group, has written."""
    ledgers = [Ledger(root, f"{owner}/{record.stem}") for record in (root / RECORDS / owner).glob("*.json")]
    return {name for ledger in ledgers for name in ledger.files() if (root / name).exists()}
