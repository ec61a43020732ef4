"""Which of a folder's bundles are a subject's."""

from pathlib import Path

from tractlapse.core.errors import bad_file
from tractlapse.core.subjects import Subject
from tractlapse.io.imaging.tracts import find_tracts


def find_subject_tracts(root: Path, subject: Subject, *, only_subject: bool) -> tuple[str, list[Path]]:
    """The visit in whose scan's world the bundles lie, and their files.

    They are in `root/sub-X/ses-Y` of the earliest visit that has a folder, else in `root/sub-X` for the baseline,
    else, when there is one subject, in `root` itself.
    """
    folders = [(visit.label, root / subject.label / visit.label) for visit in subject.visits]
    if not any((root / subject.label).glob("ses-*")):
        folders.append((subject.baseline, root / subject.label))
    if only_subject and not any(path.is_dir() for path in root.glob("sub-*")):
        folders.append((subject.baseline, root))
    for label, folder in folders:
        if folder.is_dir():
            return label, list(find_tracts(folder).values())
    remedy = "Put them in sub-X/ses-Y/, or choose one subject with --participant-label"
    raise bad_file(root, f"holds no bundles for {subject.label}", remedy)
