"""The record of which files in the output folder came from which export, so that none goes stale unnoticed."""

import gzip
import shutil
import zlib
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
        whole = all((self.root / name).is_file() for name in self.files()) and not self.damaged()
        return read_record(self._record).get("key") == key and whole

    def damaged(self) -> list[str]:
        """Those of its files that were cut short, as by a copy that broke off."""
        sizes = read_record(self._record).get("sizes", {})
        return [name for name in self.files() if _is_cut_short(self.root / name, sizes.get(name))]

    def expire(self) -> None:
        """Keep the files, but have the next run write them again."""
        write_json(self._record, read_record(self._record) | {"key": None})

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
            sizes = {name: (staging / name).stat().st_size for name in names}
            # Old files go first, so that an interruption never leaves a mixture of old and new.
            self.withdraw()
            write_json(self._record, {"key": None, "files": names})
            for name in names:
                (self.root / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(staging / name, self.root / name)
            write_json(self._record, {"key": key, "files": names, "sizes": sizes})
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _is_cut_short(path: Path, written: int | None) -> bool:
    """`written` is its size at first, which a release did not record. A user's edit, as of a gate, is no damage."""
    if not path.is_file() or (written is not None and path.stat().st_size >= written):
        return False
    if path.suffix == ".json":
        return not read_record(path)
    if path.suffix == ".gz" and written is not None:
        try:
            return not gzip.decompress(path.read_bytes())
        except (OSError, EOFError, zlib.error):
            return True
    return written is not None or not path.stat().st_size


def ledgers_of(root: Path, owner: str) -> list[Ledger]:
    """Those of every export of a subject, or of the group."""
    return [Ledger(root, f"{owner}/{record.stem}") for record in sorted((root / RECORDS / owner).glob("*.json"))]


def published_files(root: Path, owner: str) -> set[str]:
    """The files still in the output folder that any export of a subject, or of the group, has written."""
    return {name for ledger in ledgers_of(root, owner) for name in ledger.files() if (root / name).exists()}
