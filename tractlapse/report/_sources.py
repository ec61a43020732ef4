"""Links from a picture to the output files that hold its data.

A picture names its files by patterns, since it is drawn without knowing the output folder. A pattern starts in the
folder that its section is about, a visit's or else the subject's, unless it starts with `group/`.
"""

import fnmatch
import posixpath
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tractlapse.report.layout import Stored

GROUP_FOLDER = "group/"
VISIT_IN_NAME = re.compile(r"_(ses-[^_]+)_")


def with_links(section: Stored, stored_as: str, out: Path, current: Sequence[str]) -> dict[str, Any]:
    """Gives each picture its `links`: those of the `current` outputs that it names and that are still there."""
    place, visit = Path(stored_as), VISIT_IN_NAME.search(stored_as)
    folder = posixpath.join(*place.parts[:-2], visit[1] if visit else "")

    def links(patterns: Sequence[str]) -> list[str]:
        whole = (one if one.startswith(GROUP_FOLDER) else posixpath.join(folder, one) for one in patterns)
        named = dict.fromkeys(name for pattern in whole for name in _matching(current, pattern))
        return [name for name in named if not name.endswith(".json") and (out / name).is_file()]

    blocks = [one | {"links": links(one["files"])} if one.get("files") else one for one in section["blocks"]]
    return {**section, "blocks": blocks}


def _matching(names: Sequence[str], pattern: str) -> list[str]:
    """As in a shell, a star stays within one folder."""
    return sorted(name for name in fnmatch.filter(names, pattern) if name.count("/") == pattern.count("/"))
