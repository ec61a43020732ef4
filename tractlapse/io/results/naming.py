"""Where results go in the output folder."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Naming:
    """BIDS derivative names for a subject or a visit. A pair has no subject, and its files lie flat."""

    subject: str
    session: str = ""

    def path(self, root: Path, ending: str, folder: str = "dwi") -> Path:
        """`root/sub-X/ses-Y/dwi/sub-X_ses-Y_<ending>`."""
        name = "_".join(part for part in (self.subject, self.session, ending) if part)
        return root / self.subject / self.session / folder / name if self.subject else root / name
