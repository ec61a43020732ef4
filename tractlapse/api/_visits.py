"""The stages that every analysis shares, in memory. The command's graphs join the same functions."""

import typing
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from tractlapse.anatomy._locating import anatomy_of
from tractlapse.anatomy._own import Place, with_own_bundles
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._peaks import Peaks, find_fibre_peaks
from tractlapse.anatomy._standard import map_to_standard
from tractlapse.api._dwi import DWI, Acquired
from tractlapse.bundles._maps import fitted_maps
from tractlapse.core.arrays import BoolArray
from tractlapse.core.compiled import map_threads
from tractlapse.core.errors import InputError, QualityStop
from tractlapse.core.masking import find_head
from tractlapse.core.scan import AlignedScan, Head, Scan
from tractlapse.core.subjects import Matching
from tractlapse.differential.comparison import Comparison, _side, compare
from tractlapse.models.restore import fit_restore
from tractlapse.models.tensor import TensorField, mean_field
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.denoising import clean
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import Target, correct_head, resample_to
from tractlapse.profiles.atlas import Brain
from tractlapse.quality._distortion_plan import has_reversed, opposite_visit
from tractlapse.quality.matching import _match_scans, _matched
from tractlapse.quality.protocol import Protocol
from tractlapse.quality.scan import ScanQuality, _objection, assess_scan
from tractlapse.registration._maps import PlacedMap, place_map
from tractlapse.registration._masked import Drawn, excluded_tissue, space_without, without
from tractlapse.registration._undistorting import Moved, from_each_other, with_anatomy, with_field_map
from tractlapse.registration.space import SubjectSpace, _field_of_view, baseline_space, subject_space
from tractlapse.registration.standard import MniMap
from tractlapse.settings.analysis import General
from tractlapse.settings.differential import Recipe
from tractlapse.workflows.engine.resources import granted_cores

Alignment = Literal["rigid", "nonlinear"]
Policy = Literal["stop", "warn"]
Scans = DWI | Sequence[DWI] | Mapping[str, DWI]
Result = TypeVar("Result")


class stage(Generic[Result]):  # a decorator
    """`functools.cached_property` without its lock, for which all instances of a class queue in Python 3.11."""

    def __init__(self, work: Callable[[Any], Result]) -> None:
        self._work, self.__doc__ = work, work.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> Result:
        result = owner.__dict__[self._work.__name__] = self._work(owner)
        return result


@contextmanager
def computing(threads: int | None) -> Iterator[int]:
    """Gives the number of threads. A BLAS's own would change the sums, so it gets one, as under the command."""
    if threads is not None and threads < 1:
        raise InputError(f"threads is {threads}; give 1 or more.")
    import scipy.linalg  # noqa: F401  # only a BLAS that is loaded can be limited

    with threadpool_limits(1):
        yield threads or granted_cores()


def require_choice(name: str, value: object, choices: Any) -> None:
    if value not in typing.get_args(choices):
        raise InputError(f"{name} is {value!r}; give one of {', '.join(typing.get_args(choices))}.")


def require_scan(name: str, scan: object) -> None:
    if not isinstance(scan, DWI):
        raise InputError(f"{name} is a {type(scan).__name__}. Give a DWI, as from tractlapse.DWI.load(path).")


def labelled(scans: Scans) -> dict[str, DWI]:
    """Visits without labels of their own are ses-1, ses-2 and so on."""
    if isinstance(scans, Mapping):
        return dict(scans)
    several = scans if isinstance(scans, Sequence) and not isinstance(scans, str) else [scans]
    return {f"ses-{number}": scan for number, scan in enumerate(several, 1)}


class Visit:
    """One scan on its way through masking, checks and correction. Each stage runs when it is first asked for."""

    def __init__(self, acquired: Acquired, matching: Matching, recipe: Recipe, threads: int) -> None:
        self.acquired, self.recipe, self.threads = acquired, recipe, threads
        self.scan = _matched(acquired.scan, matching)
        self.opposite: tuple[Visit, Visit] | None = None  # it and the visit of opposite phase encoding, in their order

    @stage
    def head(self) -> Head:
        return find_head(self.scan, self.acquired.mask)

    @stage
    def quality(self) -> ScanQuality:
        return assess_scan(self.scan, self.head.mask, self.recipe, fix_bvecs=self.acquired.fix_bvecs)

    @stage
    def cleaned(self) -> Scan:
        wanted = self.acquired.correcting
        if not (wanted.denoise or wanted.unring):
            return self.scan
        return clean(self.scan, self.head.mask, denoise=wanted.denoise, unring=wanted.unring, threads=self.threads)

    @stage
    def correction(self) -> Correction:
        given = self.acquired
        if self.opposite:
            one, other = self.opposite
            return from_each_other(one.moved, other.moved)[self is other]
        if given.correcting.preprocessed or "fieldmaps" in given.correcting.ignore:
            return self.fitted
        if given.field_map:
            return with_field_map(self.moved, given.field_map)
        return with_anatomy(self.moved, given.anatomy) if given.anatomy else self.fitted

    @stage
    def moved(self) -> Moved:
        return Moved.of(self.cleaned, self.fitted, self.head, self.threads)

    @stage
    def fitted(self) -> Correction:
        """All that the scan and its reversed images tell."""
        wanted, gradients = self.acquired.correcting, self.quality.gradients
        if wanted.preprocessed:
            return Correction.none(gradients)
        reverse = [] if "fieldmaps" in wanted.ignore else self.acquired.reverse
        return estimate_correction(self.cleaned, gradients, self.head.mask, reverse, wanted.ignore, self.threads)

    @stage
    def corrected_head(self) -> Head:
        if self.acquired.correcting.preprocessed:
            return self.head
        return correct_head(self.cleaned, self.correction, self.head, self.threads)

    def native_tensors(self, threads: int) -> TensorField:
        return fit_restore(self.resampled(), threads)

    def resampled(self, target: Target | None = None) -> AlignedScan:
        """The scan's one interpolation; by default onto its own grid."""
        target = target or Target.own(self.corrected_head.grid, self.corrected_head.mask)
        return resample_to(self.cleaned, self.correction, target, self.threads)


