"""Whether two runs were phase-encoded in opposite directions, also where sidecars give only the axis."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from tractlapse.core.arrays import unit
from tractlapse.core.geometry import Grid
from tractlapse.core.subjects import RunFiles
from tractlapse.io.imaging.images import ImageHeader
from tractlapse.io.studies.layout import name_keys
from tractlapse.moved import _renamed

PARALLEL_COSINE = 0.95
WAYS = ("AP", "PA", "LR", "RL", "SI", "IS")


@_renamed(has_baseline="has_b0")
@dataclass(frozen=True)
class Series:
    """One image, with what its header, table and sidecar say."""

    files: RunFiles
    header: ImageHeader
    metadata: Mapping[str, Any]
    weighted: int = 0
    has_b0: bool = True
    bvals: tuple[float, ...] = ()  # of the weighted volumes

    @property
    def grid(self) -> Grid:
        return self.header.grid

    @property
    def name(self) -> str:
        return self.header.path.name

    @property
    def keys(self) -> dict[str, str]:
        return name_keys(self.header.path)

    @property
    def axis(self) -> int | None:
        return "ijk".index(self.files.phase_encoding[0]) if self.files.phase_encoding else None

    @property
    def sign(self) -> int:
        return {"+": 1, "-": -1}.get((self.files.phase_encoding or "")[1:], 0)

    @property
    def way(self) -> str:
        """AP, PA or the like, where the file's name or the scanner's description has it."""
        labels = [self.keys.get("dir", "").upper(), self.keys.get("acq", "")]
        # PhaseEncodingDirectionDisplayed is no help: United Imaging writes the same for both directions.
        texts = [str(self.metadata.get(name, "")) for name in ("SeriesDescription", "ProtocolName")]
        for text in (*labels, *texts):
            words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", re.sub(r"-?>+", "", text[:200]))
            if len(found := {word.upper() for word in words} & set(WAYS)) == 1:
                return str(found.pop())
        return ""

    def signed(self, sign: int) -> "Series":
        code = (self.files.phase_encoding or "j")[0] + "+-"[sign < 0]
        return replace(self, files=replace(self.files, phase_encoding=code))


def phase_cosine(one: Series, other: Series) -> float | None:
    """Between the two phase-encoding directions in the world, so the order of stored voxels does not matter."""
    if one.axis is None or other.axis is None:
        return None
    axes = unit(one.grid.affine[:3, one.axis]) @ unit(other.grid.affine[:3, other.axis])
    return float(axes) * (one.sign or 1) * (other.sign or 1)


def why_opposed(one: Series, other: Series) -> str:
    """How the two are known to be distorted oppositely; empty if they are not."""
    cosine = phase_cosine(one, other)
    if cosine is None or abs(cosine) < PARALLEL_COSINE or one is other:
        return ""
    if one.sign and other.sign:
        return "their sidecars" if cosine < 0 else ""
    return f"their names ({one.way} and {other.way})" if one.way and one.way == other.way[::-1] else ""
