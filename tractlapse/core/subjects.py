"""What a study holds, as found on disk and before any image is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

VISIT_ORDER = "Visit order"  # what a note on it is about; the report's head shows it as a warning
ADDED = {"added": True}  # such a field counts in a digest only when it is set, so stored results stay current


@dataclass(frozen=True)
class Source:
    """A file that a step reads. Caches know it by its content, so a copy elsewhere is the same source."""

    path: Path = field(compare=False)
    digest: str = ""  # filled in when the source enters a graph


@dataclass(frozen=True)
class RunFiles:
    """One image series, with what its sidecars say."""

    image: Source
    gradients: tuple[Source, ...] = ()  # (bval, bvec), or one table; a field map has none, or a bval alone
    phase_encoding: str | None = None  # "j-" or "j+"; a bare "j" gives the axis alone
    readout_time: float | None = None
    echo_time: float | None = None
    slice_axis: int | None = None
    voxel_axes: bool = field(default=False, metadata=ADDED)  # the bvec lacks FSL's negation, as QSIPrep's does
    notes: tuple[str, ...] = field(default=(), metadata=ADDED)  # what finding the files had to infer
    excluded: tuple[int, ...] = field(default=(), metadata=ADDED)  # volumes that the user leaves out, from 0


@dataclass(frozen=True)
class FieldMapFiles:
    images: tuple[Source, ...]  # a field or a phase difference, or two phases
    magnitude: Source
    echo_gap: float = 0.0  # seconds; 0 for a field
    hertz: float = 1.0  # in each of a field's units

    @property
    def names(self) -> list[str]:
        return [source.path.name for source in (*self.images, self.magnitude)]


@dataclass(frozen=True)
class Matching:
    """How a visit is cut down, as it is read, to what the subject's other visits have."""

    bvals: tuple[float, ...] = ()  # the b-values to keep; empty for all
    shape: tuple[int, ...] = ()  # the matrix that it had before it was zero-filled
    notes: tuple[str, ...] = ()
    copy_of: str = field(default="", metadata=ADDED)  # another visit, if this is the same scan again


@dataclass(frozen=True)
class Outline:
    """A user's mask of a tumour or a cavity."""

    source: Source
    label: str
    drawn_on: Literal["T1w", "FLAIR", "T2w"] | None  # None: the scan itself


@dataclass(frozen=True)
class Visit:
    label: str  # "ses-1"; "baseline", "followup" or "sham" in a pair; "" in a dataset without sessions
    runs: tuple[RunFiles, ...]
    reversed_runs: tuple[RunFiles, ...] = ()  # used only to estimate distortion
    mask: Source | None = None
    t1w: Source | None = None
    flair: Source | None = None
    days: float | None = None  # since the subject's first visit
    scanner: dict[str, str] = field(default_factory=dict, hash=False)  # see `io.sidecars.SCANNER_FACTS`
    attributes: dict[str, str] = field(default_factory=dict, hash=False)  # its own columns of the study's tables
    realigned: bool = False  # its images were moved out of the scanner's world, as by QSIPrep
    matching: Matching = Matching()
    objection: str = ""  # why its protocol rules it out of the subject's series
    t2w: Source | None = field(default=None, metadata=ADDED)
    segmentation: Source | None = field(default=None, metadata=ADDED)  # FreeSurfer's labels, in the scan's world
    maps: dict[str, Source] = field(default_factory=dict, hash=False, metadata=ADDED)  # the user's, by their suffix
    field_map: FieldMapFiles | None = field(default=None, metadata=ADDED)  # used if there is no reversed image
    opposite: str = field(default="", metadata=ADDED)  # the visit that stands in for a reversed image
    grad_dev: Source | None = field(default=None, metadata=ADDED)
    fingerprint: str = field(default="", metadata=ADDED)  # of its voxels; a copy of the scan has the same
    outlines: tuple[Outline, ...] = field(default=(), metadata=ADDED)
    excluded: tuple[int, ...] = field(default=(), metadata=ADDED)  # those of its runs, counted through all of them


@dataclass(frozen=True)
class Skipped:
    """Something that is left out, and why. A non-zero status makes the run end with it."""

    what: str
    reason: str
    exit_status: int = 0
    informs: bool = False  # nothing is left out: it only says what was done


@dataclass(frozen=True)
class Subject:
    label: str  # "sub-01"; "" for a pair
    visits: tuple[Visit, ...]  # in order of time
    baseline: str
    sham: str | None = None
    skipped: tuple[Skipped, ...] = ()
    ordered_by: str = ""  # what the order of the visits was taken from, for the log
    order_doubt: str = ""  # when the order had to be assumed: that it was, and how to set it
    nominal_days: bool = False  # the days are those that labels such as ses-6mo promise, not measured ones

    def visit(self, label: str) -> Visit:
        return next(visit for visit in self.visits if visit.label == label)

    @property
    def time_points(self) -> tuple[Visit, ...]:
        """The visits without the sham."""
        return tuple(visit for visit in self.visits if visit.label != self.sham)

    @property
    def followups(self) -> tuple[Visit, ...]:
        return tuple(visit for visit in self.visits if visit.label not in (self.baseline, self.sham))


@dataclass(frozen=True)
class Study:
    subjects: tuple[Subject, ...]
    participants: dict[str, dict[str, str]] = field(default_factory=dict)  # "sub-01" to lower-case column to text
    skipped: tuple[Skipped, ...] = ()

    @property
    def unusable(self) -> list[Subject]:
        """Subjects that bad input left without a visit. They fail, which also retires their earlier results."""
        labels = dict.fromkeys(item.what.split("/")[0] for item in self.skipped if item.exit_status)
        return [
            Subject(label, (), "", skipped=tuple(item for item in self.skipped if item.what.split("/")[0] == label))
            for label in labels
            if label.startswith("sub-")
        ]
