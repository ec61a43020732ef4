"""The files of a BIDS dataset: their entities, inheritance and the filter file.

pybids supplies the entities. Its `BIDSLayout` indexes every file and gives up at one broken sidecar, so folders are
listed here, one visit at a time; the tests hold the result to `BIDSLayout`'s.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from tractlapse.core.errors import bad_file
from tractlapse.io.imaging.images import image_stem
from tractlapse.io.storage.text import read_json, unreadable

IMAGE_ENDINGS = (".nii", ".nii.gz")
ANY = "*"

Filters = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class BidsImage:
    path: Path
    entities: dict[str, Any]  # by pybids' names: acquisition, direction, suffix, ...

    @property
    def keys(self) -> dict[str, str]:
        """The name's own key-value pairs, also those that pybids does not know."""
        return name_keys(self.path)


def name_keys(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in path.name.split(".")[0].split("_") if "-" in part)


class Layout:
    def __init__(self, root: Path, filter_file: Path | None = None) -> None:
        from bids.layout.models import Config  # slow to import

        self.root = root
        self._configs = [Config.load(name) for name in ("bids", "derivatives")]
        self._list = cache(_listing)
        # The root of a large study is mostly subjects' folders, which need not be looked at for every image.
        self._files = cache(lambda folder: [path for path in self._list(folder) if "." in path.name])
        self.filters = self._read_filters(filter_file) if filter_file else {}

    def at(self, root: Path) -> "Layout":
        """Another dataset, with the same filters."""
        other = copy.copy(self)
        other.root = root
        return other

    def folders(self, parent: Path, prefix: str) -> list[Path]:
        return [path for path in self._list(parent) if path.name.startswith(prefix) and path.is_dir()]

    def images(self, folder: Path) -> list[BidsImage]:
        from bids.layout import parse_file_entities

        paths = [path for path in self._list(folder) if path.name.lower().endswith(IMAGE_ENDINGS)]
        # Only the part below the root is parsed: the folders above it may have any name.
        names = [f"/{path.relative_to(self.root).as_posix()}" for path in paths]
        parsed = [parse_file_entities(name, config=self._configs) for name in names]
        return [BidsImage(path, entities) for path, entities in zip(paths, parsed, strict=True)]

    def inherited(self, image: Path, ending: str) -> list[Path]:
        """The files with this ending that apply to `image` by the inheritance principle, the most specific last."""
        keys, suffix = name_keys(image).items(), image_stem(image).rsplit("_", 1)[-1]
        found = []
        for folder in reversed(image.relative_to(self.root).parents):
            files = self._files(self.root / folder)
            named = [path for path in files if path.name.rsplit("_", 1)[-1].lower() == (suffix + ending).lower()]
            found += sorted((path for path in named if name_keys(path).items() <= keys), key=lambda p: len(p.name))
        return found

    def metadata(self, image: Path) -> dict[str, Any]:
        return {key: value for path in self.inherited(image, ".json") for key, value in read_json(path).items()}

    def admits(self, image: BidsImage, kind: str) -> bool:
        """Whether the filter file's entry for `kind` (dwi, fmap, t1w, flair) lets the image through."""
        return all(_matches(image.entities.get(name), wanted) for name, wanted in self.filters.get(kind, {}).items())

    def _read_filters(self, path: Path) -> Filters:
        known = {name for config in self._configs for name in config.entities}
        short = {"sub": "subject", "ses": "session", "acq": "acquisition", "dir": "direction", "rec": "reconstruction"}
        filters = {}
        for kind, entry in read_json(path).items():
            if not isinstance(entry, Mapping):
                raise bad_file(path, f"{kind!r} does not hold entities", 'Write it as {"dwi": {"acquisition": "hi"}}')
            filters[kind.lower()] = {short.get(name.lower(), name.lower()): value for name, value in entry.items()}
            if unknown := sorted(set(filters[kind.lower()]) - known):
                raise bad_file(path, f"{unknown[0]!r} is not a BIDS entity", "Use names such as acquisition or run")
        return filters


def _listing(folder: Path) -> list[Path]:
    try:
        return [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")] if folder.is_dir() else []
    except OSError as error:
        raise unreadable(folder, error) from error


def _matches(value: Any, wanted: Any) -> bool:
    if isinstance(wanted, list):
        return any(_matches(value, item) for item in wanted)
    if wanted is None or value is None:
        return wanted is None and value is None
    if isinstance(value, int) and str(wanted).isdecimal():
        return value == int(wanted)
    return wanted == ANY or str(value).lstrip(".") == str(wanted).lstrip(".")