class Visits:
    """A subject's scans in order of time, matched to one protocol, and the space that they share."""

    def __init__(
        self,
        scans: Mapping[str, DWI],
        threads: int,
        registration: Alignment = "rigid",
        qc_policy: Policy = "stop",
        recipe: Recipe = "default",
        sham: str | None = None,
    ) -> None:
        require_choice("registration", registration, Alignment)
        require_choice("qc_policy", qc_policy, Policy)
        require_choice("recipe", recipe, Recipe)
        if not scans:
            raise InputError("There is no scan. Give one for each visit, earliest first.")
        for label, scan in scans.items():
            require_scan(label, scan)
        self.threads, self.recipe, self.baseline = threads, recipe, next(iter(scans))
        self.nonlinear, self.stop = registration == "nonlinear", qc_policy == "stop"
        acquired = {label: scan._acquired.scan for label, scan in scans.items()}
        self.subject = _match_scans(acquired, sham, adjust=recipe != "paper")
        self._threads_each = max(1, threads // len(scans))  # the visits go through their own stages side by side
        self.each = {one.label: self._visit(scans[one.label], one.matching) for one in self.subject.visits}
        # A user's own, which are set before the space and the anatomy are first asked for.
        self.masks: list[Drawn] = []
        self.places: list[Place] = []
        if recipe != "paper":
            self._pair_opposites()
        self._images = {label: scan._acquired.maps for label, scan in scans.items()}

    @classmethod
    def of_pair(cls, baseline: DWI, followup: DWI, sham: DWI | None, threads: int, *settings: Any) -> "Visits":
        scans = {"baseline": baseline, "followup": followup} | ({} if sham is None else {"sham": sham})
        return cls(scans, threads, *settings, sham=None if sham is None else "sham")  # type: ignore[misc]

    def _pair_opposites(self) -> None:
        """Visits that have nothing else to be corrected with serve as each other's reversed image."""
        free = {}
        for one in self.subject.visits:
            given, scan = self.each[one.label].acquired, self.each[one.label].scan
            protocol = Protocol(scan.grid, scan.gradients, scan.runs)
            wanted = not given.correcting.preprocessed and "fieldmaps" not in given.correcting.ignore
            if wanted and not (given.reverse or given.field_map or has_reversed(one, protocol)):
                free[one.label] = protocol
        partners = {label: other for label in free if (other := opposite_visit(label, free))}
        for label in partners:  # anew, since a scan from `correct` holds a correction without the field
            visit = self.each[label]
            self.each[label] = Visit(
                visit.acquired, self.subject.visit(label).matching, self.recipe, self._threads_each
            )
        for label, other in partners.items():
            first, second = (visit for name, visit in self.each.items() if name in (label, other))
            self.each[label].opposite = first, second

    def _visit(self, scan: DWI, matching: Matching) -> Visit:
        """A scan from `correct` keeps its correction, unless it has to be cut down to match the others."""
        done: Visit | None = getattr(scan, "_visit", None)
        if done and matching == Matching() and done.recipe == self.recipe:
            return done
        return Visit(scan._acquired, matching, self.recipe, self._threads_each)

    def _for_each(self, work: Callable[[str], Result]) -> dict[str, Result]:
        return dict(zip(self.each, map_threads(work, self.each, self.threads), strict=True))

    @stage
    def heads(self) -> dict[str, Head]:
        # Two visits that correct each other both need both fits.
        self._for_each(lambda label: self.each[label].moved if self.each[label].opposite else None)
        return self._for_each(lambda label: self.each[label].corrected_head)

    @stage
    def space(self) -> SubjectSpace:
        if self.masks:
            return space_without(self.heads, self.masks, self.nonlinear, self.threads)
        return subject_space(self.heads, nonlinear=self.nonlinear, threads=self.threads)

    @stage
    def excluded(self) -> BoolArray | None:
        return excluded_tissue(self.masks, self.space) if self.masks else None

    @stage
    def compared_in(self) -> SubjectSpace:
        """The paper's recipe compares on the baseline's grid."""
        if self.recipe == "paper":
            return baseline_space(self.space, self.heads, self.baseline, self.threads)
        return self.space

    def aligned(self, label: str) -> AlignedScan:
        return self._aligned[label]

    @stage
    def _aligned(self) -> dict[str, AlignedScan]:
        space = self.compared_in
        return self._for_each(lambda label: self.each[label].resampled(space.target(label)))

    @stage
    def tensors(self) -> dict[str, TensorField]:
        return {label: fit_restore(self.aligned(label), self.threads) for label in self.each}

    @stage
    def seen(self) -> dict[str, BoolArray]:
        """What each visit covers of the space."""
        return {label: _field_of_view(self.space, head.grid, label) for label, head in self.heads.items()}

    @stage
    def time_points(self) -> list[AlignedScan]:
        """Without the sham, and in the shared space whatever the recipe."""
        labels = [visit.label for visit in self.subject.time_points]
        if self.recipe == "paper":
            return [self.each[label].resampled(self.space.target(label)) for label in labels]
        return [self.aligned(label) for label in labels]

    @stage
    def seen_by_any(self) -> BoolArray:
        return np.asarray(np.any([self.seen[visit.label] for visit in self.subject.time_points], 0))

    @stage
    def mni(self) -> MniMap:
        seen = self.seen_by_any if self.excluded is None else self.seen_by_any & ~self.excluded
        return map_to_standard(self.time_points, seen, self.space.space_to_mni, self.threads)

    @stage
    def peaks(self) -> Peaks:
        return find_fibre_peaks(self.time_points, self.threads)

    @stage
    def anatomy(self) -> Anatomy:
        built_in = anatomy_of(self.peaks, self.mni, self.space, threads=self.threads)
        return with_own_bundles(built_in, self.places, self.threads)

    @stage
    def template(self) -> Brain:
        return Brain(mean_field(self.tensors.values()), self.seen_by_any, self.mni)

    def maps(self, label: str, names: Sequence[str]) -> dict[str, PlacedMap]:
        """A visit's further measures in the space. One that it lacks gives a warning."""
        if not names:
            return {}
        General(maps=tuple(names))  # checks the names
        visit, found = self.each[label], fitted_maps(self.aligned(label), names)
        for name in (name for name in names if name not in found):
            if not any(name in own for own in self._images.values()):
                raise InputError(f"maps has {name}, which no scan has. Add it with scan.with_maps({name}=image).")
            found[name] = PlacedMap(None, "is missing")
            if image := self._images[label].get(name):
                scan = visit.corrected_head, self.tensors[label].fa, self.space, label
                axis, undistorted = visit.quality.protocol.phase_axis, visit.correction.undistorted
                found[name] = place_map(image, *scan, axis, undistorted=undistorted)
        for name in (name for name in names if not found[name].values):
            warnings.warn(f"{label}: {name} {found[name].note}, so its values are NaN.", stacklevel=3)
        return {name: found[name] for name in names}

    def compared_and_mapped(self) -> tuple[Comparison, Comparison | None]:
        """The follow-up and any sham against the baseline. Half of the threads find the map to MNI space meanwhile."""

        def compared() -> tuple[Comparison, Comparison | None]:
            both = self.comparison("followup"), self.comparison("sham") if "sham" in self.each else None
            _ = self.peaks
            return both

        _ = self.time_points, self.excluded  # made now, or each half would make them
        jobs: list[Callable[[], Any]] = [compared, lambda: self.mni]
        threads, self.threads = self.threads, max(1, self.threads // 2)
        (comparison, sham), _ = map_threads(lambda job: job(), jobs, threads)
        self.threads = threads
        return comparison, sham

    def comparison(self, label: str) -> Comparison:
        """One visit against the baseline."""
        baseline, other = (
            _side(name, without(self.aligned(name), self.excluded), self.each[name].quality, self.each[name].correction)
            for name in (self.baseline, label)
        )
        return compare(baseline, other, self.recipe, stop=self.stop, threads=self.threads)

    def require_quality(self, who: str = "") -> None:
        """Stop at a failed check, or under the policy warn say it aloud, as is any cut that matching made."""
        for visit in self.subject.visits:
            quality, name = self.each[visit.label].quality, f"{who} {visit.label}".strip()
            if why := _objection(quality, visit.objection, stop=self.stop):
                raise QualityStop(f'{name}: {why} To go on regardless, pass qc_policy="warn".')
            doubts = [str(check) for check in quality.checks if check.status != "pass"]
            for doubt in filter(None, (visit.objection, *doubts)):
                warnings.warn(f"{name}: {doubt}", stacklevel=3)


def listed(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
