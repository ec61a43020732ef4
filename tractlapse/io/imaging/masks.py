"""Finding and reading users' masks: of lesions, of tissues, and of seeds."""

import re
import zlib
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import Array, BoolArray
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume, transform
from tractlapse.core.subjects import Source, Subject, Visit
from tractlapse.io.imaging.images import read_header, read_volume
from tractlapse.io.tools.qsiprep import require_realigned

Anatomical = Literal["T1w", "FLAIR", "T2w"]

TEMPLATE_SPACE = re.compile(r"_space-(MNI|ICBM|Talairach|fsaverage)", re.IGNORECASE)
PROBABILITY_SCALES = (1, 100, 255, 1000)
# FreeSurfer's labels: cortex, cerebellar cortex and deep nuclei; then ventricles, choroid plexus and CSF.
GREY_LABELS = (3, 8, 9, 10, 11, 12, 13, 17, 18, 26, 42, 47, 48, 49, 50, 51, 52, 53, 54, 58)
PARCELLATED = {
    "GM": (*GREY_LABELS, *range(1000, 3000), *range(11100, 12200)),
    "CSF": (4, 5, 14, 15, 24, 31, 43, 44, 63),
}
RIGHT_WHITE_LABEL = 41


@dataclass(frozen=True)
class MaskFile:
    source: Source
    label: str  # "lesion", "enhancing", "GM", "CSF", or a seed region's
    drawn_on: Anatomical | None  # None: already in the scan's world
    parcellation: bool = False


def require_any(root: Path, *patterns: str) -> None:
    """A folder without a single mask is a wrong folder, and not a study without findings."""
    if not root.is_dir():
        raise bad_file(root, "is not a folder", "Give the folder that holds sub-*/")
    if not any(any(root.glob(f"sub-*/{depth}{pattern}")) for pattern in patterns for depth in ("*/", "*/*/")):
        layout = f"sub-X/ses-Y/dwi/ or anat/, named like {patterns[0]}"
        raise bad_file(root, "holds no masks for any subject", f"Put them in {layout}")


def find_mask(root: Path, subject: Subject, visit: Visit, label: str) -> MaskFile | None:
    """`*_label-<label>_mask`, `_probseg` or `*_desc-<label>_mask` of a visit. One under dwi/ is preferred."""
    patterns = (f"*_label-{label.lower()}_*mask", f"*_label-{label.lower()}_*probseg", f"*_desc-{label.lower()}_mask")
    path = _first_match(root / subject.label / visit.label, patterns)
    return MaskFile(Source(path), label, _drawn_on(path, visit)) if path else None


def find_tissue(root: Path, subject: Subject, visit: Visit, label: str) -> MaskFile | None:
    """A GM or CSF mask, or else a FreeSurfer parcellation, in the BIDS layout or in FreeSurfer's own."""
    if mask := find_mask(root, subject, visit, label):
        return mask
    if path := _first_match(root / subject.label / visit.label, ("*aparc*aseg*", "*aseg*")):
        return MaskFile(Source(path), label, _drawn_on(path, visit), parcellation=True)
    homes = [f"{subject.label}_{visit.label}", f"{subject.label}/{visit.label}"]
    homes += [subject.label] if len(subject.visits) == 1 else []
    for path in (root / home / "mri" / name for home in homes for name in ("aparc+aseg.mgz", "aseg.mgz")):
        if path.is_file():
            return MaskFile(Source(path), label, _drawn_on(path, visit), parcellation=True)
    return None


def find_seeds(root: Path, subject: Subject, visit: Visit) -> list[MaskFile]:
    """Masks labelled `seed`, or `seed` and a name."""
    names = [path.name for path in (root / subject.label / visit.label).glob("*/*.nii*")]
    labels = {found[1] for name in names if (found := re.search(r"_label-(seed[A-Za-z0-9]*)_", name))}
    return [mask for label in sorted(labels) if (mask := find_mask(root, subject, visit, label))]


def _first_match(folder: Path, patterns: tuple[str, ...]) -> Path | None:
    elsewhere: list[Path] = []
    for kind in ("dwi", "anat"):
        for pattern in patterns:
            found = [
                path
                for path in sorted((folder / kind).glob("[!.]*"))
                if any(fnmatchcase(path.name.lower(), pattern + ending) for ending in (".nii", ".nii.gz", ".mgz"))
            ]
            elsewhere += [path for path in found if TEMPLATE_SPACE.search(path.name)]
            own = [path for path in found if path not in elsewhere]
            if len(own) > 1:
                raise bad_file(own[0], f"and {own[1].name} are masks of the same thing", "Keep one of them")
            if own:
                return own[0]
    if elsewhere:
        raise bad_file(elsewhere[0], "is in a template's space", "Give it in the space of the visit's own images")
    return None


def _drawn_on(path: Path, visit: Visit) -> Anatomical | None:
    """The image that the name gives, else the one whose voxels the mask shares, else the T1w."""
    require_realigned(path, visit)
    if path.parent.name == "dwi":
        return None
    images: dict[Anatomical, Source | None] = {"T1w": visit.t1w, "FLAIR": visit.flair, "T2w": visit.t2w}
    named = [kind for kind in images if re.search(f"_(space-)?{kind}_", path.name, re.IGNORECASE)]
    present = {kind: image for kind, image in images.items() if image and kind in (named or images)}
    if not present:
        remedy = "Add it to the dataset, or move a mask that is already in the scan's world to dwi/"
        raise bad_file(
            path, f"needs the visit's {' or '.join(named or ('T1w', 'FLAIR'))} to be brought to the scan", remedy
        )
    if len(present) > 1 and path.suffix != ".mgz":
        affine = read_header(path).grid.affine
        for part in (np.s_[:3], np.s_[:3, :3]):  # a cropped mask keeps only its image's axes
            for kind, image in present.items():
                if np.allclose(read_header(image.path).grid.affine[part], affine[part], atol=1e-3):
                    return kind
    return next(iter(present))


def read_mask(file: MaskFile) -> Volume:
    """A boolean image in its file's own world, cropped to what it marks."""
    path = file.source.path
    image = _read_mgz(path) if path.suffix == ".mgz" else read_volume(path)
    if not file.parcellation:
        return cropped(Volume(marked(image.data), image.affine))
    labels = np.rint(image.data).astype(np.int32)
    if not (labels == RIGHT_WHITE_LABEL).any():
        raise bad_file(path, "lacks FreeSurfer's white-matter labels", "Give aparc+aseg or aseg, or a label-GM mask")
    return cropped(Volume(np.isin(labels, PARCELLATED[file.label]), image.affine))


def marked(values: Array) -> BoolArray:
    """Every label of a label image, and what is at least half likely in a probability image of any usual scale."""
    positive, top = values > 0, float(values.max(initial=0))
    both = [np.moveaxis(positive, axis, 0)[1:] & np.moveaxis(positive, axis, 0)[:-1] for axis in range(3)]
    steps = np.concatenate([np.diff(np.moveaxis(values, axis, 0), axis=0)[both[axis]] for axis in range(3)])
    # Touching voxels nearly always share a label, while probabilities fall off towards the edge.
    scale = next((scale for scale in PROBABILITY_SCALES if top <= 1.01 * scale), top)
    graded = len(np.unique(values[positive])) > 16 and (np.abs(steps) > 1e-3).sum() > 0.2 * len(steps)
    return np.asarray(values >= (scale / 2 if graded and top > scale / 2 else 0.5))


def cropped(image: Volume, keep: BoolArray | None = None) -> Volume:
    """The box around `keep`, by default around the image's own true voxels."""
    keep = image.data if keep is None else keep
    spans = [np.flatnonzero(keep.any(tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    box = tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0, 1) for span in spans)
    affine = image.affine.copy()
    affine[:3, 3] = transform(affine, np.array([side.start for side in box]))
    return Volume(np.ascontiguousarray(image.data[box]), affine)


def _read_mgz(path: Path) -> Volume:
    try:
        image = nib.MGHImage.from_filename(str(path))
        return Volume(np.asarray(image.dataobj, np.float32).reshape(image.shape[:3]), np.array(image.affine, float))
    except (OSError, EOFError, ValueError, TypeError, KeyError, zlib.error, nib.freesurfer.mghformat.MGHError) as error:
        raise bad_file(path, f"cannot be read ({error})", "Copy it again from FreeSurfer's folder") from error
